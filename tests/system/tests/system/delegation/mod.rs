//! A machine with no account that works in a vault under a delegation.

mod files;
mod jobs;
mod revoking;

use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use strongroom_system_tests::{Outcome, Run, Running, Trial, program};

/// A cluster's node, with a Strongroom folder that has only its receiving key.
pub(crate) struct Node<'a> {
    trial: &'a Trial,
    name: &'static str,
    pub(crate) key: String,
}

impl<'a> Node<'a> {
    pub(crate) fn new(trial: &'a Trial, name: &'static str) -> Self {
        let mut node = Self { trial, name, key: String::new() };
        node.key = node.run("delegation key").succeeds().trim().to_owned();
        node
    }

    /// Where its commands run, and where its delegation is `pass`.
    pub(crate) fn path(&self, relative: &str) -> PathBuf {
        self.trial.scratch(self.name).join(relative)
    }

    pub(crate) fn folder(&self) -> PathBuf {
        self.trial.scratch(&format!("{}/vault", self.name))
    }

    fn command(&self, line: &str) -> Command {
        let mut command = program("strongroom");
        command
            .args(line.split_whitespace())
            .env("STRONGROOM_HOME", self.path("home"))
            .current_dir(self.path(""));
        command
    }

    pub(crate) fn run(&self, line: &str) -> Outcome {
        self.command(line).outcome()
    }

    /// Has `account` run `strongroom delegate` for it, in place of any earlier delegation's file.
    pub(crate) fn ask(&self, account: &str, arguments: &str) -> Outcome {
        let _ = std::fs::remove_file(self.path("pass"));
        let line = format!("strongroom delegate {arguments} --name {} --to {} --out", self.name, self.key);
        self.trial.command(account, &line).arg(self.path("pass")).outcome()
    }

    /// Returns the delegation's id.
    #[track_caller]
    pub(crate) fn receive(&self, account: &str, arguments: &str) -> String {
        let said = self.ask(account, arguments).succeeds();
        said.split_once("delegation revoke ").unwrap().1.split('`').next().unwrap().to_owned()
    }

    pub(crate) fn mount(&self, arguments: &str) -> Outcome {
        self.command(&format!("mount {arguments} --delegation pass")).arg(self.folder()).outcome()
    }

    fn start_job(&self, vault: &str, script: &str) -> Running {
        let mut command = self.command(&format!("run --delegation pass {vault}"));
        command.arg(self.folder()).args(["--", "sh", "-ec", script]).start()
    }

    pub(crate) fn job(&self, vault: &str, script: &str) -> Outcome {
        self.start_job(vault, script).finish()
    }
}

/// The delegations that `account` sees, as "NAME STATE", with " has-key" for one that has ended and keeps the key.
fn listed(trial: &Trial, account: &str) -> Vec<String> {
    let describe = |line| {
        let row: Value = serde_json::from_str(line).unwrap();
        let key = if row["state"] != "live" && row["has_key"] == true { " has-key" } else { "" };
        format!("{} {}{key}", row["name"].as_str().unwrap(), row["state"].as_str().unwrap())
    };
    trial
        .run(account, "strongroom delegation list --json --sort name")
        .succeeds()
        .lines()
        .map(describe)
        .collect()
}

fn with_crew(trial: &Trial) {
    for line in ["create crew", "add crew researcher2 --write", "add crew subadmin"] {
        trial.run("researcher1", &format!("strongroom group {line}")).succeeds();
    }
}
