//! `app`: the app that suits an account, in the background.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use strongroom_common::{AccountName, Context, FailureKind, Result};
use strongroom_local::files::{self, Readers};
use strongroom_terminal::process::say;

use crate::daemons::{live_process, wait_until};
use crate::folder::Trial;
use crate::{auditor, programs};

const CEREMONY: &str = "strongroom-ceremony";
const ADMIN: &str = "strongroom-admin";
const RESEARCHER: &str = "strongroom";

fn pid_file(trial: &Trial, account: &str) -> PathBuf {
    trial.pid_file(&format!("app-{account}"))
}

fn process(trial: &Trial, account: &str) -> Option<Pid> {
    let own = [trial.passphrase(account), trial.path("invitation.json")];
    own.iter().find_map(|argument| live_process(&pid_file(trial, account), argument)).map(|(pid, _)| pid)
}

fn program_for(trial: &Trial, account: &str) -> &'static str {
    let home = trial.home(account);
    if ["escrow", "site.key", "issuer.key"].iter().any(|part| home.join(part).exists()) {
        return CEREMONY;
    }
    let role = programs::said_by(
        trial,
        account,
        &format!("{ADMIN} user list --csv --columns role --where name={account}"),
        &[],
    );
    if role.is_ok_and(|said| said.output.contains("admin")) { ADMIN } else { RESEARCHER }
}

/// An address works once, so an app that is running already is started afresh.
pub(crate) fn start(trial: &Trial, account: &AccountName) -> Result<()> {
    let (account, _lock) = (account.as_str(), trial.lock()?);
    if account == auditor::NAME {
        return auditor::introduce_console(trial);
    }
    stop(trial, account)?;
    let (program, home) = (program_for(trial, account), trial.home(account));
    files::create_private_folder(&home)?;
    if home.join("site.key").exists() && !home.join("site.cert").exists() {
        fs::copy(trial.path("ceremony/site.cert"), home.join("site.cert"))?;
    }
    let mut app = programs::program(program)?;
    app.args(["app", "--no-browser"]).env("STRONGROOM_HOME", &home).env_remove("STRONGROOM_PASSPHRASE_FILE");
    // A newcomer chooses a passphrase of their own.
    if trial.passphrase(account).exists() {
        app.arg("--passphrase-file").arg(trial.passphrase(account));
    }
    if program != ADMIN {
        app.arg("--invitation").arg(trial.path("invitation.json"));
    }
    if program == RESEARCHER {
        app.arg("--vaults-under").arg(trial.path("desktop").join(account));
    }
    let log = trial.path("log").join(format!("app-{account}.log"));
    app.current_dir("/")
        .process_group(0)
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(File::create(&log)?);
    let mut app = app.spawn().context(|| format!("cannot run {program}"))?;
    files::replace(&pid_file(trial, account), format!("{}\n", app.id()).as_bytes(), Readers::Everyone)?;
    let address = app.stdout.take().and_then(|output| BufReader::new(output).lines().next()?.ok());
    say(address
        .ok_or_else(|| FailureKind::Failed.because(fs::read_to_string(log).unwrap_or_default().trim()))?)
}

pub(crate) fn stop(trial: &Trial, account: &str) -> Result<()> {
    if let Some(pid) = process(trial, account) {
        // It may end by itself first.
        let _ = kill_process(pid, Signal::TERM);
        wait_until("the app", || Ok(process(trial, account).is_none()))?;
    }
    files::remove(&pid_file(trial, account))
}
