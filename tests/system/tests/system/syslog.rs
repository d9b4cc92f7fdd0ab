//! Forwarding to a real rsyslog.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs;
use std::net::TcpListener;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use strongroom_keys::{Signed, Statement};
use strongroom_system_tests::{AUDITD, Record, Signal, Trial, save, skip, spawn, trial, wait_until};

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

impl Rsyslog {
    /// It writes each message's parts, as it has parsed them, on one line. A line break in one would stay one.
    fn start(trial: &Trial, port: u16, tls: bool) -> Self {
        let root = trial.root().display();
        let (global, driver) = match tls {
            true => (
                format!(
                    r#"defaultNetstreamDriverCAFile="{root}/tls.crt" defaultNetstreamDriverCertFile="{root}/tls.crt" defaultNetstreamDriverKeyFile="{root}/tls.key""#
                ),
                r#"StreamDriver.Name="gtls" StreamDriver.Mode="1" StreamDriver.AuthMode="anon""#,
            ),
            false => (String::new(), ""),
        };
        let config = format!(
            r#"global(workDirectory="{root}" parser.escapeControlCharactersOnReceive="off" {global})
               module(load="imtcp" {driver})
               template(name="parts" type="string" string="%protocol-version% %syslogfacility% %syslogseverity% %app-name% %msgid% %msg%\n")
               ruleset(name="remote") {{ action(type="omfile" file="{root}/syslog" template="parts") }}
               input(type="imtcp" address="127.0.0.1" port="{port}" ruleset="remote")"#
        );
        fs::write(trial.path("rsyslog.conf"), config).unwrap();
        let mut command = Command::new(RSYSLOGD);
        Self(
            spawn(command.args(["-n", "-iNONE", "-f"]).arg(trial.path("rsyslog.conf")).stdout(Stdio::null()))
                .unwrap(),
        )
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
    trial.process(AUDITD).end_with(Signal::TERM);
    trial.up();
    Some(address.port())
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
    let rsyslog = Rsyslog::start(&trial, port, false);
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
    let _rsyslog = Rsyslog::start(&trial, port, false);
    await_all();
    assert_eq!(received(&trial).iter().filter(|(_, record)| record.seq == 1).count(), 1, "it began again");
}

#[test]
fn alerts_alone_reach_rsyslog_over_tls_with_their_severity() {
    let trial = trial!("openssl");
    crate::audit_proof::make_certificate(&trial);
    trial.await_records(3, "--action audit.alert");
    let Some(port) = forward(&trial, "send = 'alerts'\nauthorities = '../tls.crt'") else { return };
    let _rsyslog = Rsyslog::start(&trial, port, true);
    trial.run("superadmin", "strongroom-admin user role researcher2 sub-admin").succeeds();
    wait_until("the alert", || !received(&trial).is_empty());
    let alerts = received(&trial)
        .into_iter()
        .map(|(severity, record)| format!("{severity} {}", record.details["message"]));
    assert_eq!(Vec::from_iter(alerts), ["4 superadmin changed researcher2's role from user to sub-admin."]);
}
