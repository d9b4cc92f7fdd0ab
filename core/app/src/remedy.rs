//! Failures in an app's words: with no command to type, and with what to do next.

use maud::Markup;
use strongroom_common::{Failure, FailureKind, Reason};
use strongroom_pages::widgets;

fn remedy(failure: &Failure) -> Option<&'static str> {
    Some(match failure.reason() {
        Reason::AccountInactive => "Tell an administrator your twelve words, so that they can activate it",
        Reason::KeyShutOut => "Finish your recovery or, if there is none, ask a super-admin",
        Reason::AccountDeactivated => "Ask an administrator",
        Reason::SecondFactorMissing => "Set up a second factor in the researchers' app, under Account",
        Reason::PermissionMissing | Reason::RoleTooLow | Reason::OutOfReach => {
            "Ask an administrator who may do this"
        }
        Reason::ComputeUsedUp => "Stop another VM, or ask your team's administrator for more",
        Reason::NotInProject | Reason::CertificationMissing => "Ask the project's manager",
        Reason::ServiceUnreachable => {
            "Check your network or VPN, and try again. If that does not help, tell the site's operator"
        }
        Reason::PcscdAbsent => {
            "Ask whoever looks after this computer to install pcscd, through which YubiKeys are reached"
        }
        Reason::TokenBusy => "Close the other program, or plug the YubiKey in again",
        Reason::ColleagueKeyChanged => "Their entry is under Account, Colleagues",
        Reason::RolledBack => {
            "Ask the site's operator whether a backup was restored. The vault's settings can then accept that"
        }
        _ if failure.kind() == FailureKind::OverQuota => {
            "Delete files or earlier versions, or ask your team's administrator for more room"
        }
        _ => return None,
    })
}

/// Leaves out the clauses of a library's message that name a command or an option.
pub fn without_commands(message: &str) -> String {
    const SIGNS: [&str; 5] = ["`strongroom", "`sudo", "`gpgconf", " --", "STRONGROOM_"];
    let is_command =
        |clause: &str| clause.starts_with("--") || SIGNS.iter().any(|sign| clause.contains(sign));
    let message = message.replace("run the same command again", "try again");
    let clauses = message.split_inclusive("; ").flat_map(|part| part.split_inclusive(". "));
    match clauses.filter(|clause| !is_command(clause)).collect::<String>() {
        rest if rest.is_empty() => message,
        rest => rest.trim_end_matches([';', ' ']).to_owned(),
    }
}

/// For a message about the past, whose advice may no longer hold.
pub fn first_sentence(message: &str) -> String {
    without_commands(message.split_once(". ").map_or(message, |(first, _)| first))
}

/// The same failure, as an app says it.
pub fn plain(failure: &Failure) -> Failure {
    let cause = match failure.reason() {
        Reason::WrongPassphrase => "wrong passphrase".to_owned(),
        Reason::ServiceUnreachable => {
            let said = failure.to_string();
            said.split_once(" does not answer at ")
                .map_or(without_commands(&said), |(who, _)| format!("{who} does not answer"))
        }
        Reason::NotYourVault => {
            "you cannot open that vault. If it is a group or a shared copy, ask its owner".to_owned()
        }
        _ => without_commands(&failure.to_string()),
    };
    match remedy(failure).filter(|remedy| !cause.ends_with(remedy)) {
        Some(remedy) => failure.with_message(format!("{}. {remedy}", cause.trim_end_matches('.'))),
        None => failure.with_message(cause),
    }
}

/// Shows [`plain`].
pub fn problem(failure: &Failure) -> Markup {
    widgets::problem(&plain(failure))
}

/// What to show while a token is awaited.
pub(crate) fn token_wanted(absent: &Failure) -> String {
    let message = absent.to_string();
    let named = message.split_once(" is not plugged in").and_then(|(before, _)| before.rsplit(' ').next());
    named.map_or("Plug in your YubiKey.".to_owned(), |serial| format!("Plug in YubiKey {serial}."))
}

#[test]
fn no_advice_to_type_a_command_is_left() {
    for (said, shown) in [
        (Reason::DestinationExists.because("a exists; pass --to with a new name, or --replace"), "a exists"),
        (
            Reason::NotInProject.because("no. See `strongroom status`; it is closed"),
            "no. it is closed. Ask the project's manager",
        ),
        (Reason::DestinationExists.because("a exists; --replace takes its place"), "a exists"),
        (Reason::DestinationExists.because("a is busy; run the same command again"), "a is busy; try again"),
        (
            Reason::WrongPassphrase.because("cannot unlock /home/ada/identity.age: wrong passphrase"),
            "wrong passphrase",
        ),
    ] {
        assert_eq!(plain(&said).to_string(), shown);
    }
}
