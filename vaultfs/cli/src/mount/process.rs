//! The life of a mount's process.

use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use strongroom_audit_protocol::{Action, Event};
use strongroom_client::Home;
use strongroom_common::files::{self, Readers};
use strongroom_common::{Context, Failure, FailureKind, Result};
use strongroom_fuse::{Kernel, MountOptions, Mounted, Recorder};

use super::barrier::Underlying;
use super::control::{self, Ending, Request};
use super::watch::Watch;
use super::{Mount, table};
use crate::opened::{Opened, Purpose, User};
use crate::output::warn_of;

const START: Action = Action::named("mount.start");
const STOP: Action = Action::named("mount.stop");

/// How often the vault's progress is noted, and its idleness looked at.
const TICK: Duration = Duration::from_millis(500);
/// How long a mount goes without a request before it gives back its caches.
const REST_AFTER: Duration = Duration::from_secs(15);
/// How long the kernel gets to finish with a folder that programs may still be using.
const DETACH_GRACE: Duration = Duration::from_secs(1);

enum Wake {
    /// The folder was unmounted, by this process or another.
    KernelDone(Result<()>),
    Signal,
    Request(Request, UnixStream),
}

pub(super) struct Running {
    home: Home,
    opened: Opened,
    kernel: Kernel,
    watch: Watch,
    underlying: Underlying,
    folder: PathBuf,
    source: String,
    idle_timeout: Option<Duration>,
    pid_file: Option<PathBuf>,
    wakes: Receiver<Wake>,
}

/// How the folder came to be unmounted.
struct End {
    cause: &'static str,
    outcome: Result<()>,
    even_if_unsaved: bool,
    /// Waits to hear that everything is saved.
    asker: Option<UnixStream>,
}

impl End {
    fn unasked(cause: &'static str, outcome: Result<()>) -> Self {
        Self { cause, outcome, even_if_unsaved: false, asker: None }
    }
}

impl Running {
    /// Returns once the folder is ready.
    pub(super) fn start(mount: &Mount, user: &User) -> Result<Self> {
        // A thread that unwound would leave a request unanswered and the vault's state in doubt. What
        // is committed is safe, and the next mount clears the folder.
        strongroom_common::process::abort_on_panic();
        let home = &user.home;
        let idle_timeout = mount.idle_timeout.or(home.profile()?.idle_timeout).filter(|idle| !idle.is_zero());
        let purpose =
            mount.snapshot.clone().map_or(Purpose::Mount { read_only: mount.read_only }, Purpose::Snapshot);
        let access = |writes| if writes { "read-write" } else { "read" };
        let event = Event::now(START).with("access", access(purpose == Purpose::Mount { read_only: false }));
        let event = mount.snapshot.iter().fold(event, |event, name| event.with("snapshot", name));
        let event = event.with("allow-other", mount.allow_other);
        let opened = Opened::open(user, &mount.vault, purpose, mount.accept_rollback, &event)?;

        let event = event.with("access", access(opened.is_writable));

        let (source, (wake, wakes)) = (table::new_source(home), mpsc::channel());
        let attach =
            |options| Mounted::new(opened.vault.clone(), opened.reporter.clone(), &mount.folder, &options);
        let prepare_and_attach = || prepare(mount, &source, &wake, opened.is_writable).and_then(attach);
        // Only now, so that a mount that is refused leaves a locked folder locked.
        let (underlying, mounted) = match Underlying::cover(home, &mount.folder, prepare_and_attach) {
            Ok(covered) => covered,
            Err(failure) => {
                warn_of(mount.pid_file.as_deref().map_or(Ok(()), files::remove));
                return opened.close_after(event, Err(failure));
            }
        };
        opened.reporter.record(event.with("sequence", opened.vault.head().sequence));
        let (kernel, watch) = (mounted.kernel(), Watch::start(&opened, mounted.kernel()));
        thread::spawn(move || wake.send(Wake::KernelDone(mounted.serve())).ok());
        // Until it has asked once, the kernel takes the top directory for root's and refuses a chmod.
        run_on_mount("stat", "--terse", &mount.folder);
        let (home, folder, pid_file) = (home.clone(), mount.folder.clone(), mount.pid_file.clone());
        Ok(Self { home, opened, kernel, watch, underlying, folder, source, idle_timeout, pid_file, wakes })
    }

    /// Runs until the folder is unmounted, then saves and reports.
    pub(super) fn serve(mut self) -> Result<()> {
        let end = self.wait_for_the_end();
        self.watch.stop();
        let outcome = self
            .save(end.even_if_unsaved)
            .context(|| "the latest changes could not be saved")
            .and(end.outcome);
        let event =
            Event::now(STOP).with("cause", end.cause).with("sequence", self.opened.vault.head().sequence);
        // Whoever is told that it is over may mount again at once, so the vault is let go first.
        let outcome = self.opened.finish(event, outcome);
        warn_of(self.pid_file.as_deref().map_or(Ok(()), files::remove));
        end.asker.inspect(|asker| warn_of(control::send(asker, &outcome)));
        outcome
    }

    fn wait_for_the_end(&mut self) -> End {
        let (mut requests, mut quiet_since) = (0, Instant::now());
        loop {
            let end = match self.wakes.recv_timeout(TICK) {
                Ok(Wake::KernelDone(outcome)) => Some(End::unasked("unmounted", outcome)),
                Ok(Wake::Signal) | Err(RecvTimeoutError::Disconnected) => Some(End::unasked(
                    "signal",
                    self.detach(Ending { even_if_busy: true, ..Ending::default() }),
                )),
                Ok(Wake::Request(request, asker)) => self.answer(request, asker),
                Err(RecvTimeoutError::Timeout) => None,
            };
            if let Some(end) = end.or_else(|| self.end_if_cut_off_or_idle()) {
                return end;
            }
            self.opened.note_progress();
            if std::mem::replace(&mut requests, self.kernel.requests()) != requests {
                quiet_since = Instant::now();
            } else if quiet_since.elapsed() >= REST_AFTER {
                self.opened.vault.rest();
                quiet_since = Instant::now();
            }
        }
    }

