//! `strongroom run`: a mount that lasts exactly as long as one command.
//!
//! The mount is in this process, and signals go to the job. So a scheduler's SIGTERM lets the job finish its
//! files before they are saved. If this process is killed, the job is left on a dead mount, not on the bare folder.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use signal_hook::consts::{SIGCHLD, SIGINT};
use signal_hook::iterator::Signals;
use strongroom_common::{Context, FailureKind, Result};
use strongroom_mount::{MountRequest, Mounts, Stopper};
use strongroom_researcher::{Researcher, warn_of};
use strongroom_terminal::process::{abort_on_panic, note};

use crate::mount::{self, Target};
use crate::{courier, signals};

/// How long a job that has lost its vault has between SIGTERM and SIGKILL.
const GRACE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub(crate) struct Run {
    #[command(flatten)]
    target: Target,
    /// The command, which finds the folder in $STRONGROOM_FOLDER; its exit code becomes this one's
    #[arg(last = true, required = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

/// How a job ended.
enum JobEnd {
    ByItself(ExitStatus),
    /// It was ended because the mount had.
    LostItsVault,
}

impl Run {
    pub(crate) fn run(self, researcher: &Researcher) -> Result<()> {
        mount::restart_with_one_arena()?;
        abort_on_panic();
        // A job may think for hours between two files.
        let request = MountRequest { idle_timeout: Some(Duration::ZERO), ..self.target.into_request() };
        let mut ready = None;
        let running = Mounts::of(researcher)
            .start(request, |stopper| signals::for_a_job().map(|signals| ready = Some((stopper, signals))))?;
        let (stopper, signals) = ready.expect("a mount that has started has called back");

        let mut job = Command::new(&self.command[0]);
        job.args(&self.command[1..]).env("STRONGROOM_FOLDER", running.folder());
        mount::keep_allocator_settings_from(job.env_remove("STRONGROOM_PASSPHRASE_FILE"));
        let mount_has_ended = signals.handle();
        let supervisor = std::thread::spawn(move || {
            supervise(&mut job, signals, &stopper).inspect_err(|_| stopper.stop())
        });
        let saved = running.with_desktop(mount::has_desktop()).serve();
        mount_has_ended.close();
        let ended = supervisor.join().expect("a panic ends the process");
        courier::tell_of_waiting_events(researcher);
        match ended? {
            JobEnd::LostItsVault => saved
                .and(Err(FailureKind::Failed.because("the vault was unmounted")))
                .context(|| "the command was ended"),
            JobEnd::ByItself(status) if status.success() => saved,
            JobEnd::ByItself(status) => {
                saved.unwrap_or_else(|failure| note(format_args!("strongroom: {failure}")));
                warn_of(courier::start_if_needed(researcher));
                std::process::exit(status.code().unwrap_or(128 + status.signal().unwrap_or(0)))
            }
        }
    }
}

/// Returns once both the job and the mount have ended. Only this thread reaps the job, so its id stays its own.
fn supervise(command: &mut Command, mut signals: Signals, mount: &Stopper) -> Result<JobEnd> {
    let mut job = command.spawn().context(|| format!("cannot run {}", command.get_program().display()))?;
    let mut status = None;
    for signal in signals.forever() {
        match (signal, status) {
            (SIGCHLD, None) => status = job.try_wait()?.inspect(|_| mount.stop()),
            // The terminal has sent it to the job too, which may take a second one as an order to give up.
            (SIGINT, None) if std::io::stdin().is_terminal() => {}
            (_, None) => Signal::from_named_raw(signal).into_iter().for_each(|signal| send(&job, signal)),
            (_, Some(_)) if signals::is_ending(signal) => mount.stop(),
            (_, Some(_)) => {}
        }
    }
    status.map_or_else(|| end(&mut job).map(|()| JobEnd::LostItsVault), |status| Ok(JobEnd::ByItself(status)))
}

fn end(job: &mut Child) -> Result<()> {
    let deadline = Instant::now() + GRACE;
    send(job, Signal::TERM);
    while job.try_wait()?.is_none() {
        if Instant::now() >= deadline {
            job.kill()?;
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    Ok(())
}

fn send(job: &Child, signal: Signal) {
    // It fails only for a job that has become another user's.
    let _ = kill_process(Pid::from_child(job), signal);
}
