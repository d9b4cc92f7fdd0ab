//! One researcher's work in a VM, from the command line.

use std::fs;
use std::io::Write;
use std::net::TcpStream;

use strongroom_system_tests::{
    DENIED, FAILED, Run, Seeded, Trial, assert_holds, trial_with_vms, wait_for, wait_until,
};

use super::{Guest, OWNER, mounted};

#[test]
fn a_researcher_works_in_a_vm_and_finds_it_all_again_after_a_restart() {
    let trial = trial_with_vms!("script");
    trial.run(OWNER, "strongroom vault create results").succeeds();
    let guest = Guest::create(&trial, "work", &["results"]);
    guest.script("true").outcome().fails(FAILED, "researcher1/work is stopped");
    guest.control("start", "").succeeds();

    exec_passes_streams_and_exit_codes(guest);
    a_shell_has_a_terminal(&trial, guest);
    what_is_saved_is_in_the_vault_and_the_log(&trial, guest);
    a_job_outlives_its_connection_and_its_port_is_forwarded(guest);
    drives_come_and_go_while_it_runs(&trial, guest);
    a_drive_takes_many_jobs_at_once(guest);
    nobody_else_enters(&trial);
    the_screen_is_for_one_browser_and_ends_with_the_session(&trial, guest);

    guest.sh("echo kept > ~/.settings; echo lost > /tmp/scratch; sudo touch /usr/lost");
    guest.control("stop", "").succeeds();
    assert_eq!(guest.await_stop(), "researcher1 stopped it");
    assert!(!trial.run(OWNER, "strongroom delegation list").succeeds().contains("live"));
    guest.control("start", "").succeeds();
    assert_eq!(
        guest.sh("cat ~/.settings /vaults/results/found; ls /tmp/scratch /usr/lost 2>/dev/null || true"),
        "kept\n42"
    );

    guest.control("delete", "--yes").succeeds();
    guest.control("start", "").fails(FAILED, "there is no VM researcher1/work");
    assert_holds(&trial.scratch("outside-results").join("found"), b"42\n");
}

fn exec_passes_streams_and_exit_codes(guest: Guest) {
    let ran = guest.script("tr a-z A-Z; echo warning >&2; exit 7").given("quiet words");
    assert_eq!((ran.code, ran.stdout.as_str(), ran.stderr.as_str()), (Some(7), "QUIET WORDS", "warning\n"));
    assert_eq!(guest.control("exec", "-- no-such-program").code, Some(127));
    assert_eq!(guest.script("kill -9 $$").outcome().code, Some(137));
    assert_eq!(
        guest.sh("id -un; hostname; pwd; python3 -c 'print(6 * 7)'"),
        "researcher1\nwork\n/home/researcher1\n42"
    );

    let (bytes, folder) = (Seeded::new("piped").bytes(3 << 20), guest.trial.scratch("piped"));
    fs::write(folder.join("in"), &bytes).unwrap();
    let mut cat = guest.script("cat");
    cat.stdin(fs::File::open(folder.join("in")).unwrap())
        .stdout(fs::File::create(folder.join("out")).unwrap());
    assert!(strongroom_system_tests::spawn(&mut cat).unwrap().wait().unwrap().success());
    assert_holds(&folder.join("out"), &bytes);
}

fn a_shell_has_a_terminal(trial: &Trial, guest: Guest) {
    let mut terminal = trial.command(OWNER, "script --quiet --return /dev/null --command");
    let ran = terminal
        .arg(format!("stty rows 31 cols 97; strongroom vm shell {}", guest.vm))
        .given("stty size; exit 9\n");
    assert_eq!(ran.code, Some(9), "{}", ran.stdout);
    assert!(ran.stdout.contains("31 97"), "{}", ran.stdout);
}

fn what_is_saved_is_in_the_vault_and_the_log(trial: &Trial, guest: Guest) {
    guest.sh("cd /vaults/results; echo 42 > found; sync found");
    guest.sh("cd /vaults/results; python3 -c \"import sqlite3; db = sqlite3.connect('db'); db.execute('create table t (x)'); db.commit()\"");
    assert_holds(&mounted(trial, "results").join("found"), b"42\n");
    let record = trial.await_record("--action file.create --path /found");
    assert_eq!((record.actor.as_deref(), record.details["delegate"].as_str()), (Some(OWNER), "vm-work"));
    let entries = trial.await_records(2, "--action run.enter --outcome ok");
    assert!(
        entries.iter().any(
            |entry| entry.details["way"] == "exec" && entry.object.as_deref() == Some("researcher1/work")
        )
    );
}

