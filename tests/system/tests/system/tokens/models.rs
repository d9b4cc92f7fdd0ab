//! What sets one model or firmware apart from another.

use std::fs;
use std::path::Path;

use strongroom_common::FailureKind;
use strongroom_keys::Signer;
use strongroom_system_tests::{FAILED, Mishap, Model, Run, Tokens, UNAVAILABLE};
use strongroom_test_assertions::assert_refused;

use super::{ceremony, check_secrets, is_run_again, list, own_token, run_again};

const LONG_PIN: &str = "24681357";

fn tokens_of(models: &[Model]) -> Option<Tokens> {
    let tokens = Tokens::start(models.len())?;
    models.iter().enumerate().for_each(|(index, model)| tokens.pass_for(index, *model));
    Some(tokens)
}

#[test]
fn a_fips_token_is_set_up_with_long_secrets_wherever_it_was_pulled() {
    if is_run_again() {
        return check_secrets(LONG_PIN);
    }
    // The PIN, the PUK, an interim management key, the lasting one in four steps, and the first slot's claim.
    let Some(tokens) = tokens_of(&[Model::Fips; 9]) else { return };
    tokens.set_up(0, "").fails(FAILED, "is a FIPS model, whose PIN has 8 characters");
    fs::write(tokens.pin_file(), "77777777").unwrap();
    tokens.set_up(0, "").fails(FAILED, "refused the new PIN");
    fs::write(tokens.pin_file(), LONG_PIN).unwrap();
    for writes in 0..9 {
        let index = usize::from(writes);
        if writes > 0 {
            tokens.cause(index, Mishap::PulledAfterWrites(writes));
            tokens.set_up(index, "").fails(UNAVAILABLE, "was pulled out");
            tokens.insert(index);
        }
        tokens.set_up(index, "").succeeds();
        run_again(&tokens, index, Path::new("/"));
    }
}

#[test]
fn a_bio_token_is_asked_for_no_puk_and_nobody_is_sent_to_one() {
    if let Some(token) = own_token() {
        let failure = token.sign(b"").unwrap_err().to_string();
        assert!(!failure.contains("unblock-pin") && !failure.contains("keys are safe"), "{failure}");
        if !failure.contains("left before") {
            assert_refused(token.sign(b""), FailureKind::Denied, "has no PUK");
            fs::write("blocked", "").unwrap();
        }
        return;
    }
    let Some(tokens) = tokens_of(&[Model::Bio]) else { return };
    let mut set_up = ceremony(&tokens, &format!("token setup --yes --serial {}", tokens.serial(0)));
    let printed = set_up.env("STRONGROOM_PASSPHRASE_FILE", tokens.pin_file()).outcome().succeeds();
    assert!(printed.contains("has no PUK") && printed.contains("FIDO"), "{printed}");
    assert!(printed.contains("is set up.") && !printed.contains("Write the PUK down"), "{printed}");

    fs::write(tokens.pin_file(), "999999").unwrap();
    (0..3).for_each(|_| run_again(&tokens, 0, tokens.pin_file().parent().unwrap()));
    assert!(list(&tokens).contains("PIN blocked") && tokens.pin_file().with_file_name("blocked").exists());
}

#[test]
fn firmware_whose_signing_keys_can_be_copied_gets_a_warning() {
    // The last two have the same version, which is mended only in the first of them.
    let cases = [
        (Model::Firmware52, true),
        (Model::Firmware54, true),
        (Model::Firmware57, false),
        (Model::Bio, true),
    ];
    let Some(tokens) = tokens_of(&cases.map(|(model, _)| model)) else { return };
    let listed = ceremony(&tokens, "token list").outcome().stderr;
    for (index, (_, is_affected)) in cases.into_iter().enumerate() {
        let set_up = tokens.set_up(index, "");
        assert_eq!(set_up.stderr.contains("YSA-2024-03"), is_affected, "{index}: {}", set_up.stderr);
        set_up.succeeds();
        assert_eq!(listed.contains(&tokens.serial(index).to_string()), is_affected, "{listed}");
    }
}

#[test]
fn set_up_restores_the_mark_by_which_yubico_s_tools_find_the_management_key() {
    if is_run_again() {
        return check_secrets(Tokens::PIN);
    }
    let Some(tokens) = tokens_of(&[Model::Firmware57; 3]) else { return };
    // Just before the mark is written.
    tokens.cause(0, Mishap::PulledAfterWrites(4));
    tokens.set_up(0, "").fails(UNAVAILABLE, "was pulled out");
    tokens.insert(0);
    tokens.cause(1, Mishap::MissedTouch);
    tokens.set_up(1, "").fails(UNAVAILABLE, "was not touched in time");
    tokens.set_up(2, "").succeeds();
    (1..3).for_each(|index| tokens.cause(index, Mishap::Unmarked));
    let unasked = ceremony(&tokens, &format!("token setup --serial {}", tokens.serial(2))).outcome();
    assert!(unasked.stdout.contains("set up already; nothing was changed"), "{}", unasked.stdout);
    for index in 0..3 {
        tokens.set_up(index, "").succeeds();
        run_again(&tokens, index, Path::new("/"));
    }
    unasked.fails(0, "pass --yes");
}
