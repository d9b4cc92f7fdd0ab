//! YubiKeys, played by virtual tokens: set-up, faults, age-plugin-yubikey, and identities locked to one.

mod models;

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::{env, thread};

use strongroom_common::{FailureKind, SiteId};
use strongroom_keys::{DecryptionKey, Keyholder, Signed, Signer, Statement};
use strongroom_system_tests::{
    DENIED, FAILED, INTEGRITY, Mishap, Model, Outcome, Run, Suite, Tokens, Trial, UNAVAILABLE, USAGE,
    assert_holds, machine_has, needs, program, rescue_script, save,
};
use strongroom_terminal::passphrase::PassphraseSource;
use strongroom_test_assertions::assert_refused;
use strongroom_token::HardwareToken;

const SIGNING_SLOT: u8 = 0x94;
const DECRYPTION_SLOT: u8 = 0x95;
const IDENTITY: &str = "home/researcher1/identity.age";
/// Set for a test that has been started again by [`run_again`].
const SERIAL_VARIABLE: &str = "STRONGROOM_TEST_SERIAL";

#[derive(serde::Serialize, serde::Deserialize)]
struct Note {
    round: u8,
}

impl Statement for Note {
    const KIND: &'static str = "test-note";
    const VERSION: u32 = 1;
}

fn ceremony(tokens: &Tokens, line: &str) -> Command {
    let mut ceremony = program("strongroom-ceremony");
    tokens.reach(&mut ceremony).args(line.split(' ')).env_remove("STRONGROOM_PASSPHRASE_FILE");
    ceremony
}

fn list(tokens: &Tokens) -> String {
    ceremony(tokens, "token list").outcome().succeeds()
}

/// Runs `line` in a shell on a terminal, at which `text` is typed.
fn at_terminal(tokens: &Tokens, line: &str, text: &str) -> Command {
    let keys = tokens.pin_file().with_file_name("typed");
    fs::write(&keys, text).unwrap();
    let mut shell = Command::new("sh");
    shell.args(["-c", r#"script -qec "$0" /dev/null <"$1""#, line]).arg(keys);
    tokens.reach(&mut shell).env("SHELL", "/bin/sh").env_remove("STRONGROOM_PASSPHRASE_FILE");
    shell
}

/// The value after `label` in what set-up printed.
fn field<'a>(printed: &'a str, label: &str) -> &'a str {
    printed.lines().find_map(|line| line.trim().strip_prefix(label)).unwrap().trim()
}

/// Runs the calling test in a process that reaches `tokens`, since PC/SC reads its socket's name only once.
fn run_again(tokens: &Tokens, index: usize, folder: &Path) {
    let mut test = Command::new(env::current_exe().unwrap());
    test.args(["--exact", thread::current().name().unwrap()]).current_dir(folder);
    test.env(SERIAL_VARIABLE, tokens.serial(index).to_string());
    assert!(tokens.reach(&mut test).outcome().succeeds().contains("1 passed"));
}

fn is_run_again() -> bool {
    env::var_os(SERIAL_VARIABLE).is_some()
}

/// In a test that is [`run_again`]: the token, with its PIN in the file `pin`.
fn own_token() -> Option<HardwareToken> {
    let serial = env::var(SERIAL_VARIABLE).ok()?.parse().unwrap();
    Some(HardwareToken::open(serial, PassphraseSource::new(Some("pin".into())).dialogue()).unwrap())
}

/// A trial whose researcher1 has locked their identity to the first of two tokens. Their passphrase file holds the PIN.
fn locked_trial(tools: &[&str]) -> Option<(Trial, Tokens)> {
    let tokens = machine_has(tools).then(|| Tokens::start(2))??;
    let mut trial = Trial::founded();
    trial.attach(&tokens);
    trial.up();
    tokens.set_up(0, "").succeeds();
    let locking = lock(&trial, &tokens, 0, Tokens::PIN);
    assert!(locking.stderr.contains("is lost, broken or reset, so are your identity"), "{}", locking.stderr);
    locking.succeeds();
    fs::write(trial.path("home/researcher1/passphrase"), Tokens::PIN).unwrap();
    Some((trial, tokens))
}

