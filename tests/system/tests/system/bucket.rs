//! A site whose packs are on a real S3 server.

use std::fs;
use std::process::Command;
use std::thread;

use rustix::io::Errno;
use strongroom_system_tests::{
    FAILED, INTEGRITY, Outcome, Relay, Run, S3Server, SERVER, Seeded, Signal, Trial, UNAVAILABLE, Weather,
    assert_errno, assert_holds, files_holding, paths_under, program, save, trial, wait_until,
};

const CONFIG: &str = "server/config.toml";

struct Site {
    trial: Trial,
    relay: Relay,
    server: S3Server,
    content: Vec<u8>,
}

/// A trial that is down, with a file in its folder, and a config that sends new packs to the bucket.
macro_rules! site {
    () => {{
        let trial = trial!("curl", "unshare");
        let Some(server) = S3Server::start() else { return };
        Site::new(trial, server)
    }};
}

impl Site {
    fn new(trial: Trial, server: S3Server) -> Self {
        let (relay, content) = (Relay::to(server.address), Seeded::new("old").bytes(50 << 20));
        save(&trial.vault().join("old"), &content).unwrap();
        trial.down();
        fs::write(trial.path("server/bucket.key"), format!("{}\r\n", S3Server::SECRET)).unwrap();
        let (name, url, id) = (S3Server::BUCKET, relay.url(), S3Server::KEY_ID);
        let table = format!("name = '{name}'\nendpoint = '{url}'\nprefix = 'site'\naccess_key_id = '{id}'");
        trial.add_settings(CONFIG, &format!("[bucket]\n{table}\nsecret_key_file = 'bucket.key'"));
        trial.configure(CONFIG, "packs", "'bucket'");
        trial.add_monitor("server");
        Self { trial, relay, server, content }
    }

    fn command(&self, line: &str) -> Command {
        let mut command = program(SERVER);
        command.args(line.split(' ')).current_dir(self.trial.root()).env_clear();
        command
    }

    fn run(&self, line: &str) -> Outcome {
        self.command(line).outcome()
    }

    fn local_packs(&self) -> usize {
        paths_under(&self.trial.path("store"), &[])
            .iter()
            .filter(|path| path.extension() == Some("age".as_ref()))
            .count()
    }

    fn assert_whole(&self) {
        self.trial.up();
        assert_holds(&self.trial.vault().join("old"), &self.content);
        self.trial.check_vault().succeeds();
    }

    fn forget_setting(&self, key: &str) {
        fs::write(self.trial.path(CONFIG), self.trial.read(CONFIG).replace(&format!("\n{key} ="), "\n# "))
            .unwrap();
    }
}

#[test]
fn a_site_moves_to_a_bucket_and_back_through_failed_requests_and_a_move_that_is_killed() {
    let site = site!();
    site.relay.set(Weather::Rough);
    let moving = site.command("packs move server").start();
    let before = site.local_packs();
    wait_until("a pack to have moved", || site.local_packs() < before);
    moving.process.signal(Signal::KILL);
    drop(moving.finish());
    site.assert_whole();
    site.run("packs move server").fails(FAILED, "stop the service");
    site.trial.down();
    site.run("packs move server").succeeds();
    assert_eq!(site.local_packs(), 0);

    site.assert_whole();
    let new = Seeded::new("new").bytes(9 << 20);
    save(&site.trial.vault().join("new"), &new).unwrap();
    site.trial.down();
    assert!(site.run("packs check server").succeeds().contains("in the folder: 0."));

    site.trial.configure(CONFIG, "packs", "'folder'");
    wait_until("the move back", || site.run("packs move server").code == Some(0));
    assert_eq!(site.server.keys(), [""; 0]);
    site.relay.set(Weather::Down);
    site.assert_whole();
    assert_holds(&site.trial.vault().join("new"), &new);
    site.trial.await_records(3, "--action service.packs.move");
}

