//! Forwarding to a real rsyslog.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs;
use std::net::{TcpListener, TcpStream};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use strongroom_keys::{Signed, Statement};
use strongroom_system_tests::{
    AUDITD, FAILED, Record, Run, Signal, Trial, save, skip, spawn, trial, wait_for, wait_until,
};

#[derive(serde::Serialize, serde::Deserialize)]
struct Cursor {
    seq: u64,
}

impl Statement for Cursor {
    const KIND: &'static str = "audit-cursor";
    const VERSION: u32 = 1;
}

const RSYSLOGD: &str = "/usr/sbin/rsyslogd";

struct Rsyslog(Child);

/// Each names a certificate in the trial's folder.
struct Tls {
    shows: &'static str,
    /// What a client must show.
    wants: Option<&'static str>,
}

impl Rsyslog {
    /// It writes each message's parts, as it has parsed them, on one line. A line break in one would stay one.
    fn start(trial: &Trial, port: u16, tls: Option<Tls>) -> Self {
        let root = trial.root().display();
        let (global, driver) = tls.map_or_else(Default::default, |Tls { shows, wants }| {
            let (trusted, mode) = wants.map_or((shows, "anon"), |client| (client, "x509/certvalid"));
            (
                format!(
                    r#"defaultNetstreamDriverCAFile="{root}/{trusted}.crt" defaultNetstreamDriverCertFile="{root}/{shows}.crt" defaultNetstreamDriverKeyFile="{root}/{shows}.key""#
                ),
                format!(r#"StreamDriver.Name="gtls" StreamDriver.Mode="1" StreamDriver.AuthMode="{mode}""#),
            )
        });
        let config = format!(
            r#"global(workDirectory="{root}" parser.escapeControlCharactersOnReceive="off" {global})
               module(load="imtcp" {driver})
               template(name="parts" type="string" string="%protocol-version% %syslogfacility% %syslogseverity% %app-name% %msgid% %msg%\n")
               ruleset(name="remote") {{ action(type="omfile" file="{root}/syslog" template="parts") }}
               input(type="imtcp" address="127.0.0.1" port="{port}" ruleset="remote")"#
        );
        fs::write(trial.path("rsyslog.conf"), config).unwrap();
        let mut command = Command::new(RSYSLOGD);
        command.args(["-n", "-iNONE", "-f"]).arg(trial.path("rsyslog.conf")).stdout(Stdio::null());
        let running = Self(spawn(&mut command).unwrap());
        wait_until("rsyslog to listen", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        running
    }
}

impl Drop for Rsyslog {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Has the audit service send to a port on which nothing listens yet.
fn forward(trial: &Trial, settings: &str) -> Option<u16> {
    if !Path::new(RSYSLOGD).exists() {
        skip("it needs rsyslog and rsyslog-gnutls, which `make test` sets up");
        return None;
    }
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    trial.add_settings("audit/config.toml", &format!("[[syslog]]\naddress = '{address}'\n{settings}"));
    restart(trial);
    Some(address.port())
}

fn restart(trial: &Trial) {
    trial.process(AUDITD).end_with(Signal::TERM);
    trial.up();
}

/// Makes `NAME.crt`, which signs itself, and `NAME.key`.
pub(crate) fn make_certificate(trial: &Trial, name: &str, for_address: &str) {
    let line = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} -days 2 -keyout {name}.key \
         -out {name}.crt -addext subjectAltName=IP:{for_address} -addext basicConstraints=critical,CA:FALSE"
    );
    Command::new("openssl").args(line.split_whitespace()).current_dir(trial.root()).outcome().succeeds();
}

/// Starts the audit service afresh, since it tells only of its first failure, and returns why it cannot send.
fn complaint(trial: &Trial) -> String {
    let log = trial.path("log/strongroom-auditd.log");
    trial.process(AUDITD).end_with(Signal::TERM);
    fs::write(&log, "").unwrap();
    trial.up();
    wait_for("a complaint", || {
        let said = fs::read_to_string(&log).unwrap();
        said.split_inclusive('\n')
            .find(|line| line.contains("cannot send to") && line.ends_with('\n'))
            .map(str::to_owned)
    })
}

fn await_the_first_record(trial: &Trial) {
    restart(trial);
    wait_until("the records", || !received(trial).is_empty());
    assert_eq!(received(trial)[0].1.seq, 1, "what was refused has been passed over");
}

/// Each whole line's severity and record.
fn received(trial: &Trial) -> Vec<(u8, Record)> {
    let text = fs::read_to_string(trial.path("syslog")).unwrap_or_default();
    let parse = |line: &str| {
        let ["1", "13", severity, "strongroom-auditd", action, json] =
            line.splitn(6, ' ').collect::<Vec<_>>()[..]
        else {
            panic!("{line}")
        };
        let record: Record = serde_json::from_str(json).unwrap_or_else(|error| panic!("{error}: {line}"));
        assert!(
            record.action.starts_with(action)
                && line.trim_end().bytes().all(|byte| (b' '..=b'~').contains(&byte)),
            "{line}"
        );
        (severity.parse().unwrap(), record)
    };
    text.split_inclusive('\n').filter(|line| line.ends_with('\n')).map(parse).collect()
}

#[test]
fn every_record_reaches_rsyslog_as_one_message_through_outages_of_either_side() {
    let trial = trial!("sqlite3");
    let Some(port) = forward(&trial, "send = 'records'") else { return };
    let hostile =
        trial.vault().join(OsStr::from_bytes(b"a\n57 <110>1 - - - - - - forged\x1b[2J\xff\xc3\xa9"));
    let deep = (0..15).fold(trial.vault(), |path, _| path.join("é".repeat(120)));
    save(&hostile, b"").and_then(|()| fs::create_dir_all(deep)).unwrap();
    let await_all = || {
        let last = trial.records("").last().unwrap().seq;
        wait_until("rsyslog to have them all", || {
            received(&trial)
                .iter()
                .map(|(_, record)| record.seq)
                .filter(|seq| *seq <= last)
                .collect::<BTreeSet<_>>()
                .len() as u64
                == last
        });
        let cursor = || {
            let stored =
                trial.sql("audit/audit.db", "SELECT envelope FROM cursors WHERE name LIKE 'syslog%'");
            Signed::<Cursor>::from_json(stored.trim().as_bytes()).unwrap().unverified().unwrap().seq
        };
        wait_until("the cursor", || cursor() > last);
    };
    trial.await_records(16, "--action file.create");
    let rsyslog = Rsyslog::start(&trial, port, None);
    await_all();
    let (first, records) = (received(&trial), trial.records("--action file.create"));
    assert_eq!(
        first.iter().find(|(_, record)| record.seq == records[0].seq).unwrap().1.path,
        records[0].path
    );
    assert!(first.iter().any(|(_, record)| record.details.contains_key("shortened")));

    trial.process(AUDITD).end_with(Signal::KILL);
    drop(rsyslog);
    save(&trial.vault().join("meanwhile"), b"").unwrap();
    trial.up();
    trial.await_record("--path /meanwhile");
    let _rsyslog = Rsyslog::start(&trial, port, None);
    await_all();
    assert_eq!(received(&trial).iter().filter(|(_, record)| record.seq == 1).count(), 1, "it began again");
}

#[test]
fn alerts_alone_reach_rsyslog_over_tls_with_their_severity() {
    let trial = trial!("openssl");
    make_certificate(&trial, "tls", "127.0.0.1");
    trial.await_records(3, "--action audit.alert");
    let Some(port) = forward(&trial, "send = 'alerts'\nauthorities = '../tls.crt'") else { return };
    let _rsyslog = Rsyslog::start(&trial, port, Some(Tls { shows: "tls", wants: None }));
    trial.run("superadmin", "strongroom-admin user role researcher2 sub-admin").succeeds();
    wait_until("the alert", || !received(&trial).is_empty());
    let alerts = received(&trial)
        .into_iter()
        .map(|(severity, record)| format!("{severity} {}", record.details["message"]));
    assert_eq!(Vec::from_iter(alerts), ["4 superadmin changed researcher2's role from user to sub-admin."]);
}

#[test]
fn a_server_with_a_bad_certificate_is_sent_nothing_and_no_record_is_lost() {
    let trial = trial!("openssl");
    for (name, address) in [("sound", "127.0.0.1"), ("unknown", "127.0.0.1"), ("misnamed", "127.0.0.2")] {
        make_certificate(&trial, name, address);
    }
    fs::write(trial.path("trusted"), trial.read("sound.crt") + "\n" + &trial.read("misnamed.crt")).unwrap();
    let Some(port) = forward(&trial, "send = 'records'\nauthorities = '../trusted'") else { return };
    for (shows, cause) in [("unknown", "UnknownIssuer"), ("misnamed", "not valid for name")] {
        let _rsyslog = Rsyslog::start(&trial, port, Some(Tls { shows, wants: None }));
        let complaint = complaint(&trial);
        assert!(complaint.contains(cause) && received(&trial).is_empty(), "{complaint}");
    }
    let _rsyslog = Rsyslog::start(&trial, port, Some(Tls { shows: "sound", wants: None }));
    await_the_first_record(&trial);
}

#[test]
fn a_server_that_wants_a_client_certificate_gets_every_record_once_it_is_shown_the_right_one() {
    let trial = trial!("openssl");
    ["server", "client", "stranger"].iter().for_each(|name| make_certificate(&trial, name, "127.0.0.1"));
    let Some(port) = forward(&trial, "send = 'records'\nauthorities = '../server.crt'") else { return };
    let _rsyslog = Rsyslog::start(&trial, port, Some(Tls { shows: "server", wants: Some("client") }));
    let plain = trial.read("audit/config.toml");
    let configure =
        |more: &str| fs::write(trial.path("audit/config.toml"), format!("{plain}\n{more}")).unwrap();
    for refused in ["", "certificate = '../stranger.crt'\nkey = '../stranger.key'"] {
        configure(refused);
        let complaint = complaint(&trial);
        assert!(received(&trial).is_empty(), "{complaint}");
    }
    for file in ["client.crt", "client.key"] {
        fs::copy(trial.path(file), trial.path("audit").join(file)).unwrap();
    }
    configure("certificate = 'client.crt'\nkey = 'client.key'");
    await_the_first_record(&trial);
    trial.run("auditor", "strongroom-auditd backup audit copy").succeeds();
    assert_eq!(trial.read("copy/client.key"), trial.read("client.key"));

    trial.process(AUDITD).end_with(Signal::TERM);
    for (settings, cause) in [
        ("certificate = 'client.crt'", "both a certificate and a key"),
        ("certificate = 'client.crt'\nkey = 'client.crt'", "has no private key"),
        ("certificate = 'client.crt'\nkey = '../stranger.key'", "is not the key of"),
        ("certificate = 'client.crt'\nkey = 'client.key'\ntls = false", "only over TLS"),
    ] {
        configure(settings);
        trial.run("auditor", "strongroom-auditd serve audit").fails(FAILED, cause);
    }
}
