//! The life of a mount, in the process that serves it.

use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, Instant};

use strongroom_access::AuditedVault;
use strongroom_audit_protocol::{Action, Event};
use strongroom_client::Home;
use strongroom_common::{Context, Failure, FailureKind, Result};
use strongroom_fuse::{Kernel, MountOptions, Mounted};
use strongroom_local::files::{self, Readers};
use strongroom_researcher::front_end::{OpenVault, Purpose, Unlocked, Watch};
use strongroom_researcher::{Researcher, warn_of};

use crate::barrier::Underlying;
use crate::conflicts::Conflicts;
use crate::control::{self, Ending, Listening, Request};
use crate::notifier::Notifier;
use crate::{CutOff, MountRequest, Mounts, Saving, place, table};

const START: Action = Action::named("mount.start");
const STOP: Action = Action::named("mount.stop");

/// How often the vault's progress is noted, and its idleness looked at.
const TICK: Duration = Duration::from_millis(500);
/// How long a mount goes without a request before it gives back its caches.
const REST_AFTER: Duration = Duration::from_secs(15);
const OUTAGE_WAIT: Duration = Duration::from_mins(30);
/// How long the kernel gets to finish with a folder that programs may still be using.
const DETACH_GRACE: Duration = Duration::from_secs(1);

enum Wake {
    /// The folder was unmounted, by this process or another.
    KernelDone(Result<()>),
    Stop,
    Request(Request, UnixStream),
}

/// Ends a mount from another thread.
#[derive(Clone)]
pub struct Stopper(Sender<Wake>);

impl Stopper {
    /// Has it unmounted, even if it is in use, and saved. A second call makes it give up trying to save.
    pub fn stop(&self) {
        // It fails only if the mount has ended.
        let _ = self.0.send(Wake::Stop);
    }
}

/// A vault that this process has mounted. Nothing but [`Running::serve`] unmounts and saves it.
#[must_use]
pub struct Running {
    home: Home,
    opened: OpenVault,
    files: Arc<AuditedVault>,
    kernel: Kernel,
    watch: Watch,
    notifier: Notifier,
    conflicts: Conflicts,
    underlying: Underlying,
    folder: PathBuf,
    source: String,
    is_fixed: bool,
    idle_timeout: Option<Duration>,
    pid_file: Option<PathBuf>,
    wakes: Receiver<Wake>,
    _listening: Listening,
}

/// How the folder came to be unmounted.
struct End {
    cause: &'static str,
    outcome: Result<()>,
    even_if_unsaved: bool,
    /// Waits to hear that everything is saved.
    asker: Option<UnixStream>,
    cut_off: Option<CutOff>,
}

impl End {
    fn unasked(cause: &'static str, outcome: Result<()>) -> Self {
        Self { cause, outcome, even_if_unsaved: false, asker: None, cut_off: None }
    }
}

impl Mounts<'_> {
    /// Mounts in this process, and returns once the folder is ready.
    ///
    /// `before_mounting` is called just before the folder appears, which is when signals should begin to be handled.
    /// The process should abort on a panic, since a thread that unwinds leaves the kernel unanswered.
    pub fn start(
        self,
        request: MountRequest,
        before_mounting: impl FnOnce(Stopper) -> Result<()>,
    ) -> Result<Running> {
        self.with_folder_and_keys(request, |request, keys| {
            Running::start(self.researcher, request, &keys, before_mounting)
        })
    }
}

impl Running {
    /// Returns once the folder is ready.
    pub(crate) fn start(
        researcher: &Researcher,
        mount: &MountRequest,
        keys: &Unlocked,
        before_mounting: impl FnOnce(Stopper) -> Result<()>,
    ) -> Result<Self> {
        let home = researcher.home();
        let profile = home.profile()?;
        let idle_timeout = mount.idle_timeout.or(profile.idle_timeout).filter(|idle| !idle.is_zero());
        let purpose =
            mount.snapshot.clone().map_or(Purpose::Mount { read_only: mount.read_only }, Purpose::Snapshot);
        let access = |writes| if writes { "read-write" } else { "read" };
        let event = Event::now(START).with("access", access(purpose == Purpose::Mount { read_only: false }));
        let event = mount.snapshot.iter().fold(event, |event, name| event.with("snapshot", name));
        let event = event.with("allow-other", mount.allow_other);
        let opened = OpenVault::open(researcher, keys, &mount.vault, purpose, mount.accept_rollback, &event)?;

        let event = event.with("access", access(opened.is_writable()));

        let (source, (wake, wakes)) = (table::new_source(home), mpsc::channel());
        opened.give_up_when(strongroom_fuse::is_being_ended);
        let files = opened.audited();
        let attach = || {
            before_mounting(Stopper(wake.clone()))?;
            let listening = announce(mount, &source, wake.clone())?;
            let options = MountOptions {
                source: source.clone(),
                allow_other: mount.allow_other,
                read_only: !opened.is_writable(),
                outage_wait: profile.outage_wait.unwrap_or(OUTAGE_WAIT),
            };
            let mounted = Mounted::new(files.clone(), &mount.folder, &options);
            Ok((listening, mounted.map_err(|failure| place::advise(failure, &mount.folder))?))
        };
        // Only now, so that a mount that is refused leaves a locked folder locked.
        let covered = Underlying::cover(home, &mount.folder, mount.allow_other, attach);
        let (underlying, (listening, mounted)) = match covered {
            Ok(covered) => covered,
            Err(failure) => {
                warn_of(mount.pid_file.as_deref().map_or(Ok(()), files::remove));
                return opened.close_after(event, Err(failure));
            }
        };
        warn_of(CutOff::forget(home, |past| past.vault == *opened.name() || past.was_on(&mount.folder)));
        opened.record(event.with("sequence", opened.vault().head().sequence));
        let (kernel, watched) = (mounted.kernel(), mounted.kernel());
        let watch = Watch::start(&opened, move |_| watched.cut_off());
        thread::spawn(move || wake.send(Wake::KernelDone(mounted.serve())).ok());
        // Until it has asked once, the kernel takes the top directory for root's and refuses a chmod.
        run_on_mount("stat", "--terse", &mount.folder);
        let (home, folder, pid_file) = (home.clone(), mount.folder.clone(), mount.pid_file.clone());
        Ok(Self {
            is_fixed: mount.snapshot.is_some() || !opened.is_writable() && !opened.vault().is_shared(),
            home,
            opened,
            files,
            kernel,
            watch,
            notifier: Notifier::default(),
            conflicts: Conflicts::default(),
            underlying,
            folder,
            source,
            idle_timeout,
            pid_file,
            wakes,
            _listening: listening,
        })
    }

