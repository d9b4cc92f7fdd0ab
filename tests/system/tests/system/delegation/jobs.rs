//! `strongroom run`, and what a job leaves in the vault and in the audit log.

use std::fs;
use std::process::Command;

use strongroom_system_tests::{
    DENIED, FAILED, Run, SERVER, Signal, UNAVAILABLE, assert_holds, checkout, files_holding, is_mounted,
    names_in, program, save, trial, wait_until,
};

use super::{Node, listed};
use crate::rescue::{rescue, unlock};
use crate::totp::Authenticator;

/// Says that it has begun, and goes on until it is told otherwise.
const WAIT: &str = "touch begun; while :; do sleep 0.1; done";

#[test]
fn a_job_works_with_no_identity_or_second_factor_and_is_audited_under_both_names() {
    let trial = trial!("oathtool", "age", "script", "python3");
    save(&trial.vault().join("input"), b"confidential cohort").unwrap();
    trial.unmount("").succeeds();
    Authenticator::enroll(&trial, "researcher1");
    let node = Node::new(&trial, "cluster");
    assert_eq!(node.run("delegation key").succeeds().trim(), node.key);
    let id = node.receive("researcher1", "home --for 8h --write");
    let done = node.job("home", r#"cd "$STRONGROOM_FOLDER"; tr a-z A-Z <input >result; cat result"#);
    assert!(done.stderr.contains("cluster may read and write for researcher1 until"), "{}", done.stderr);
    assert_eq!(done.succeeds(), "CONFIDENTIAL COHORT");
    assert!(!is_mounted(&node.folder()) && names_in(&node.folder()).is_empty());
    assert_eq!(files_holding("CONFIDENTIAL", &node.path(""), &[]), [] as [std::path::PathBuf; 0]);
    assert_eq!(files_holding("AGE-SECRET-KEY", &node.path(""), &[]), [node.path("home/receiving.key")]);
    assert!(node.run("status").succeeds().contains("researcher1"));
    node.run("doctor").succeeds();

    for action in ["session.login", "vault.open", "vault.fetch", "vault.commit", "mount.start", "file.create"]
    {
        wait_until(action, || {
            let records = trial.records(&format!("--actor researcher1 --action {action}"));
            records.iter().any(|record| {
                record.details.get("delegation") == Some(&id) && record.details["delegate"] == "cluster"
            })
        });
    }
    let given = trial.await_record("--actor researcher1 --action delegation.grant").details;
    assert_eq!((&*given["access"], &given["receiver"]), ("write", &node.key));
    assert_eq!(listed(&trial, "researcher1"), ["cluster live"]);
    trial.verify().succeeds();

    unlock(&trial);
    rescue(trial.root(), "out").succeeds();
    assert_holds(&trial.path("out/result"), b"CONFIDENTIAL COHORT");
    trial.check_vault().succeeds();
    trial.mount("researcher1", "home", &trial.vault()).succeeds();
    assert_holds(&trial.vault().join("result"), b"CONFIDENTIAL COHORT");
}

#[test]
fn a_job_never_starts_without_its_vault_and_its_exit_code_is_passed_on() {
    let trial = trial!();
    let node = Node::new(&trial, "cluster");
    node.job("home", "touch ran").fails(FAILED, "pass");
    node.receive("researcher1", "home --for 1h --write");
    node.job("other", "touch ran").fails(DENIED, "it is for researcher1/home, and not for other");
    node.job("researcher2/home", "touch ran").fails(DENIED, "and not for researcher2/home");
    trial.process(SERVER).end_with(Signal::TERM);
    node.job("home", "touch ran").fails(UNAVAILABLE, "main service");
    assert!(!node.path("ran").exists());
    trial.start_daemon(SERVER);

    node.job("home", "echo partial >vault/result; echo broke >&2; exit 42").fails(42, "broke");
    assert_holds(&trial.vault().join("result"), b"partial\n");
    assert_eq!(node.job("home", "kill -KILL $$").code, Some(137));
    node.run("run home vault --delegation pass -- ./absent").fails(FAILED, "cannot run ./absent");
    assert!(!is_mounted(&node.folder()));

    let mut in_person = trial.command("researcher2", "strongroom run home");
    in_person.arg(trial.scratch("own")).args([
        "--",
        "sh",
        "-c",
        "echo ${STRONGROOM_PASSPHRASE_FILE-none} ${_RJEM_MALLOC_CONF-none}",
    ]);
    assert_eq!(in_person.outcome().succeeds(), "none none\n");
}

#[test]
fn a_schedulers_signal_goes_to_the_job_whose_last_work_is_then_saved() {
    let trial = trial!();
    let node = Node::new(&trial, "cluster");
    node.receive("researcher1", "home --for 1h --write");
    let traps = "trap 'touch warned' USR1; trap 'echo state >vault/checkpoint; exit 9' TERM";
    let job = node.start_job("home", &format!("{traps}; {WAIT}"));
    wait_until("the job to begin", || node.path("begun").exists());
    job.process.signal(Signal::USR1);
    wait_until("the job to be warned", || node.path("warned").exists());
    job.process.signal(Signal::TERM);
    assert_eq!(job.finish().code, Some(9));
    assert_holds(&trial.vault().join("checkpoint"), b"state\n");
}

#[test]
fn a_job_that_loses_its_vault_is_ended_and_writes_nothing_into_the_bare_folder() {
    let trial = trial!();
    let node = Node::new(&trial, "cluster");
    let id = node.receive("researcher1", "home --for 1h --write");
    let job = node
        .start_job("home", &format!("trap 'echo late >vault/plain || touch refused; exit 0' TERM; {WAIT}"));
    wait_until("the job to begin", || node.path("begun").exists());
    trial.run("researcher1", &format!("strongroom delegation revoke {id}")).succeeds();
    job.finish().fails(DENIED, "the delegation was revoked");
    assert!(node.path("refused").exists());
    node.run("unmount --free vault").succeeds();
    assert!(names_in(&node.folder()).is_empty());

    node.receive("researcher1", "home --for 1h --write");
    let script =
        "touch again; while [ ! -e killed ]; do sleep 0.1; done; echo late >vault/plain || touch stranded";
    let job = node.start_job("home", script);
    wait_until("the job to begin", || node.path("again").exists());
    job.process.end_with(Signal::KILL);
    fs::write(node.path("killed"), "").unwrap();
    assert_eq!(job.finish().code, None);
    assert!(node.path("stranded").exists());
    node.job("home", "test ! -e vault/plain").succeeds();
}

#[test]
fn the_jobs_of_an_array_share_a_node_and_a_delegation_through_the_example_script() {
    let trial = trial!();
    let node = Node::new(&trial, "cluster");
    trial.run("researcher1", "strongroom vault create study").succeeds();
    node.receive("researcher1", "study --for 8h --write");
    node.job("study", "cd vault; mkdir samples; for n in 1 2 3; do echo $n >samples/$n.csv; done").succeeds();
    fs::rename(node.path("pass"), node.path("study.delegation")).unwrap();
    let programs = std::path::Path::new(program("strongroom").get_program()).parent().unwrap().to_owned();
    let jobs = ["1", "2", "3"].map(|task| {
        let mut job = Command::new(checkout().join("docs/researchers/slurm-job.sh"));
        job.env("PATH", format!("{}:/usr/bin:/bin", programs.display())).env("SLURM_ARRAY_TASK_ID", task);
        job.env("STRONGROOM_HOME", node.path("home"))
            .env("TMPDIR", trial.scratch("tmp"))
            .current_dir(node.path(""))
            .start()
    });
    jobs.into_iter().for_each(|job| drop(job.finish().succeeds()));
    assert!(names_in(&trial.scratch("tmp")).is_empty());
    trial.mount("researcher1", "study", &trial.scratch("study")).succeeds();
    assert_eq!(names_in(&trial.scratch("study").join("results")), ["1.txt", "2.txt", "3.txt"]);
}
