//! Who stops a service: a signal to its own process, or a caller that runs it on a thread.

use std::thread::JoinHandle;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use sd_notify::NotifyState;
use strongroom_common::{FailureKind, Result};
use tokio::runtime::Runtime;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;

/// What will tell a service to stop. Whoever starts the service chooses it.
pub struct Shutdown(Box<dyn FnOnce() -> Result<BoxFuture<'static, ()>> + Send>);

impl Shutdown {
    /// For a daemon's `main`: SIGTERM or SIGINT. It also keeps systemd informed.
    pub fn on_signal() -> Self {
        Self(Box::new(|| termination().map(FutureExt::boxed)))
    }

    /// A future that completes when the service must stop. Call this before binding any socket.
    ///
    /// The service counts as ready once the future is first polled, as serving does.
    pub fn watch(self, runtime: &Runtime) -> Result<Shared<BoxFuture<'static, ()>>> {
        let _inside = runtime.enter();
        self.0().map(FutureExt::shared)
    }
}

/// A future that completes at SIGTERM or SIGINT. Call it inside the runtime, before binding.
pub fn termination() -> Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tell_systemd(NotifyState::Ready);
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        tell_systemd(NotifyState::Stopping);
    })
}

fn tell_systemd(state: NotifyState) {
    if let Err(error) = sd_notify::notify(false, &[state]) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

/// A service on a thread of the caller's process. Dropping it stops the service, and waits for that.
pub struct Running(Option<(oneshot::Sender<()>, JoinHandle<Result<()>>)>);

impl Running {
    /// Runs `serve`, and returns once it is ready for requests, or with the reason that it could not start.
    pub fn start(serve: impl FnOnce(Shutdown) -> Result<()> + Send + 'static) -> Result<Self> {
        let ((ready, is_ready), (keep_going, dropped)) = (std::sync::mpsc::channel(), oneshot::channel());
        let stop = async move {
            // The caller waits for this, and afterwards only ever drops its sender.
            let _ = ready.send(());
            let _ = dropped.await;
        };
        let shutdown = Shutdown(Box::new(|| Ok(stop.boxed())));
        let running = Self(Some((keep_going, std::thread::Builder::new().spawn(|| serve(shutdown))?)));
        match is_ready.recv() {
            Ok(()) => Ok(running),
            Err(_) => {
                running.stop().and(Err(FailureKind::Failed.because("the service ended before it was ready")))
            }
        }
    }

    /// Lets requests in progress finish, and returns how the service ended.
    pub fn stop(mut self) -> Result<()> {
        self.end()
    }

    fn end(&mut self) -> Result<()> {
        let Some((keep_going, thread)) = self.0.take() else { return Ok(()) };
        drop(keep_going);
        thread.join().unwrap_or_else(|_| Err(FailureKind::Failed.because("the service panicked")))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Err(failure) = self.end() {
            tracing::error!("{failure}");
        }
    }
}