fn lock(trial: &Trial, tokens: &Tokens, index: usize, pin: &str) -> Outcome {
    let line = format!("strongroom passphrase --token {} --new-passphrase-file -", tokens.serial(index));
    trial.command("researcher1", &line).given(pin)
}

fn log_in(trial: &Trial, pin: &str) -> Outcome {
    trial.command("researcher1", "strongroom login --passphrase-file -").given(pin)
}

#[test]
fn set_up_gives_each_of_eleven_tokens_its_own_keys_and_changes_nothing_the_second_time() {
    let Some(tokens) = Tokens::start(11) else { return };
    (0..11).step_by(2).for_each(|index| tokens.pass_for(index, Model::Firmware54));
    assert_eq!(list(&tokens).matches("PIN tries left: 3  not set up").count(), 11);
    let printed = Vec::from_iter((0..11).map(|index| tokens.set_up(index, "").succeeds()));
    let listed = list(&tokens);
    for (index, printed) in printed.iter().enumerate() {
        assert!(printed.starts_with("About to set up") && printed.contains("Next, "), "{printed}");
        assert!(!printed.contains(Tokens::PIN) && !printed.contains(Tokens::PUK));
        assert_eq!(printed.contains("each tried once"), index % 2 == 1);
        let fingerprint = field(printed, "Fingerprint:");
        assert_eq!(listed.matches(fingerprint).count(), 1, "{listed}");
        assert!(
            listed
                .lines()
                .nth(index)
                .unwrap()
                .ends_with(&format!("left: 3  set up, fingerprint {fingerprint}"))
        );
    }
    assert!(tokens.set_up(0, "--overwrite").succeeds().contains("set up already"));
    assert_eq!(list(&tokens), listed);
}

#[test]
fn set_up_at_a_terminal_asks_once_and_has_new_secrets_typed_twice() {
    needs!("script");
    let Some(tokens) = Tokens::start(1) else { return };
    let line = format!("token setup --serial {}", tokens.serial(0));
    ceremony(&tokens, &line).outcome().fails(USAGE, "pass --yes");
    let line = format!("'{}' {line}", program("strongroom-ceremony").get_program().display());
    for (keys, cause) in [
        ("no\n", "nothing was changed"),
        ("yes\n12345\n", "6 to 8 characters"),
        ("yes\n123456\n", "everyone knows that PIN"),
        ("yes\n246810\n246811\n", "the two PINs differ"),
        ("yes\n246810\n246810\n12345678\n", "everyone knows that PUK"),
        ("yes\n246810\n246810\n246810\n246810\n", "the two must differ"),
    ] {
        let refused = at_terminal(&tokens, &line, keys).outcome();
        assert!(
            refused.code == Some(FAILED) && refused.stdout.contains(cause),
            "{cause}: {}",
            refused.stdout
        );
    }
    assert!(list(&tokens).contains("left: 3  not set up"));
    let printed =
        at_terminal(&tokens, &line, "yes\n975310\n975310\n86428642\n86428642\n").outcome().succeeds();
    assert!(printed.contains("New PIN") && printed.contains("New PUK") && printed.contains("is set up."));
}

#[test]
fn set_up_goes_on_wherever_the_token_was_pulled() {
    // The PIN, the management key in four steps, the PUK, and three for each key. Old firmware's PUK is tried first.
    for (has_metadata, writes) in [(true, 12), (false, 13)] {
        let Some(tokens) = Tokens::start(usize::from(writes) + 1) else { return };
        for (index, cut) in (1..=writes + 1).enumerate() {
            if has_metadata {
                tokens.pass_for(index, Model::Firmware54);
            }
            tokens.cause(index, Mishap::PulledAfterWrites(cut));
            if cut <= writes {
                tokens.set_up(index, "").fails(UNAVAILABLE, "was pulled out");
                tokens.insert(index);
            }
            tokens.set_up(index, "").succeeds();
        }
        assert_eq!(list(&tokens).matches("left: 3  set up,").count(), usize::from(writes) + 1);
    }
}

