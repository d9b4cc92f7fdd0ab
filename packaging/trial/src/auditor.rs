//! The trial's auditor, whose authenticator is a file.

use std::fs;
use std::process::Command;
use std::time::Duration;

use strongroom_common::{Context, Result, Timestamp};
use strongroom_keys::TotpSecret;
use strongroom_local::files::{self, Readers};
use strongroom_terminal::process::say;

use crate::daemons::AUDIT;
use crate::folder::Trial;
use crate::programs::{as_account, run, run_line};

pub(crate) const NAME: &str = "auditor";
const KEY: &str = "home/auditor/authenticator";
const CODE: &str = "home/auditor/code";
const TOKEN: &str = "home/auditor/api-token";
const INVITATION: &str = "home/auditor/invitation";
const STEP: Duration = Duration::from_secs(30);

pub(crate) fn enrol(trial: &Trial, issuer: &str) -> Result<()> {
    files::create(&trial.path(KEY), TotpSecret::generate().expose().as_bytes(), Readers::Owner)?;
    run_line(trial, NAME, &format!("strongroom-auditd invite audit {NAME} --admin --out {INVITATION}"))?;
    let enroll = format!(
        "enroll {NAME} --site site.json --issuer {issuer} --audit-service {} --invitation-file {INVITATION} --totp-key-file {KEY}",
        AUDIT.socket
    );
    let mut command = as_account(trial, NAME, "strongroom-audit")?;
    write_code(trial, Timestamp::now())?;
    run(command.args(enroll.split_whitespace()).current_dir(trial.root()))?;
    // A code works only once, so commands that only read use a token instead of logging in.
    run_line(trial, NAME, &format!("strongroom-audit token create trial --out {TOKEN}"))?;
    files::remove(&trial.path(INVITATION))
}

/// The next code, which is good already, since the present one may have been used.
fn next_code(trial: &Trial) -> Result<String> {
    authenticator(trial)?.code_at(Timestamp::now().plus(STEP))
}

fn authenticator(trial: &Trial) -> Result<TotpSecret> {
    Ok(TotpSecret::from_secret_text(&fs::read(trial.path(KEY))?))
}

fn write_code(trial: &Trial, time: Timestamp) -> Result<()> {
    files::replace(&trial.path(CODE), authenticator(trial)?.code_at(time)?.as_bytes(), Readers::Owner)
}

/// Lets `command` read, and log in, with no prompts.
pub(crate) fn equip(trial: &Trial, command: &mut Command) {
    // On a full disk there is no new code, and only a login is the worse for it.
    let _ = write_code(trial, Timestamp::now().plus(STEP));
    command
        .env("STRONGROOM_CODE_FILE", trial.path(CODE))
        .env("STRONGROOM_AUDIT_TOKEN_FILE", trial.path(TOKEN));
}

fn console_url(trial: &Trial) -> Result<String> {
    let url = fs::read_to_string(trial.path("audit/console.url"))
        .context(|| "cannot find the console's address")?;
    Ok(url.trim().to_owned())
}

/// Says how to log in to the console.
pub(crate) fn introduce_console(trial: &Trial) -> Result<()> {
    say(format_args!("Console:  {}", console_url(trial)?))?;
    say(format_args!("Name:     {NAME}"))?;
    say(format_args!("Password: {}", fs::read_to_string(trial.passphrase(NAME))?))?;
    say(format_args!("Code:     {}    (it works once, within a minute)", next_code(trial)?))
}
