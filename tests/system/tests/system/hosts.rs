//! The client, the main service and the audit service, each on a host of its own.

use std::fs;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use rustix::io::Errno;
use strongroom_system_tests::{
    AUDITD, FAILED, Host, MOUNT, Network, Outcome, Run, SERVER, Seeded, Signal, StopOnDrop, Trial,
    UNAVAILABLE, assert_holds, program, save, trial, wait_until,
};

const MAIN: &str = "192.0.2.1:8740";
const AUDIT: &str = "192.0.2.2:8741";
const CLIENT_CONFIG: &str = "home/researcher1/config.toml";

struct Site {
    trial: Trial,
    network: Network,
}

macro_rules! site {
    () => {{
        let trial = trial!("ip", "nsenter", "python3");
        let Some(network) = Network::new() else { return };
        Site::spread(trial, network)
    }};
}

impl Site {
    fn spread(trial: Trial, network: Network) -> Self {
        trial.down();
        trial.add_settings("server/config.toml", &format!("listen = \"{MAIN}\""));
        trial.add_settings("audit/config.toml", &format!("listen = \"{AUDIT}\""));
        trial.configure("server/config.toml", "audit_service", &format!("\"{AUDIT}\""));
        trial.configure(CLIENT_CONFIG, "audit_service", &format!("\"{AUDIT}\""));
        trial.configure(CLIENT_CONFIG, "main_service", &format!("\"{MAIN}\""));
        trial.add_settings(CLIENT_CONFIG, "outage_wait = \"0s\"");
        for (host, daemon, folder, socket) in [
            (Host::Audit, AUDITD, "audit", "run/audit.sock"),
            (Host::Server, SERVER, "server", "run/main.sock"),
        ] {
            network.on(host, program(daemon).arg("serve").arg(trial.path(folder))).start();
            wait_until("the daemon to answer", || UnixStream::connect(trial.path(socket)).is_ok());
        }
        let site = Self { trial, network };
        site.mount();
        site
    }

    fn run(&self, account: &str, line: &str) -> Outcome {
        self.network.on(Host::Client, &self.trial.command(account, line)).outcome()
    }

    fn mount(&self) {
        let line = format!("strongroom mount home mnt/researcher1 --pid-file run/{MOUNT}.pid");
        self.run("researcher1", &line).succeeds();
    }

    /// Afterwards nothing can come from the mount's memory.
    fn crash_and_mount(&self) {
        self.trial.process(MOUNT).end_with(Signal::KILL);
        self.mount();
    }
}

#[test]
fn one_invitation_takes_a_newcomer_to_both_services_and_no_other_key_passes_for_either() {
    let site = site!();
    let (trial, issuer) = (&site.trial, site.trial.issuer());
    let addresses = format!("--main-service {MAIN} --audit-service {AUDIT}");
    let invite = format!("site invitation --site site.json --issuer {issuer} {addresses} --out far.json");
    trial.run("sitekey", &format!("strongroom-ceremony {invite}")).succeeds();
    trial.add_home("ada");
    site.run("ada", "strongroom register ada --invitation far.json --work-factor 10").succeeds();
    trial.run("subadmin", "strongroom-admin user activate ada --team lab").succeeds();
    let folder = trial.scratch("ada");
    site.run("ada", &format!("strongroom mount home {}", folder.display())).succeeds();
    save(&folder.join("notes"), b"from afar").unwrap();
    trial.await_record("--actor ada --action file.create --path /notes");
    assert_eq!(trial.await_record("--actor ada --action session.login").details["peer"], "ip:192.0.2.3");
    site.run("ada", "strongroom doctor").succeeds();

    // The audit service's key is certified too, but for something else.
    trial.configure("home/ada/config.toml", "main_service", &format!("\"{AUDIT}\""));
    site.run("ada", "strongroom login")
        .fails(UNAVAILABLE, "does not hold the key that this site has certified");
    site.run("ada", "strongroom doctor").fails(FAILED, "these checks failed: main");
}

fn content(number: usize) -> Vec<u8> {
    Seeded::new(&number.to_string()).bytes(if number % 4 == 3 { 5 << 20 } else { 30_000 })
}

#[test]
fn a_partition_in_mid_write_hangs_nothing_and_loses_nothing_that_was_acknowledged() {
    let site = site!();
    let (saved, errors, stop) = (Mutex::new(Vec::new()), AtomicUsize::new(0), AtomicBool::new(false));
    let path = |number: usize| site.trial.vault().join(number.to_string());
    let await_more = || {
        let before = saved.lock().unwrap().len();
        wait_until("more to be saved", || saved.lock().unwrap().len() > before + 4);
    };
    thread::scope(|scope| {
        let _stop = StopOnDrop(&stop);
        scope.spawn(|| {
            for number in (0..).take_while(|_| !stop.load(SeqCst)) {
                match save(&path(number), &content(number)) {
                    Ok(()) => saved.lock().unwrap().push(number),
                    Err(error) => {
                        assert_eq!(Errno::from_io_error(&error), Some(Errno::IO));
                        errors.fetch_add(1, SeqCst);
                    }
                }
            }
        });
        // Requests are lost, and then only their answers.
        for (from, to) in [(Host::Client, Host::Server), (Host::Server, Host::Client)] {
            await_more();
            site.network.cut(from, to);
            thread::sleep(Duration::from_secs(2));
            site.network.heal(from, to);
        }
        await_more();
        assert_eq!(errors.load(SeqCst), 0, "a short partition is waited out");

        site.network.cut(Host::Server, Host::Client);
        wait_until("the writer to be given an error", || errors.load(SeqCst) > 0);
        site.network.heal(Host::Server, Host::Client);
        await_more();
    });
    site.crash_and_mount();
    saved.into_inner().unwrap().into_iter().for_each(|number| assert_holds(&path(number), &content(number)));
    site.run("researcher1", "strongroom vault check home").succeeds();
}