/// In a test that is [`run_again`]: checks that the token's secrets are its own, and that Yubico's tools can find the last.
fn check_secrets(pin: &str) {
    use yubikey::{Error, MgmKey, YubiKey};

    let mut yubikey = YubiKey::open_by_serial(env::var(SERIAL_VARIABLE).unwrap().parse().unwrap()).unwrap();
    assert_eq!(yubikey.verify_pin(b"123456"), Err(Error::WrongPin { tries: 2 }));
    assert!(matches!(yubikey.unblock_pin(b"12345678", b"111111"), Err(Error::WrongPin { .. })));
    assert_eq!(
        yubikey.authenticate(&MgmKey::get_default(&yubikey).unwrap()),
        Err(Error::AuthenticationError)
    );
    assert_eq!(MgmKey::get_protected(&mut yubikey).err(), Some(Error::GenericError));
    yubikey.verify_pin(pin.as_bytes()).unwrap();
    let protected = MgmKey::get_protected(&mut yubikey).unwrap();
    assert!(!protected.as_ref().starts_with(b"Strongroom"), "the interim key has stayed");
    yubikey.authenticate(&protected).unwrap();
    // The crate's `config` would say that it is marked whenever the key is there.
    assert_eq!(yubikey.fetch_object(0x5f_ff00).map(|marks| marks.to_vec()), Ok(vec![0x80, 3, 0x81, 1, 2]));
    yubikey.unblock_pin(Tokens::PUK.as_bytes(), b"97531975").unwrap();
}

#[test]
fn set_up_leaves_no_factory_secret() {
    if is_run_again() {
        return check_secrets(Tokens::PIN);
    }
    let Some(tokens) = Tokens::start(4) else { return };
    tokens.pass_for(0, Model::Firmware54);
    tokens.pass_for(1, Model::Firmware54);
    // These two are pulled as their management keys change.
    for (index, writes) in [(1, 3), (2, 4)] {
        tokens.cause(index, Mishap::PulledAfterWrites(writes));
        tokens.set_up(index, "").fails(UNAVAILABLE, "was pulled out");
        tokens.insert(index);
    }
    for index in 0..4 {
        tokens.set_up(index, "").succeeds();
        run_again(&tokens, index, Path::new("/"));
    }
}

#[test]
fn a_used_slot_is_overwritten_only_when_asked_and_the_other_key_stays() {
    let Some(tokens) = Tokens::start(1) else { return };
    tokens.pass_for(0, Model::Firmware54);
    let first = tokens.set_up(0, "").succeeds();
    let mut signing_key = field(&first, "Signing key:").to_owned();
    for mishap in [Mishap::TruncatedCertificate(SIGNING_SLOT), Mishap::DeletedCertificate(SIGNING_SLOT)] {
        tokens.cause(0, mishap);
        tokens.set_up(0, "").fails(FAILED, "slot 94, which is in use; nothing was changed");
        assert!(list(&tokens).contains("holds something else"));
        let again = tokens.set_up(0, "--overwrite").succeeds();
        assert!(again.contains("slot 94, DESTROYING") && !again.contains("slot 95"), "{again}");
        assert_eq!(field(&again, "Recipient:"), field(&first, "Recipient:"));
        assert_ne!(field(&again, "Signing key:"), signing_key);
        signing_key = field(&again, "Signing key:").to_owned();
    }
}

#[test]
fn a_token_that_cannot_be_reached_or_is_not_touched_gets_its_own_advice() {
    let Some(tokens) = Tokens::start(2) else { return };
    let without_pcscd =
        ceremony(&tokens, "token list").env("PCSCLITE_CSOCK_NAME", "/dev/null/none").outcome();
    without_pcscd.fails(UNAVAILABLE, "systemctl start pcscd");

    tokens.pull(0);
    tokens.set_up(0, "").fails(FAILED, &format!("is not plugged in (these are: {})", tokens.serial(1)));
    tokens.insert(0);

    tokens.cause(0, Mishap::Held);
    tokens.set_up(0, "").fails(UNAVAILABLE, "gpgconf --kill scdaemon");
    ceremony(&tokens, "token list").outcome().fails(UNAVAILABLE, "gpgconf --kill scdaemon");
    tokens.set_up(1, "").succeeds();
    tokens.release(0);

    tokens.cause(0, Mishap::MissedTouch);
    tokens.set_up(0, "").fails(UNAVAILABLE, "was not touched in time");
    assert!(list(&tokens).contains("set-up unfinished"));
    tokens.set_up(0, "").succeeds();
}