#[test]
fn an_outage_shows_in_the_health_and_is_waited_out_and_deleted_files_leave_the_bucket() {
    let site = site!();
    site.assert_whole();
    let (path, new) = (site.trial.vault().join("new"), Seeded::new("new").bytes(40 << 20));
    site.relay.set(Weather::Down);
    thread::scope(|scope| {
        let writer = scope.spawn(|| save(&path, &new));
        wait_until("the outage to show", || {
            site.trial.ask_monitor(SERVER, "/health").1.contains("the bucket does not answer")
        });
        assert!(!writer.is_finished());
        site.relay.set(Weather::Fair);
        writer.join().unwrap().unwrap();
    });
    site.trial.restart();
    assert_holds(&path, &new);
    let data_packs = || site.server.keys().iter().filter(|key| key.contains("/data/")).count();
    assert!(data_packs() >= 10);
    fs::remove_file(&path).unwrap();
    fs::remove_file(site.trial.vault().join("old")).unwrap();
    wait_until("the objects to be deleted", || data_packs() < 3);
}

#[test]
fn a_changed_or_lost_object_is_damage_and_a_backup_outlives_the_whole_bucket() {
    let site = site!();
    site.run("packs move server").succeeds();
    site.run("backup server backups").succeeds();
    assert!(files_holding(S3Server::SECRET, &site.trial.path("backups"), &[]).is_empty());
    let keys: Vec<_> = site.server.keys().into_iter().filter(|key| key.contains("/data/")).collect();
    site.server.put(&keys[1], "something else");
    site.server.delete(&keys[2]);
    site.run("packs check server").fails(INTEGRITY, "damaged packs: 2");
    site.trial.up();
    assert_errno(fs::read(site.trial.vault().join("old")), Errno::IO);
    let checked = site.trial.check_vault();
    assert!(checked.code == Some(INTEGRITY) && checked.stdout.contains("/old"), "{}", checked.stdout);
    site.trial.down();

    site.relay.set(Weather::Down);
    site.run("restore backups server --replace").succeeds();
    site.relay.set(Weather::Fair);
    site.server.keys().iter().for_each(|key| site.server.delete(key));
    site.run("packs move server").succeeds();
    site.run("packs check server").succeeds();
    site.trial.start_daemons();
    site.trial.mount("researcher1", "home --accept-rollback", &site.trial.vault()).succeeds();
    assert_holds(&site.trial.vault().join("old"), &site.content);
}

#[test]
fn a_wrong_config_is_named_and_is_never_taken_for_damage() {
    let site = site!();
    site.run("packs move server").succeeds();
    let sound = site.trial.read(CONFIG);
    for (key, value, code, cause) in [
        ("prefix", "'other'", UNAVAILABLE, "not those that hold its packs"),
        ("name", "'other'", UNAVAILABLE, "not those that hold its packs"),
        ("access_key_id", "'other'", UNAVAILABLE, "refuses the service's credentials"),
        ("secret_key_file", "'lost.key'", FAILED, "lost.key"),
    ] {
        site.trial.configure(CONFIG, key, value);
        site.run("packs check server").fails(code, cause);
        fs::write(site.trial.path(CONFIG), &sound).unwrap();
    }
    // With no network at all, so that even a guard that is broken reaches nothing.
    let isolated = |line: &str| {
        let (command, mut unshare) = (site.command(line), Command::new("unshare"));
        unshare
            .args(["--user", "--map-current-user", "--net"])
            .arg(command.get_program())
            .args(command.get_args());
        unshare.current_dir(site.trial.root()).env_remove("AWS_ACCESS_KEY_ID").outcome()
    };
    site.trial.configure(CONFIG, "endpoint", "'http://192.0.2.1'");
    isolated("serve server").fails(FAILED, "https");
    fs::write(site.trial.path(CONFIG), &sound).unwrap();
    ["access_key_id", "secret_key_file"].into_iter().for_each(|key| site.forget_setting(key));
    isolated("serve server").fails(FAILED, "$AWS_ACCESS_KEY_ID");
    let variables = [("AWS_ACCESS_KEY_ID", S3Server::KEY_ID), ("AWS_SECRET_ACCESS_KEY", S3Server::SECRET)];
    site.command("packs check server").envs(variables).outcome().succeeds();

    fs::write(site.trial.path(CONFIG), sound.split_once("\n[bucket]").unwrap().0).unwrap();
    site.run("serve server").fails(FAILED, "has no [bucket]");
    site.trial.configure(CONFIG, "packs", "'folder'");
    site.run("serve server").fails(FAILED, "the store has packs in a bucket");
}