    fn answer(&self, request: Request, asker: UnixStream) -> Option<End> {
        warn_of(match request {
            Request::End(ending @ Ending { even_if_unsaved, block_folder, .. }) => {
                match self.check_saved(ending).and_then(|()| self.detach(ending)) {
                    Err(failure) if !even_if_unsaved => control::send(&asker, &Err::<(), _>(failure)),
                    outcome => {
                        let cause = if block_folder { "lock" } else { "unmount" };
                        return Some(End { cause, outcome, even_if_unsaved, asker: Some(asker) });
                    }
                }
            }
            Request::Name => control::send(&asker, &Ok::<_, Failure>(self.opened.found.name.to_string())),
            Request::Check => {
                control::send(&asker, &self.opened.vault.condition().and(self.opened.reporter.admit()))
            }
            Request::Snapshot { vault, task } => {
                let run = || task.within(&self.folder).run(&self.opened, Some(&self.kernel));
                let is_meant = vault.parse().is_ok_and(|name| self.opened.writes(&name));
                control::send(&asker, &is_meant.then(run).transpose())
            }
        });
        None
    }

    fn end_if_cut_off_or_idle(&self) -> Option<End> {
        if let Some(refusal) = self.watch.verdict().or_else(|| self.opened.vault.broken_off()) {
            return Some(End {
                even_if_unsaved: true,
                ..End::unasked("cut-off", Err(self.cut_off(refusal)))
            });
        }
        let is_idle = self.idle_timeout.is_some_and(|timeout| self.kernel.idle_for() >= timeout);
        (is_idle && self.check_saved(Ending::LOCK).is_ok())
            .then(|| End::unasked("idle", self.detach(Ending::LOCK)))
    }

    /// Takes the vault from programs that are using it, and blocks its folder. Returns what to tell.
    fn cut_off(&self, refusal: Failure) -> Failure {
        self.kernel.shut_out(&self.opened.vault);
        warn_of(self.take_off(Ending::LOCK));
        let kind =
            if refusal.kind() == FailureKind::CodeRequired { FailureKind::Denied } else { refusal.kind() };
        kind.because(format!("{} was cut off: {refusal}", self.folder.display()))
    }

    fn check_saved(&self, ending: Ending) -> Result<()> {
        match ending.even_if_unsaved {
            true => Ok(()),
            false => self.opened.vault.sync().context(
                || "it stays mounted, since its changes cannot be saved (unmount --force drops them)",
            ),
        }
    }

    /// Someone may have unmounted it lazily and put another vault there.
    fn is_on_its_folder(&self) -> Result<bool> {
        Ok(table::at(&self.folder)?.1.is_some_and(|entry| entry.source == self.source))
    }

    fn take_off(&self, ending: Ending) -> Result<()> {
        let detach = || table::detach(&self.folder, ending.even_if_busy);
        match self.is_on_its_folder()? {
            true if ending.block_folder => self.underlying.block(&self.home, detach),
            true => detach(),
            false => Ok(()),
        }
    }

    fn detach(&self, ending: Ending) -> Result<()> {
        if ending.even_if_busy && self.is_on_its_folder()? {
            // Pages changed through a memory map are still the kernel's.
            run_on_mount("sync", "--file-system", &self.folder);
        }
        self.take_off(ending)?;
        match self.wakes.recv_timeout(DETACH_GRACE) {
            Ok(Wake::KernelDone(outcome)) => outcome,
            // A program that is still inside could go on reading what the kernel has cached.
            _ => {
                self.kernel.shut_out(&self.opened.vault);
                Ok(())
            }
        }
    }

    /// Ending the process would lose what is unsaved, so it waits out whatever can pass.
    fn save(&self, even_if_unsaved: bool) -> Result<()> {
        let mut announced = false;
        loop {
            let Err(failure) = self.opened.vault.close() else { return Ok(()) };
            if even_if_unsaved
                || !matches!(
                    failure.kind(),
                    FailureKind::Unavailable
                        | FailureKind::NoSpace
                        | FailureKind::OverQuota
                        | FailureKind::Failed
                )
            {
                return Err(failure);
            }
            if !std::mem::replace(&mut announced, true) {
                let pid = std::process::id();
                warn_of(Err(failure.clone()).context(|| {
                    format!("process {pid} keeps trying to save; another SIGTERM makes it give up")
                }));
            }
            if matches!(self.wakes.recv_timeout(TICK), Ok(Wake::Signal)) {
                return Err(failure);
            }
        }
    }
}

/// Has another process use the mount, since one that waits on its own filesystem cannot be killed.
fn run_on_mount(program: &str, option: &str, folder: &Path) {
    let ended =
        Command::new(program).arg(option).arg(folder).stdin(Stdio::null()).stdout(Stdio::null()).status();
    warn_of(ended.map(drop).context(|| format!("cannot run {program}")));
}

/// Sets up everything that must be there by the time the folder appears.
fn prepare(mount: &Mount, source: &str, wake: &Sender<Wake>, is_writable: bool) -> Result<MountOptions> {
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
    Ok(MountOptions { source: source.to_owned(), allow_other: mount.allow_other, read_only: !is_writable })
}