    /// The real path of its folder.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// With a desktop, it tells the user there when their work is not being saved.
    pub fn with_desktop(mut self, has_desktop: bool) -> Self {
        self.notifier.has_desktop = has_desktop;
        self
    }

    /// Runs until the folder is unmounted, then saves and reports.
    pub fn serve(mut self) -> Result<()> {
        let end = self.wait_for_the_end();
        self.watch.stop();
        let saved = self.save(end.even_if_unsaved);
        let kept = if saved.is_ok() { Ok(()) } else { self.opened.vault().keep_locally() };
        self.note_progress();
        self.notifier.finish(&self.opened, saved.as_ref().err());
        if let Some(cut_off) = end.cut_off {
            warn_of(CutOff { lost_changes: kept.is_err(), ..cut_off }.keep(&self.home, self.opened.id()));
        }
        let outcome = saved
            .context(|| match kept {
                Ok(()) => "the latest changes could not be saved, and are kept on this computer for the vault's next mount".to_owned(),
                Err(failure) => format!("the latest changes could not be saved, nor all kept on this computer ({failure})"),
            })
            .and(end.outcome);
        let event =
            Event::now(STOP).with("cause", end.cause).with("sequence", self.opened.vault().head().sequence);
        // Whoever is told that it is over may mount again at once, so the vault is let go first.
        let outcome = self.opened.finish(event, outcome);
        warn_of(self.pid_file.as_deref().map_or(Ok(()), files::remove));
        end.asker.inspect(|asker| warn_of(control::send(asker, &outcome)));
        outcome
    }

    fn wait_for_the_end(&mut self) -> End {
        let (mut requests, mut quiet_since) = (0, Instant::now());
        self.note_progress();
        loop {
            let end = match self.wakes.recv_timeout(TICK) {
                Ok(Wake::KernelDone(outcome)) => Some(End::unasked("unmounted", outcome)),
                Ok(Wake::Stop) | Err(RecvTimeoutError::Disconnected) => Some(End::unasked(
                    "signal",
                    self.detach(Ending { even_if_busy: true, ..Ending::default() }),
                )),
                Ok(Wake::Request(request, asker)) => self.answer(request, asker),
                Err(RecvTimeoutError::Timeout) => None,
            };
            if let Some(end) = end.or_else(|| self.end_if_cut_off_or_idle()) {
                return end;
            }
            self.note_progress();
            self.notifier.observe(&self.opened, self.files.awaited_outage());
            self.notifier.warn_of_expiry(&self.opened);
            if std::mem::replace(&mut requests, self.kernel.requests()) != requests {
                quiet_since = Instant::now();
            } else if quiet_since.elapsed() >= REST_AFTER {
                self.opened.vault().rest();
                quiet_since = Instant::now();
            }
        }
    }

    fn note_progress(&mut self) {
        self.opened.note_progress();
        for merged in self.opened.take_merges() {
            self.notifier.tell_of_merge(&self.opened, &merged);
            self.conflicts.add(merged);
        }
    }

