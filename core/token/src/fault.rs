//! What to tell someone whose token has failed. None of it is `Integrity`, which would blame their data.

use std::fmt::Display;

use strongroom_common::{Failure, FailureKind, Reason};
use yubikey::Error;

/// Explains `error`. `token` is the subject of the sentence, as in "YubiKey 123".
pub(crate) fn explain(token: impl Display, error: Error) -> Failure {
    use pcsc::Error as Pcsc;

    match error {
        Error::PcscError { inner: Some(Pcsc::NoService | Pcsc::ServiceStopped) } => Reason::PcscdAbsent.because(
            "pcscd, the service that talks to YubiKeys, is not running; install the package pcscd, run \
             `sudo systemctl start pcscd.socket`, and try again",
        ),
        Error::PcscError { inner: Some(Pcsc::SecurityViolation) } => FailureKind::Denied.because(
            "pcscd refused you, as polkit has it do for anyone who is logged in remotely; work at the machine's \
             own screen, or have root add you to the group strongroom-token, which the packages allow \
             org.debian.pcsc-lite.access_pcsc and access_card",
        ),
        Error::PcscError { inner: Some(Pcsc::SharingViolation) } => Reason::TokenBusy.because(format!(
            "{token} is held by another program, most often gpg; run `gpgconf --kill scdaemon`, and try again"
        )),
        Error::PcscError {
            inner:
                Some(
                    Pcsc::RemovedCard
                    | Pcsc::NoSmartcard
                    | Pcsc::ReaderUnavailable
                    | Pcsc::UnknownReader
                    | Pcsc::NotTransacted,
                ),
        } => pulled(token),
        Error::PcscError { inner: Some(Pcsc::ResetCard) } => FailureKind::Unavailable
            .because(format!("another program reset {token} in mid-step; close it, and run the same command again")),
        Error::WrongPin { tries: 0 } | Error::PinLocked => Reason::PinBlocked.because(format!(
            "the PIN of {token} is blocked after too many wrong tries; its keys are safe: set a new PIN with its \
             PUK, by `ykman piv access unblock-pin`"
        )),
        Error::WrongPin { tries } => Reason::WrongPin.because(format!(
            "wrong PIN for {token}; {} left before it is blocked",
            if tries == 1 { "1 try is".to_owned() } else { format!("{tries} tries are") }
        )),
        other => FailureKind::Failed
            .because(format!("{token} failed ({other}); unplug it, plug it in, and run the same command again")),
    }
}

pub(crate) fn blocked_for_good(token: impl Display) -> Failure {
    Reason::PinBlocked.because(format!(
        "the PIN of {token} is blocked after too many wrong tries, and a YubiKey Bio has no PUK to unblock it; \
         treat the YubiKey as lost"
    ))
}

pub(crate) fn pulled(token: impl Display) -> Failure {
    Reason::TokenPulled.because(format!("{token} was pulled out; plug it in, and run the same command again"))
}

pub(crate) fn missed_touch(token: impl Display) -> Failure {
    Reason::TokenUntouched.because(format!(
        "{token} was not touched in time; nothing is wrong with it: run the same command again, and touch its \
         metal contact when it blinks"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The system tests cannot show this one, since their pcscd has no polkit to ask.
    #[test]
    fn a_refusal_by_polkit_names_the_actions_to_allow() {
        let failure = explain("YubiKey 1", pcsc::Error::SecurityViolation.into());
        assert_eq!(failure.kind(), FailureKind::Denied);
        assert!(failure.to_string().contains("org.debian.pcsc-lite.access_pcsc"));
    }
}
