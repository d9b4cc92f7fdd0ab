//! `found`, `up` and `down`.

use std::fs;
use std::path::{Path, PathBuf};

use strongroom_common::{FailureKind, Result};
use strongroom_local::files;
use strongroom_terminal::process::say;

use crate::daemons::{AUDIT, HOST, MAIN, live_process};
use crate::folder::{MOUNTED, Trial};
use crate::programs::{as_account, run, run_line};
use crate::{founding, vm_host, vms};

pub(crate) fn up(trial: &Trial, allow_other: bool, vms: vms::Options) -> Result<()> {
    let _lock = trial.lock()?;
    make_folders(trial)?;
    let was_running = AUDIT.is_running(trial)
        || MAIN.is_running(trial)
        || HOST.is_running(trial)
        || is_anything_mounted(trial);
    let started = start_daemons(trial)
        .and_then(|()| vms::add(trial, vms))
        .and_then(|()| if vm_host::exists(trial) { vm_host::start(trial) } else { Ok(()) })
        .and_then(|()| mount(trial, MOUNTED, allow_other));
    // A vault that is refused as damaged or rolled back needs the daemons, for `--accept-rollback`.
    let is_refused = MAIN.is_running(trial)
        && started.as_ref().is_err_and(|failure| failure.kind() == FailureKind::Integrity);
    if started.is_err() && !was_running && !is_refused {
        // The failure to start is the one to report.
        let _ = HOST.stop(trial).and(MAIN.stop(trial)).and(AUDIT.stop(trial));
    }
    started.and_then(|()| introduce(trial))
}

pub(crate) fn found(trial: &Trial) -> Result<()> {
    let _lock = trial.lock()?;
    if trial.is_founded()? {
        return Ok(());
    }
    let founded = make_folders(trial).and_then(|()| founding::found(trial));
    founded.and(MAIN.stop(trial)).and(AUDIT.stop(trial))
}

fn make_folders(trial: &Trial) -> Result<()> {
    ["run", "log", "mnt"].iter().try_for_each(|folder| Ok(fs::create_dir_all(trial.path(folder))?))
}

pub(crate) fn down(trial: &Trial) -> Result<()> {
    let _lock = trial.lock()?;
    trial.accounts().iter().try_for_each(|account| crate::apps::stop(trial, account))?;
    if is_anything_mounted(trial) || has_courier(trial) || HOST.is_running(trial) {
        // A mount or a VM's drive can save, and a courier end, only if the daemons are there. If they cannot start, unmounting says so.
        let _ = AUDIT.start(trial).and(MAIN.start(trial));
    }
    let host_stopped = HOST.stop(trial);
    let unmounted: Vec<_> = trial
        .accounts()
        .iter()
        .map(|account| run_line(trial, account, "strongroom unmount --all --force"))
        .collect();
    trial.accounts().iter().try_for_each(|account| files::remove(&mount_pid_file(trial, account)))?;
    host_stopped.and(MAIN.stop(trial)).and(AUDIT.stop(trial))?;
    unmounted.into_iter().collect::<Result<()>>()?;
    say(format_args!("Stopped the trial. Its data stays in {}.", trial.root().display()))
}

pub(crate) fn start_daemons(trial: &Trial) -> Result<()> {
    if !trial.is_founded()? {
        founding::found(trial)?;
    }
    AUDIT.start(trial).and_then(|()| MAIN.start(trial))
}

pub(crate) fn mount(trial: &Trial, account: &str, allow_other: bool) -> Result<()> {
    let (folder, strongroom) = (trial.mount_point(account), || as_account(trial, account, "strongroom"));
    match mount_arguments(trial, account) {
        Some(arguments) if !allow_other || arguments.contains(&"--allow-other".into()) => return Ok(()),
        Some(_) => run(strongroom()?.arg("unmount").arg(&folder))?,
        // Whatever is wrong with the folder, `mount` names it, and it clears a dead mount.
        None => drop(fs::create_dir(&folder)),
    }
    let mut mount = strongroom()?;
    mount.args(["mount", "home"]).arg(&folder).arg("--pid-file").arg(mount_pid_file(trial, account));
    run(mount.args(allow_other.then_some("--allow-other")))
}

fn mount_pid_file(trial: &Trial, account: &str) -> PathBuf {
    trial.pid_file(&format!("mount-{account}"))
}

fn mount_arguments(trial: &Trial, account: &str) -> Option<Vec<PathBuf>> {
    live_process(&mount_pid_file(trial, account), &trial.mount_point(account)).map(|(_, arguments)| arguments)
}

fn is_anything_mounted(trial: &Trial) -> bool {
    trial.accounts().iter().any(|account| mount_arguments(trial, account).is_some())
}

/// Whether some account's audit events wait, with a process that keeps trying to deliver them.
fn has_courier(trial: &Trial) -> bool {
    let is_held = |lock: PathBuf| lock.exists() && files::try_lock(&lock).is_ok_and(|taken| taken.is_none());
    trial.accounts().iter().any(|account| is_held(trial.home(account).join("courier.lock")))
}

fn introduce(trial: &Trial) -> Result<()> {
    let program =
        for_a_shell(&std::env::args_os().next().map_or_else(|| "strongroom-trial".into(), PathBuf::from));
    let (dir, mounted) = (for_a_shell(trial.root()), for_a_shell(&trial.mount_point(MOUNTED)));
    let as_researcher = format!("{program} as {dir} {MOUNTED} -- strongroom vm");
    let vms = match vm_host::exists(trial) {
        false => String::new(),
        true => format!(
            "
To work in a VM, choose VMs in {MOUNTED}'s app, or:
  {as_researcher} create work
  {as_researcher} attach work home
  {as_researcher} start work
  {as_researcher} exec work -- ls /vaults/home
"
        ),
    };
    format!(
        "The trial site is running. It is not for real data: its passphrases lie in its own folder.

{MOUNTED}'s vault is mounted on {}

Each of these prints an address to open in your browser:
  {program} app {dir} {MOUNTED}    # a researcher's app; with a new name, the first run
  {program} app {dir} superadmin    # the admins' app; also admin, or subadmin
  {program} app {dir} escrow-a1    # the ceremony app; also sitekey, or issuer
  {program} console {dir}    # the auditors' console, and how to log in

Things to try in a terminal:
  echo 'first result' > {mounted}/notes.txt
  grep -r 'first result' {dir}/store    # finds nothing: the store is ciphertext
  {program} as {dir} auditor -- strongroom-audit query --actor {MOUNTED}
  {program} as {dir} researcher2 -- strongroom mount {MOUNTED}/home \"$(mktemp -d)\"    # refused
  {program} as {dir} {MOUNTED} -- strongroom share {mounted}/notes.txt --with researcher2
  {program} as {dir} subadmin -- strongroom-admin team members lab
  {program} as {dir} auditor -- strongroom-auditd verify {dir}/audit
  {program} recovery {dir} {MOUNTED}    # loses the key, and recovers it from escrow
{vms}
To stop it:
  {program} down {dir}",
        trial.mount_point(MOUNTED).display()
    )
    .lines()
    .try_for_each(say)
}

fn for_a_shell(path: &Path) -> String {
    match path.to_string_lossy() {
        text if text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c)) => text.into_owned(),
        text => format!("'{}'", text.replace('\'', r"'\''")),
    }
}