/// Writes and saves files until `interruption` has returned, and some more. No call may fail.
fn assert_no_call_fails(site: &Site, interruption: impl FnOnce()) {
    site.trial.configure(CLIENT_CONFIG, "outage_wait", "\"30m\"");
    site.crash_and_mount();
    let (saved, stop) = (AtomicUsize::new(0), AtomicBool::new(false));
    let path = |number: usize| site.trial.vault().join(number.to_string());
    let await_more = || {
        let before = saved.load(SeqCst);
        wait_until("more to be saved", || saved.load(SeqCst) > before + 4);
    };
    thread::scope(|scope| {
        let _stop = StopOnDrop(&stop);
        scope.spawn(|| {
            while !stop.load(SeqCst) {
                save(&path(saved.load(SeqCst)), &content(saved.load(SeqCst))).unwrap();
                saved.fetch_add(1, SeqCst);
            }
        });
        await_more();
        interruption();
        await_more();
    });
    site.crash_and_mount();
    (0..saved.into_inner()).for_each(|number| assert_holds(&path(number), &content(number)));
}

#[test]
fn a_change_of_network_fails_no_call() {
    let site = site!();
    assert_no_call_fails(&site, || site.network.readdress(Host::Client, Host::Server));
}

#[test]
#[ignore = "it takes ten minutes, so `make soak` runs it"]
fn a_partition_of_ten_minutes_fails_no_call() {
    let site = site!();
    assert_no_call_fails(&site, || {
        site.network.cut(Host::Client, Host::Server);
        thread::sleep(Duration::from_mins(10));
        site.network.heal(Host::Client, Host::Server);
    });
}

#[test]
fn work_goes_on_while_the_audit_service_is_cut_off_and_each_event_then_arrives_once() {
    let site = site!();
    let cables = [(Host::Audit, Host::Client), (Host::Audit, Host::Server)];
    for number in 0..60 {
        for (from, to) in cables {
            match number {
                20 => site.network.cut(from, to),
                59 => site.network.heal(from, to),
                _ => {}
            }
        }
        save(&site.trial.vault().join(number.to_string()), b"data").unwrap();
        // So that some deliveries time out.
        thread::sleep(Duration::from_millis(if number < 20 { 0 } else { 180 }));
    }
    site.trial.await_records(60, "--action file.create");
    site.run("researcher1", "strongroom unmount mnt/researcher1").succeeds();
    assert_eq!(site.trial.records("--action file.create").len(), 60);
    assert!(site.trial.records("--action audit.stream").is_empty());
    site.trial.verify().succeeds();
}

#[test]
fn a_host_that_sends_slow_and_oversized_requests_is_limited_and_starves_no_other() {
    assert_work_goes_on_beside_a_flood_from(Host::Neighbour);
}

#[test]
fn someone_who_floods_both_services_from_a_shared_host_starves_none_of_its_users() {
    assert_work_goes_on_beside_a_flood_from(Host::Client);
}

fn assert_work_goes_on_beside_a_flood_from(host: Host) {
    let site = site!();
    let done = site.trial.path("noisy.done");
    let flood = |address: &str, route: &str| {
        let (ready, mut python) = (site.trial.path(&format!("{address}.ready")), Command::new("python3"));
        python.args(["-c", include_str!("noisy_host.py"), address, route]).args([&ready, &done]);
        let noisy = site.network.on(host, &python).start();
        wait_until("the flood to use up its share", || ready.exists() || !noisy.process.is_alive());
        noisy
    };

    let at_audit = flood(AUDIT, "/v1/batches");
    save(&site.trial.vault().join("first"), b"data").unwrap();
    site.trial.await_record("--action file.create --path /first");
    let at_main = flood(MAIN, "/v1/accounts");
    save(&site.trial.vault().join("data"), &content(3)).unwrap();
    // A new mount needs new connections, a login and the audit service's word on rollback.
    site.crash_and_mount();
    assert_holds(&site.trial.vault().join("data"), &content(3));
    save(&site.trial.vault().join("second"), b"data").unwrap();
    site.trial.await_record("--action file.create --path /second");
    fs::write(done, "").unwrap();
    for noisy in [at_audit, at_main] {
        noisy.finish().succeeds();
    }
}
