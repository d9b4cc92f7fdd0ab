//! The guided first run, and the invitation. `packages` goes through a whole set-up.

use std::fs;

use strongroom_system_tests::{
    AUDITD, FAILED, INTEGRITY, Outcome, Run, SERVER, Trial, USAGE, program, trial,
};

fn answer(trial: &Trial, daemon: &str, answers: &str) -> Outcome {
    program(daemon).args(["setup", daemon]).current_dir(trial.root()).given(answers)
}

#[test]
fn a_bad_answer_is_asked_again_and_only_a_bundle_for_its_own_key_is_taken() {
    let trial = trial!();
    let issuer = trial.issuer();
    for daemon in [SERVER, AUDITD] {
        answer(&trial, daemon, &format!("{issuer}\n")).fails(USAGE, "the input ended");
        assert!(!trial.path(daemon).exists());

        let rest = if daemon == SERVER { "\n\nno\n" } else { "\nNo\n" };
        let first = answer(&trial, daemon, &format!("a key\n {issuer} \r\nyes\n[::1]:9000\n{rest}\n"));
        assert_eq!(first.stderr.matches("That will not do").count(), 2, "{}", first.stderr);
        assert!(first.succeeds().contains("Run this again"));
        let (config, key) =
            (trial.read(&format!("{daemon}/config.toml")), trial.read(&format!("{daemon}/public.json")));
        assert!(config.contains("\nlisten = \"[::1]:9000\"") && config.contains("# [monitor]"), "{config}");

        answer(&trial, daemon, "site.json\n").fails(INTEGRITY, "certifies another key");
        assert!(!trial.path(daemon).join("site.json").exists());
        assert_eq!(trial.read(&format!("{daemon}/public.json")), key);
    }
}

#[test]
fn an_invitation_that_is_newer_or_not_the_issuers_makes_no_identity() {
    let trial = trial!();
    let (sound, other) = (trial.read("invitation.json"), trial.read("home/sitekey/site.key.pub"));
    trial.add_home("ada");
    for (text, code, cause) in [
        (sound.replacen("\"version\": 1", "\"version\": 2", 1), FAILED, "newer"),
        (sound.replace(&trial.issuer(), &other), INTEGRITY, "not signed by"),
        (sound.replace("run/main.sock", "vault.example.org"), FAILED, "HOST:PORT"),
    ] {
        fs::write(trial.path("changed.json"), text).unwrap();
        trial
            .run("ada", "strongroom register ada --invitation changed.json --work-factor 10")
            .fails(code, cause);
        assert!(!trial.path("home/ada/identity.age").exists());
    }
}
