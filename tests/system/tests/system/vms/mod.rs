//! VMs under QEMU's software emulation. A boot is costly, so each test asks many things of its VMs.

mod browser;
mod faults;
mod isolation;
mod over_time;
mod together;
mod work;

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use strongroom_system_tests::{Outcome, Process, Run, Running, Signal, Trial, wait_for};

const OWNER: &str = "researcher1";

/// One user's way into one VM.
#[derive(Clone, Copy)]
struct Guest<'a> {
    trial: &'a Trial,
    user: &'static str,
    vm: &'static str,
}

impl<'a> Guest<'a> {
    /// Makes `vm`, with `drives` and without starting it. A drive may have options.
    fn create(trial: &'a Trial, vm: &'static str, drives: &[&str]) -> Self {
        let guest = Self { trial, user: OWNER, vm };
        guest.control("create", "").succeeds();
        for drive in drives {
            guest.control("attach", drive).succeeds();
        }
        guest
    }

    fn started(trial: &'a Trial, vm: &'static str, drives: &[&str]) -> Self {
        let guest = Self::create(trial, vm, drives);
        guest.control("start", "").succeeds();
        guest
    }

    fn command(self, verb: &str, rest: &str) -> Command {
        self.trial.command(self.user, &format!("strongroom vm {verb} {} {rest}", self.vm))
    }

    #[track_caller]
    fn control(self, verb: &str, rest: &str) -> Outcome {
        self.command(verb, rest).outcome()
    }

    fn script(self, script: &str) -> Command {
        let mut command = self.command("exec", "-- sh -ec");
        command.arg(script);
        command
    }

    #[track_caller]
    fn sh(self, script: &str) -> String {
        self.script(script).outcome().succeeds().trim().to_owned()
    }

    #[track_caller]
    fn as_root(self, script: &str) -> Outcome {
        self.command("exec", "-- sudo sh -ec").arg(script).outcome()
    }

    /// Starts a command that never ends by itself, and returns once it runs.
    fn linger(self) -> Running {
        self.sh("rm -f /tmp/lingers");
        let running = self.script("touch /tmp/lingers; exec sleep 1000").start();
        self.sh("until [ -e /tmp/lingers ]; do sleep 0.2; done");
        running
    }

    fn shown(self) -> Value {
        serde_json::from_str(&self.control("show", "--json").succeeds()).unwrap()
    }

    /// Returns why it stopped.
    #[track_caller]
    fn await_stop(self) -> String {
        let stopped = wait_for("the VM to stop", || Some(self.shown()).filter(|vm| vm["state"] == "stopped"));
        stopped["last_stop"].as_str().unwrap().to_owned()
    }

    /// Starts `vm forward` or `vm screen`, and returns the address that it prints.
    fn offer(self, verb: &str, rest: &str) -> (String, Offered) {
        let said = self.trial.scratch("offers").join(format!("{}-{verb}", self.user));
        let mut command = self.command(verb, rest);
        let child = strongroom_system_tests::spawn(command.stdout(fs::File::create(&said).unwrap())).unwrap();
        let line = wait_for("its address", || {
            Some(fs::read_to_string(&said).unwrap()).filter(|line| line.ends_with('\n'))
        });
        (line.trim().to_owned(), Offered(child))
    }
}

/// A command that serves a port until this is dropped.
struct Offered(std::process::Child);

impl Drop for Offered {
    fn drop(&mut self) {
        if self.0.try_wait().unwrap().is_none() {
            Process::with_id(self.0.id()).signal(Signal::TERM);
            self.0.wait().unwrap();
        }
    }
}

/// The processes under the trial's VM host whose program's name starts with `name`.
fn hosts_processes(trial: &Trial, name: &str) -> Vec<Process> {
    let field = |process: Process, field: &str| {
        let status = String::from_utf8_lossy(&process.proc_file("status")).into_owned();
        status.lines().find_map(|line| Some(line.strip_prefix(field)?.trim().to_owned()))
    };
    let parent =
        |process: &Process| field(*process, "PPid:")?.parse().ok().filter(|id| *id > 0).map(Process::with_id);
    let host = trial.process("strongroom-vmd").id();
    let all =
        fs::read_dir("/proc").unwrap().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    all.map(Process::with_id)
        .filter(|process| field(*process, "Name:").is_some_and(|called| called.starts_with(name)))
        .filter(|process| std::iter::successors(Some(*process), parent).any(|above| above.id() == host))
        .collect()
}

/// Mounts one of the owner's vaults on the host, outside any VM.
fn mounted(trial: &Trial, vault: &str) -> PathBuf {
    let folder = trial.scratch(&format!("outside-{vault}"));
    trial.mount(OWNER, vault, &folder).succeeds();
    folder
}
