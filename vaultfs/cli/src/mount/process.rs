//! The life of a mount's process.

use std::fs::File;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use strongroom_audit_protocol::{Action, Event};
use strongroom_client::{Client, Home};
use strongroom_common::files::{self, Readers};
use strongroom_common::{Context, Result, text};
use strongroom_engine::Vault;
use strongroom_fuse::{MountOptions, Mounted, Recorder};
use strongroom_keys::Identity;

use super::control::{self, Request};
use super::{Mount, table};
use crate::opening::Located;
use crate::report::Reporter;

const START: Action = Action::named("mount.start");
const STOP: Action = Action::named("mount.stop");

/// How often the newest commit is noted in the home folder.
const REMEMBER_INTERVAL: Duration = Duration::from_secs(1);
/// How long the kernel gets to finish with a folder that programs may still be using.
const DETACH_GRACE: Duration = Duration::from_secs(1);

enum Wake {
    /// The folder was unmounted, by this process or another.
    KernelDone(Result<()>),
    Signal,
    Request(Request, UnixStream),
}

pub(super) struct Running {
    client: Arc<Client>,
    located: Located,
    vault: Arc<Vault>,
    reporter: Arc<Reporter>,
    folder: PathBuf,
    source: String,
    pid_file: Option<PathBuf>,
    wakes: Receiver<Wake>,
    write_lock: Option<File>,
}

impl Running {
    /// Returns once the folder is ready.
    pub(super) fn start(mount: &Mount, home: &Home, identity: Identity) -> Result<Self> {
        tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).init();
        abort_on_panic();
        let client = Arc::new(Client::private(home.profile()?, Arc::new(identity)));
        let started = Self::start_as(mount, home, client.clone());
        started.inspect_err(|_| warn_of(client.log_out()))
    }

    fn start_as(mount: &Mount, home: &Home, client: Arc<Client>) -> Result<Self> {
        let located = Located::find(home, client.clone(), &mount.vault)?;
        let write_lock = (!mount.read_only).then(|| located.lock_for_writing()).transpose()?;
        let reporter = Arc::new(Reporter::start(home, &client, client.session()?.grant, Some(&located))?);
        reporter.admit()?;

        let (source, (wake, wakes)) = (table::new_source(home), mpsc::channel());
        let event = Event::now(START)
            .with("access", if mount.read_only { "read" } else { "read-write" })
            .with("allow-other", mount.allow_other);
        let attached = located.open(write_lock.as_ref()).map(Arc::new).and_then(|vault| {
            let mounted = prepare(mount, &source, &wake)
                .and_then(|options| Mounted::new(vault.clone(), reporter.clone(), &mount.folder, &options));
            Ok((mounted.inspect_err(|_| warn_of(vault.close()))?, vault))
        });
        let (mounted, vault) = attached.inspect_err(|failure| {
            warn_of(reporter.finish_with(event.clone().ended_by(failure)));
            warn_of(mount.pid_file.as_deref().map_or(Ok(()), files::remove));
        })?;
        reporter.record(event.with("sequence", vault.head().sequence));
        thread::spawn(move || wake.send(Wake::KernelDone(mounted.serve())).ok());
        let (folder, pid_file) = (mount.folder.clone(), mount.pid_file.clone());
        Ok(Self { client, located, vault, reporter, folder, source, pid_file, wakes, write_lock })
    }

    /// Runs until the folder is unmounted, then saves and reports.
    pub(super) fn serve(mut self) -> Result<()> {
        let (ended, asker) = self.wait_for_the_end();
        let saved = self.vault.close().context(|| "the latest changes could not be saved");
        let outcome = saved.and(ended);
        warn_of(self.located.remember(self.vault.head()));

        let event = Event::now(STOP).with("sequence", self.vault.head().sequence);
        warn_of(self.reporter.finish_with(outcome.as_ref().err().into_iter().fold(event, Event::ended_by)));
        warn_of(self.client.log_out());
        warn_of(self.pid_file.as_deref().map_or(Ok(()), files::remove));
        // Whoever is told that it is over may mount again at once.
        self.write_lock = None;
        asker.inspect(|asker| warn_of(control::send(asker, &outcome)));
        outcome
    }

    /// Returns how the kernel's side ended, and who waits to hear that everything is saved.
    fn wait_for_the_end(&self) -> (Result<()>, Option<UnixStream>) {
        let mut remembered = self.vault.head();
        loop {
            match self.wakes.recv_timeout(REMEMBER_INTERVAL) {
                Ok(Wake::KernelDone(outcome)) => return (outcome, None),
                Ok(Wake::Signal) | Err(RecvTimeoutError::Disconnected) => return (self.detach(true), None),
                Ok(Wake::Request(Request::Unmount { force }, asker)) => match self.detach(force) {
                    Err(failure) if !force => warn_of(control::send(&asker, &Err::<(), _>(failure))),
                    outcome => return (outcome, Some(asker)),
                },
                Ok(Wake::Request(Request::Check, asker)) => {
                    warn_of(control::send(&asker, &self.vault.condition().and(self.reporter.admit())));
                }
                Err(RecvTimeoutError::Timeout) => {}
            }
            if self.vault.head() != remembered {
                remembered = self.vault.head();
                warn_of(self.located.remember(remembered));
            }
        }
    }

    /// Without `force` it stays mounted, and loses nothing, if it is busy or cannot save.
    fn detach(&self, force: bool) -> Result<()> {
        // Someone may have unmounted it lazily and put another vault there.
        let is_ours = table::at(&self.folder)?.1.is_some_and(|entry| entry.source == self.source);
        if !force {
            self.vault
                .sync()
                .context(|| "it stays mounted, since its changes cannot be saved (--force drops them)")?;
        } else if is_ours {
            // Pages changed through a memory map are still the kernel's. Another process asks for
            // them, since one that waits on its own filesystem cannot be killed.
            let flushed =
                Command::new("sync").arg("--file-system").arg(&self.folder).stdin(Stdio::null()).status();
            warn_of(flushed.map(drop).context(|| "cannot run sync"));
        }
        if is_ours {
            table::detach(&self.folder, force)?;
        }
        match self.wakes.recv_timeout(DETACH_GRACE) {
            Ok(Wake::KernelDone(outcome)) => outcome,
            _ => Ok(()),
        }
    }
}

/// Sets up everything that must be there by the time the folder appears.
fn prepare(mount: &Mount, source: &str, wake: &Sender<Wake>) -> Result<MountOptions> {
    let (mut signals, on_signal) = (Signals::new([SIGTERM, SIGINT, SIGHUP])?, wake.clone());
    thread::spawn(move || signals.forever().try_for_each(|_| on_signal.send(Wake::Signal).ok()));
    let (listener, on_request) = (control::listen(source)?, wake.clone());
    thread::spawn(move || {
        loop {
            match control::accept(&listener) {
                Ok((request, asker)) => drop(on_request.send(Wake::Request(request, asker))),
                // A stranger, or someone who only looked whether the mount is alive.
                Err(_) => thread::sleep(Duration::from_millis(10)),
            }
        }
    });
    if let Some(file) = &mount.pid_file {
        files::replace(file, format!("{}\n", std::process::id()).as_bytes(), Readers::Everyone)?;
    }
    Ok(MountOptions { source: source.to_owned(), allow_other: mount.allow_other, read_only: mount.read_only })
}

/// A thread that unwound would leave a request unanswered and the vault's state in doubt. What
/// is committed is safe, and the next mount clears the folder.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

fn warn_of(outcome: Result<()>) {
    if let Err(failure) = outcome {
        tracing::warn!("{}", text::inert(&failure.to_string()));
    }
}
