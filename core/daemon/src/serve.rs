//! HTTP on a Unix socket.

use std::fs::{self, Permissions};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use axum::Router;
use strongroom_common::{Context, FailureKind, Result, socket, text};
use tokio::signal::unix::{SignalKind, signal};

use crate::connections::{self, Allowance};
use crate::enclosure::Enclosing;
use crate::{Enclosure, Peer};

const ALLOWANCE: Allowance = Allowance {
    connections: 1024,
    connections_of_all: 1 << 20,
    openings_per_second: 50_000,
    requests_per_second: 50_000,
    buffer_bytes: 400 << 10,
    tells_local_users_apart: true,
};

/// A bound socket. Its file is removed when it is dropped.
pub(crate) struct Listener {
    socket: UnixListener,
    path: PathBuf,
}

impl Listener {
    /// Binds `path`, replacing a socket that a crash left behind.
    ///
    /// Every local user may connect, since every route checks its caller. The mode of the
    /// socket's folder can narrow that.
    pub(crate) fn bind(path: &Path) -> Result<Self> {
        let bind = || {
            // `/run` is emptied at every boot.
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            if fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket()) {
                if socket::connect(path).is_ok() {
                    return Err(FailureKind::Conflict.because("another process listens there"));
                }
                fs::remove_file(path)?;
            }
            let listener = Self { socket: socket::bind(path)?, path: path.to_owned() };
            listener.socket.set_nonblocking(true)?;
            fs::set_permissions(path, Permissions::from_mode(0o666))?;
            Ok(listener)
        };
        bind().context(|| format!("cannot listen at {}", path.display()))
    }

    /// Serves `routes` until `stop` completes, then lets requests in progress finish.
    pub(crate) async fn serve(self, routes: Router, stop: impl Future<Output = ()>) -> Result<()> {
        let socket = tokio::net::UnixListener::from_std(self.socket.try_clone()?)?;
        tracing::info!("listening at {}", text::inert(&self.path.to_string_lossy()));
        let accept = async move || {
            // Its file goes when the listening ends.
            let _bound = &self;
            let (stream, _) = socket.accept().await?;
            let (peer, enclosure) = (Peer::User(stream.peer_cred()?.uid()), Enclosure::default());
            Ok((peer, std::future::ready(Ok((Enclosing(stream, enclosure.clone()), Some(enclosure))))))
        };
        connections::serve(accept, routes, &ALLOWANCE, stop).await;
        Ok(())
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // A socket left behind is replaced at the next start.
        let _ = fs::remove_file(&self.path);
    }
}

/// A future that completes at SIGTERM or SIGINT. Call it inside the runtime, before binding.
pub fn termination() -> Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