#[test]
fn one_pin_serves_a_sitting_even_if_the_token_forgets_it() {
    if let Some(token) = own_token() {
        assert!(token.attestation().unwrap().is_none());
        fs::write("pin", Tokens::PIN).unwrap();
        let keys = token.public_identity();
        for round in 0..100 {
            let (site, file) = (SiteId::generate(), keys.recipient.encrypt(&[round]).unwrap());
            Signed::sign(&Note { round }, site, &token).unwrap().verify(site, &keys.signing_key).unwrap();
            assert_eq!(*token.decrypt(&file).unwrap(), [round]);
            fs::write("pin", "not asked again").unwrap();
        }
        assert_refused(
            token.decrypt(&DecryptionKey::generate().recipient().encrypt(b"").unwrap()),
            FailureKind::Integrity,
            "another key",
        );
        return;
    }
    let Some(tokens) = Tokens::start(1) else { return };
    tokens.set_up(0, "").succeeds();
    tokens.cause(0, Mishap::ForgottenPin);
    run_again(&tokens, 0, tempfile::tempdir().unwrap().path());
    assert!(list(&tokens).contains("PIN tries left: 3"), "the token was left unlocked");
}

#[test]
fn a_wrong_pin_costs_one_try_however_often_the_caller_goes_on() {
    if let Some(token) = own_token() {
        fs::write("pin", "999999").unwrap();
        let file = token.public_identity().recipient.encrypt(b"").unwrap();
        for _ in 0..3 {
            assert_refused(token.sign(b""), FailureKind::Denied, "2 tries are left");
            assert_refused(token.decrypt(&file), FailureKind::Denied, "2 tries are left");
        }
        return;
    }
    let Some(tokens) = Tokens::start(1) else { return };
    tokens.set_up(0, "").succeeds();
    run_again(&tokens, 0, tempfile::tempdir().unwrap().path());
    assert!(list(&tokens).contains("PIN tries left: 2"));
}

#[test]
fn a_key_replaced_under_its_certificate_is_blamed_on_the_token() {
    if let Some(token) = own_token() {
        let file = token.public_identity().recipient.encrypt(b"").unwrap();
        assert_refused(token.sign(b""), FailureKind::Failed, "another program has replaced it");
        return assert_refused(token.decrypt(&file), FailureKind::Failed, "another program has replaced it");
    }
    let Some(tokens) = Tokens::start(1) else { return };
    tokens.set_up(0, "").succeeds();
    tokens.cause(0, Mishap::ReplacedKey(SIGNING_SLOT));
    tokens.cause(0, Mishap::ReplacedKey(DECRYPTION_SLOT));
    run_again(&tokens, 0, tokens.pin_file().parent().unwrap());
}

#[test]
fn age_plugin_yubikey_and_strongroom_open_each_others_files() {
    if let Some(token) = own_token() {
        return assert_eq!(*token.decrypt(&fs::read("theirs.age").unwrap()).unwrap(), b"from the plugin");
    }
    let Some(plugin) = Suite::AGE_PLUGIN_YUBIKEY.installed() else { return };
    let Some((trial, tokens)) = locked_trial(&["age", "python3", "script"]) else { return };
    save(&trial.vault().join("notes"), b"first result").unwrap();
    trial.down();
    let path = format!("{}:{}", plugin.parent().unwrap().display(), env::var("PATH").unwrap());
    let run = |line: &str, keys| {
        at_terminal(&tokens, line, keys).env("PATH", &path).current_dir(trial.root()).outcome().succeeds()
    };

    run(&format!("age-plugin-yubikey --identity --serial {} --slot 20 >stub", tokens.serial(0)), "");
    let recipient = field(&tokens.set_up(0, "").succeeds(), "Recipient:").to_owned();
    assert!(trial.read("stub").contains(&recipient));

    run(&format!("printf 'from the plugin' | age --recipient {recipient} -o theirs.age"), "");
    fs::write(trial.path("pin"), Tokens::PIN).unwrap();
    run_again(&tokens, 0, trial.root());

    run(&format!("age --decrypt --identity stub -o identity {IDENTITY}"), &format!("{}\n", Tokens::PIN));
    Command::new(rescue_script())
        .args(["store", "identity", "out"])
        .current_dir(trial.root())
        .outcome()
        .succeeds();
    assert_holds(&trial.path("out/notes"), b"first result");
}