fn a_job_outlives_its_connection_and_its_port_is_forwarded(guest: Guest) {
    guest.sh("cd /vaults/results; setsid python3 -m http.server 8888 --bind 127.0.0.1 >/dev/null 2>&1 </dev/null &");
    guest.sh("until bash -c ': </dev/tcp/127.0.0.1/8888'; do sleep 0.2; done");
    let (address, _offered) = guest.offer("forward", "8888");
    let fetch = |host: &str| {
        let mut stream =
            TcpStream::connect(address.strip_prefix("http://").unwrap().trim_end_matches('/')).unwrap();
        stream.write_all(format!("GET /found HTTP/1.0\r\nHost: {host}\r\n\r\n").as_bytes()).unwrap();
        std::io::read_to_string(stream).unwrap()
    };
    assert!(fetch("127.0.0.1").ends_with("\r\n\r\n42\n"));
    assert_eq!(fetch("example.org"), "");
    if strongroom_system_tests::can_be_root() {
        let ask = "import sys, urllib.request as web; print(web.build_opener(web.ProxyHandler({})).open(sys.argv[1]).status)";
        let mut other = strongroom_system_tests::as_root("setpriv");
        let asked = other.args(["--reuid=65534", "/usr/bin/python3", "-c", ask, &address]).outcome();
        assert!(
            asked.code == Some(1)
                && asked.stderr.contains("Connection reset") | asked.stderr.contains("closed connection"),
            "{}",
            asked.stderr
        );
    }
}

fn drives_come_and_go_while_it_runs(trial: &Trial, guest: Guest) {
    fs::write(trial.vault().join("input"), "raw").unwrap();
    trial.unmount("").succeeds();
    guest.control("attach", "home --read-only --as data").succeeds();
    assert_eq!(guest.sh("cat /vaults/data/input"), "raw");
    guest.script("touch /vaults/data/new").outcome().fails(1, "Read-only file system");
    guest.control("detach", "home").succeeds();
    wait_until("the drive to go", || guest.sh("ls /vaults") == "results");
    guest.control("detach", "home").fails(FAILED, "has no drive home");
}

/// It has virtiofsd start all of its threads.
fn a_drive_takes_many_jobs_at_once(guest: Guest) {
    let each = |work| format!("for job in $(seq 8); do ({work}) & done; wait");
    guest.sh(&each("mkdir -p /vaults/results/$job; cd /vaults/results/$job; seq 60 | split -l 1; sync ."));
    guest.sh(&each("cat /vaults/results/$job/* >/dev/null"));
    assert_eq!(guest.sh("sudo sysctl -q vm.drop_caches=3; cat /vaults/results/?/* | wc -l"), "480");
}

fn nobody_else_enters(trial: &Trial) {
    for (user, cause) in [
        ("researcher2", "there is no VM researcher1/work of which"),
        ("superadmin", "only those on a VM's list"),
    ] {
        trial.run(user, "strongroom vm exec researcher1/work -- true").fails(DENIED, cause);
    }
}

fn the_screen_is_for_one_browser_and_ends_with_the_session(trial: &Trial, guest: Guest) {
    let (address, mut offered) = guest.offer("screen", "--no-browser");
    let (host, path) = address.strip_prefix("http://").unwrap().split_once('/').unwrap();
    let status = |path: &str| {
        let mut stream = TcpStream::connect(host).unwrap();
        stream.write_all(format!("GET /{path} HTTP/1.0\r\nHost: {host}\r\n\r\n").as_bytes()).unwrap();
        std::io::read_to_string(stream).unwrap().split(' ').nth(1).unwrap().to_owned()
    };
    assert_eq!(["guess/screen.socket", path, path].map(status), ["403", "303", "403"]);

    trial.run(OWNER, "strongroom logout").succeeds();
    let ended = wait_for("the screen to end", || offered.0.try_wait().unwrap());
    assert_eq!(ended.code(), Some(DENIED));
}
