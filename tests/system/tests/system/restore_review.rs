//! What a restore has lost of revocations and tags is made again before anyone is let in.

use std::fs;

use strongroom_system_tests::{
    AUDITD, DENIED, FAILED, SERVER, Signal, Trial, UNAVAILABLE, trial, wait_until,
};

const WAITING: &str = "lets nobody in until the audit service";

fn admin(trial: &Trial, line: &str) -> String {
    trial.run("admin", &format!("strongroom-admin {line}")).succeeds()
}

fn back_up_and_dismiss(trial: &Trial, meanwhile: impl FnOnce()) {
    trial.unmount("").succeeds();
    trial.strongroomd("backup server backups").succeeds();
    meanwhile();
    admin(trial, "user deactivate researcher2 --reason dismissed");
}

fn restore(trial: &Trial) -> String {
    trial.process(SERVER).end_with(Signal::TERM);
    trial.strongroomd("restore backups server --replace").succeeds()
}

#[test]
fn revocations_and_tags_are_made_again_and_what_was_given_is_only_listed() {
    let trial = trial!();
    for line in ["create crew", "add crew subadmin --write"] {
        trial.run("researcher1", &format!("strongroom group {line}")).succeeds();
    }
    back_up_and_dismiss(&trial, || {
        admin(&trial, "project create heart");
        admin(&trial, "project add heart researcher1");
        admin(&trial, "user revoke researcher1 group.create");
        trial.run("researcher1", "strongroom vault tag home heart").succeeds();
        trial.run("researcher1", "strongroom vault create scans --project study").succeeds();
        trial.run("researcher1", "strongroom group remove crew subadmin").succeeds();
    });
    // The second time, the log has the first restore's history too.
    for _ in 0..2 {
        let said = restore(&trial);
        let (remade, lost) = said.split_once("not made again:").unwrap();
        for line in [
            "account researcher2: state goes from active to deactivated",
            "account researcher1: permissions loses group.create",
            "vault researcher1/home: project goes from none to heart",
            "vault researcher1/crew: members subadmin/left goes from false to true",
        ] {
            assert!(remade.contains(line), "{said}");
        }
        for line in
            ["account researcher1: projects gains heart", "vault researcher1/scans: made, with the tag study"]
        {
            assert!(lost.contains(line), "{said}");
        }
        trial.start_daemon(SERVER);
        trial.run("researcher2", "strongroom login").fails(DENIED, "was deactivated: dismissed");
        trial.mount("researcher1", "home", &trial.vault()).fails(DENIED, "is not a member of heart");
        trial.mount("subadmin", "researcher1/crew", &trial.vault()).fails(DENIED, "no role reads");
    }
    // One warning must not hide another.
    fs::write(trial.path("server/audit-checkpoint.contradicted-earlier"), "").unwrap();
    let told = trial.run("superadmin", "strongroom login").stderr;
    assert!(told.contains("A restore has lost changes") && told.contains("has contradicted"), "{told}");
    trial.await_records(2, "--action service.restore-review");
}

#[test]
fn a_tag_that_took_the_place_of_the_backups_is_only_listed_since_it_could_admit_someone() {
    let trial = trial!();
    for line in ["project create heart", "project add heart researcher1"] {
        admin(&trial, line);
    }
    trial.run("researcher1", "strongroom vault create data --project study").succeeds();
    back_up_and_dismiss(&trial, || {
        trial.run("subadmin", "strongroom-admin vault untag researcher1/data --reason moved").succeeds();
        trial.run("researcher1", "strongroom vault tag data heart").succeeds();
    });
    let said = restore(&trial);
    let (remade, lost) = said.split_once("not made again:").unwrap();
    assert!(!remade.contains("heart") && lost.contains("data: project goes from study to heart"), "{said}");
    trial.start_daemon(SERVER);
    let listed = admin(&trial, "vault list --csv --columns name,project");
    assert!(listed.contains("data,study"), "{listed}");
}

#[test]
fn nobody_is_let_in_until_the_audit_service_answers_and_a_revocation_that_it_never_got_counts() {
    let trial = trial!();
    back_up_and_dismiss(&trial, || trial.process(AUDITD).end_with(Signal::TERM));
    assert!(restore(&trial).contains("The service lets nobody in until it has asked"));
    trial.start_daemon(SERVER);
    trial.run("researcher2", "strongroom login").fails(UNAVAILABLE, WAITING);

    // A backup of a site in that state is no way round it.
    trial.strongroomd("backup server backups").succeeds();
    restore(&trial);
    trial.start_daemon(SERVER);
    trial.run("researcher2", "strongroom login").fails(UNAVAILABLE, WAITING);

    trial.start_daemon(AUDITD);
    wait_until("users to be let in", || trial.run("researcher1", "strongroom login").code == Some(0));
    trial.run("researcher2", "strongroom login").fails(DENIED, "was deactivated: dismissed");
    let report = fs::read_dir(trial.path("server")).unwrap().map(|entry| entry.unwrap().path());
    let mut report = report.filter(|path| path.to_string_lossy().contains("lost-changes-"));
    assert!(fs::read_to_string(report.next().unwrap()).unwrap().contains("account researcher2: state"));
    trial.await_record("--actor admin --action account.state --object researcher2");
}

#[test]
fn the_operator_can_waive_the_review_which_goes_on_record() {
    let trial = trial!();
    back_up_and_dismiss(&trial, || trial.process(AUDITD).end_with(Signal::TERM));
    restore(&trial);
    assert!(trial.strongroomd("waive-review server").succeeds().contains("has it again"));
    trial.strongroomd("waive-review server").fails(FAILED, "no restore waits");
    trial.start_daemon(SERVER);
    trial.run("researcher2", "strongroom login").succeeds();
    trial.start_daemon(AUDITD);
    assert_eq!(trial.await_record("--action service.restore-review").details["waived"], "true");
}