    fn answer(&self, request: Request, asker: UnixStream) -> Option<End> {
        warn_of(match request {
            Request::End(ending @ Ending { even_if_unsaved, block_folder, .. }) => {
                match self.check_saved(ending).and_then(|()| self.detach(ending)) {
                    Err(failure) if !even_if_unsaved => control::send(&asker, &Err::<(), _>(failure)),
                    outcome => {
                        let cause = if block_folder { "lock" } else { "unmount" };
                        return Some(End {
                            even_if_unsaved,
                            asker: Some(asker),
                            ..End::unasked(cause, outcome)
                        });
                    }
                }
            }
            Request::Name => control::send(&asker, &Ok::<_, Failure>(self.opened.name().to_string())),
            Request::Saving => {
                control::send(&asker, &Ok::<_, Failure>(Saving::of(&self.opened, &self.conflicts)))
            }
            Request::IsFixed => control::send(&asker, &Ok::<_, Failure>(self.is_fixed)),
            Request::Check => {
                let outage = self.files.awaited_outage().map_or(Ok(()), Err);
                control::send(&asker, &self.opened.condition().and(outage))
            }
            Request::Snapshot { vault, task } => {
                let run = || {
                    task.within(&self.folder)
                        .run(&self.opened, &|parent, name| self.kernel.name_changed(parent, name))
                };
                let is_meant = vault.parse().is_ok_and(|name| self.opened.writes(&name));
                control::send(&asker, &is_meant.then(run).transpose())
            }
        });
        None
    }

    fn end_if_cut_off_or_idle(&self) -> Option<End> {
        if let Some(refusal) = self.watch.verdict().or_else(|| self.opened.vault().broken_off()) {
            return Some(self.cut_off(&refusal));
        }
        let is_idle = self.idle_timeout.is_some_and(|timeout| self.files.idle_for() >= timeout);
        (is_idle && self.check_saved(Ending::LOCK).is_ok())
            .then(|| End::unasked("idle", self.detach(Ending::LOCK)))
    }

    /// Takes the vault from programs that are using it, and blocks its folder.
    ///
    /// If only a one-time code is lacking, the user may still write, so unsaved changes wait for a login.
    fn cut_off(&self, refusal: &Failure) -> End {
        self.kernel.cut_off();
        let cut_off = CutOff::now(self.opened.name(), &self.folder, refusal);
        warn_of(cut_off.keep(&self.home, self.opened.id()));
        warn_of(self.take_off(Ending::LOCK));
        self.notifier.tell_of_cut_off(&self.opened, refusal);
        let kind = if cut_off.needs_login { FailureKind::Denied } else { refusal.kind() };
        let outcome = Err(kind.because(format!("{} was cut off: {refusal}", self.folder.display())));
        End {
            even_if_unsaved: !cut_off.needs_login,
            cut_off: Some(cut_off),
            ..End::unasked("cut-off", outcome)
        }
    }

    fn check_saved(&self, ending: Ending) -> Result<()> {
        match ending.even_if_unsaved {
            true => Ok(()),
            false => self.opened.vault().sync().context(
                || "it stays mounted, since its changes cannot be saved (unmount --force keeps them on this computer)",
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
            let patience = self.files.set_patience(None);
            // Pages changed through a memory map are still the kernel's.
            run_on_mount("sync", "--file-system", &self.folder);
            self.files.set_patience(patience);
        }
        self.take_off(ending)?;
        match self.wakes.recv_timeout(DETACH_GRACE) {
            Ok(Wake::KernelDone(outcome)) => outcome,
            // A program that is still inside could go on reading what the kernel has cached.
            _ => {
                self.kernel.cut_off();
                Ok(())
            }
        }
    }

    /// Nobody else has what is unsaved until the vault is mounted here again, so it waits out whatever can pass.
    fn save(&mut self, even_if_unsaved: bool) -> Result<()> {
        let (vault, mut announced) = (self.opened.vault(), false);
        vault.refuse_changes();
        // First, since whoever is logging out may not leave the time for more.
        let is_kept = vault.is_out_of_touch() && vault.keep_locally().is_ok() && vault.backlog().is_kept();
        if is_kept && even_if_unsaved {
            return Err(FailureKind::Unavailable.because("the main service is away"));
        }
        loop {
            let Err(failure) = self.opened.vault().close() else { return Ok(()) };
            if even_if_unsaved
                || !matches!(
                    failure.kind(),
                    FailureKind::Unavailable
                        | FailureKind::CodeRequired
                        | FailureKind::NoSpace
                        | FailureKind::OverQuota
                        | FailureKind::Failed
                )
            {
                return Err(failure);
            }
            self.notifier.cannot_save(&self.opened, &failure);
            if !std::mem::replace(&mut announced, true) {
                let pid = std::process::id();
                warn_of(Err(failure.clone()).context(|| {
                    format!("process {pid} keeps trying to save; another SIGTERM makes it give up")
                }));
            }
            if matches!(self.wakes.recv_timeout(TICK), Ok(Wake::Stop)) {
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

/// Makes the control socket and the pid file, which must be there by the time the folder appears.
fn announce(mount: &MountRequest, source: &str, wake: Sender<Wake>) -> Result<Listening> {
    let listening =
        control::listen(source, move |request, asker, _| drop(wake.send(Wake::Request(request, asker))))?;
    if let Some(file) = &mount.pid_file {
        files::replace(file, format!("{}\n", std::process::id()).as_bytes(), Readers::Everyone)?;
    }
    Ok(listening)
}