#[test]
fn an_identity_locked_to_a_token_mounts_with_it_and_can_go_back_to_a_passphrase() {
    let Some((trial, tokens)) = locked_trial(&[]) else { return };
    save(&trial.vault().join("notes"), b"first result").unwrap();
    trial.unmount("").succeeds();
    tokens.pull(0);
    trial
        .mount("researcher1", "home", &trial.vault())
        .fails(FAILED, &format!("YubiKey {} is not plugged in", tokens.serial(0)));
    let doctor = || trial.command("researcher1", "strongroom doctor");
    let pulled = doctor().outcome();
    assert!(pulled.stdout.contains("Plug it in."), "{}", pulled.stdout);
    pulled.fails(FAILED, "these checks failed: pcscd");
    tokens.insert(0);
    doctor().outcome().succeeds();
    doctor()
        .env("PCSCLITE_CSOCK_NAME", "/dev/null/none")
        .outcome()
        .fails(FAILED, "these checks failed: pcscd");
    trial.mount("researcher1", "home", &trial.vault()).succeeds();
    tokens.pull(0);
    assert_holds(&trial.vault().join("notes"), b"first result");
    trial.unmount("").succeeds();
    tokens.insert(0);
    trial.await_record("--actor researcher1 --action client.passphrase");

    let before = fs::read(trial.path(IDENTITY)).unwrap();
    lock(&trial, &tokens, 1, Tokens::PIN).fails(FAILED, "run `strongroom-ceremony token setup");
    tokens.set_up(1, "").succeeds();
    lock(&trial, &tokens, 1, "999999").fails(DENIED, "the identity was left as it was");
    assert_holds(&trial.path(IDENTITY), &before);

    let passphrase = "0123456789abcdef0123456789abcdef";
    let mut back =
        trial.command("researcher1", "strongroom passphrase --new-passphrase-file - --work-factor 10");
    back.given(passphrase).succeeds();
    tokens.pull(0);
    fs::write(trial.path("home/researcher1/passphrase"), passphrase).unwrap();
    trial.mount("researcher1", "home", &trial.vault()).succeeds();
    assert_holds(&trial.vault().join("notes"), b"first result");
}

#[test]
fn each_fault_at_login_gets_its_own_advice_and_only_damage_is_blamed_on_the_file() {
    let Some((trial, tokens)) = locked_trial(&[]) else { return };
    let one_time_password = format!("24cccccc{}", "bdefghijklnrtuvc".repeat(2));
    log_in(&trial, &one_time_password).fails(FAILED, "touched too early");
    log_in(&trial, "a passphrase, not a PIN").fails(FAILED, "6 to 8 characters");
    log_in(&trial, "999999").fails(DENIED, "2 tries are left");

    tokens.cause(0, Mishap::MissedTouch);
    let untouched = log_in(&trial, Tokens::PIN);
    assert_eq!(untouched.stderr.matches("Touch YubiKey").count(), 1);
    untouched.fails(UNAVAILABLE, "was not touched in time");
    tokens.cause(0, Mishap::PulledAtUse);
    log_in(&trial, Tokens::PIN).fails(UNAVAILABLE, "was pulled out");
    tokens.insert(0);
    log_in(&trial, Tokens::PIN).succeeds();

    let whole = fs::read(trial.path(IDENTITY)).unwrap();
    File::options().append(true).open(trial.path(IDENTITY)).unwrap().write_all(b"!").unwrap();
    log_in(&trial, Tokens::PIN).fails(INTEGRITY, "does not decrypt");
    fs::write(trial.path(IDENTITY), whole).unwrap();

    for advice in ["2 tries are left", "1 try is left", "ykman piv access unblock-pin"] {
        log_in(&trial, "999999").fails(DENIED, advice);
    }
    log_in(&trial, Tokens::PIN).fails(DENIED, "is blocked");
    assert!(list(&tokens).contains("PIN blocked"));
    tokens.cause(0, Mishap::TruncatedCertificate(DECRYPTION_SLOT));
    log_in(&trial, Tokens::PIN).fails(FAILED, "is damaged, or another program has written to it");
}
