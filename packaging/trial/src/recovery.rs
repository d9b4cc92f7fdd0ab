//! `recovery`: loses a key, and plays the whole ceremony with the real programs.

use std::process::Stdio;

use strongroom_common::process::say;
use strongroom_common::{AccountName, Context, FailureKind, Result, Timestamp, files};

use crate::folder::Trial;
use crate::founding::{QUICK, SITE_SIGNS};
use crate::lifecycle;
use crate::programs::{as_account, kind_of_exit};

const DESIGNATED: &str = "escrow-a1";
const QUORUMS: [&str; 6] = ["escrow-a1", "escrow-a2", "escrow-b1", "escrow-b3", "escrow-c2", "escrow-c3"];

pub(crate) fn play(trial: &Trial, account: &AccountName) -> Result<()> {
    trial.check_account(account)?;
    let (_lock, user) = (trial.lock()?, account.as_str());
    lifecycle::start_daemons(trial)?;
    // First, since losing a key that is not in escrow would be for good.
    let listed = output(
        trial,
        "superadmin",
        &format!("strongroom-admin escrow list --csv --columns state --where name={user}"),
        &[],
    )?;
    if listed.lines().count() < 2 || listed.contains("in-recovery") {
        return Err(FailureKind::Usage.because(format!(
            "{user}'s key is not in escrow, or is being recovered already; nothing was changed"
        )));
    }
    let papers = format!("ceremony/recovery-{user}-{}", Timestamp::now().micros());
    let act = |who, line: String, more: &[&str]| {
        say(format_args!(
            "[{who}] $ {line} {}",
            more.iter()
                .map(|word| if word.contains(' ') { format!("'{word}'") } else { (*word).to_owned() })
                .collect::<Vec<_>>()
                .join(" ")
        ))?;
        let said = output(trial, who, &line, more)?;
        said.lines().try_for_each(|line| say(format_args!("    {line}"))).map(|()| said)
    };

    scene(&format!("1. {user} loses their key: the vault is unmounted, and the identity file deleted."))?;
    output(trial, user, "strongroom unmount --all --force", &[])
        .and_then(|_| output(trial, user, "strongroom logout", &[]))?;
    files::remove(&trial.home(user).join("identity.age"))?;

    scene(&format!("2. {user} makes a new identity, and reads its words to everyone who takes part."))?;
    let started = act(user, format!("strongroom recover start {QUICK}"), &[])?;
    let words = ["--words", started.lines().find_map(|line| line.strip_prefix("  ")).unwrap_or_default()];

    scene(
        "3. A super-admin requests an order, the site-key admin signs it offline, and the super-admin executes it.",
    )?;
    let request =
        format!("--to home/{user}/receiving-key.json --designated {DESIGNATED} --out {papers}.request");
    let requested = act(
        "superadmin",
        format!("strongroom-admin order request recovery {user} {request}"),
        &["--reason", "a rehearsal in the trial"],
    )?;
    let order =
        requested.split("The order, ").nth(1).and_then(|rest| rest.split(',').next()).unwrap_or_default();
    act(
        "sitekey",
        format!("strongroom-ceremony site sign {papers}.request {SITE_SIGNS} --out {papers}.order"),
        &words,
    )?;
    act("superadmin", format!("strongroom-admin order execute {papers}.order"), &[])?;

    scene("4. Two of each group check the order and the words, and release their shares.")?;
    QUORUMS.iter().try_for_each(|member| {
        act(member, format!("strongroom-ceremony escrow release {order:.8}"), &words).map(drop)
    })?;

    scene(&format!("5. {DESIGNATED} rebuilds the key, and seals it to the new identity."))?;
    act(DESIGNATED, format!("strongroom-ceremony escrow finish {order:.8} --yes"), &[])?;

    scene(&format!("6. {user} takes over their account and their vaults, and is escrowed anew."))?;
    act(user, "strongroom recover finish".to_owned(), &[])?;
    act("superadmin", format!("strongroom-ceremony transcript {order:.8} --out {papers}.txt"), &[])?;
    lifecycle::mount(trial, user, false)?;
    scene(&format!(
        "{user}'s vault is mounted on {}, with everything that was in it.",
        trial.mount_point(user).display()
    ))
}

fn scene(text: &str) -> Result<()> {
    say("").and_then(|()| say(text))
}

/// What a command said, on either stream.
fn output(trial: &Trial, account: &str, line: &str, more: &[&str]) -> Result<String> {
    let mut words = line.split_whitespace().chain(more.iter().copied());
    let mut command = as_account(trial, account, words.next().unwrap_or_default())?;
    let ended = command
        .args(words)
        .current_dir(trial.root())
        .stdin(Stdio::null())
        .output()
        .context(|| format!("cannot run {line}"))?;
    let [said, noted] = [&ended.stdout, &ended.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    match ended.status.success() {
        true => Ok(if line.contains("--csv") { said.into_owned() } else { format!("{noted}{said}") }),
        false => Err(kind_of_exit(ended.status.code()).because(noted.trim())),
    }
}
