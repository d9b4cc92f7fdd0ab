//! `recovery`: loses a key, and plays the whole ceremony with the real programs.

use strongroom_common::{AccountName, FailureKind, Result, Timestamp};
use strongroom_local::files;
use strongroom_terminal::process::say;

use crate::folder::Trial;
use crate::founding::{QUICK, SITE_SIGNS};
use crate::lifecycle;
use crate::programs::{Said, run_line, said_by};

const DESIGNATED: &str = "escrow-a1";
const QUORUMS: [&str; 6] = ["escrow-a1", "escrow-a2", "escrow-b1", "escrow-b3", "escrow-c2", "escrow-c3"];

pub(crate) fn play(trial: &Trial, account: &AccountName) -> Result<()> {
    trial.check_account(account)?;
    let (_lock, user) = (trial.lock()?, account.as_str());
    lifecycle::start_daemons(trial)?;
    // First, since losing a key that is not in escrow would be for good.
    let listed = said_by(
        trial,
        "superadmin",
        &format!("strongroom-admin escrow list --csv --columns state --where name={user}"),
        &[],
    )?
    .output;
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
        let Said { output, notes } = said_by(trial, who, &line, more)?;
        let said = notes + &output;
        said.lines().try_for_each(|line| say(format_args!("    {line}"))).map(|()| said)
    };

    scene(&format!("1. {user} loses their key: the vault is unmounted, and the identity file deleted."))?;
    run_line(trial, user, "strongroom unmount --all --force")?;
    run_line(trial, user, "strongroom logout")?;
    files::remove(&trial.home(user).join("identity.age"))?;

    scene(&format!("2. {user} makes a new identity, and reads its words to everyone who takes part."))?;
    let started = act(user, format!("strongroom recover start {QUICK}"), &[])?;
    let words = ["--words", found("the words", started.lines().find_map(|line| line.strip_prefix("  ")))?];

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
    let order = found(
        "the order's id",
        requested.split("The order, ").nth(1).and_then(|rest| rest.split(',').next()),
    )?;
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

fn found<'a>(what: &str, text: Option<&'a str>) -> Result<&'a str> {
    text.ok_or_else(|| FailureKind::Failed.because(format!("that command did not print {what}")))
}
