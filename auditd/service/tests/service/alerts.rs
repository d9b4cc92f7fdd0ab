//! What raises an alert and what does not, acknowledging one, and the webhook.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rustix::process::Signal;
use serde_json::Value;
use strongroom_audit_protocol::auditor::{AccessChange, Acknowledge, ListAlerts};
use strongroom_audit_protocol::{Action, Alert, Event, Outcome};
use strongroom_common::{FailureKind, Timestamp, Token};

use crate::fixture::{Fixture, PASSWORD, auditd, expect, name, wait_until};

fn event(action: &'static str, actor: &str, object: &str) -> Event {
    Event::now(Action::named(action)).by(&name(actor)).on(object)
}

fn denied(event: Event) -> Event {
    Event { outcome: Outcome::Denied, ..event }
}

impl Fixture {
    fn alerts(&self, session: &Token, all: bool) -> Vec<Alert> {
        self.link().ask(&ListAlerts { session: session.clone(), all }).unwrap()
    }

    /// The open alerts that everything so far has raised, oldest first. A recovery marks how far that is.
    fn raised(&self, session: &Token) -> Vec<String> {
        let mark = strongroom_common::RandomId::generate().to_string();
        self.store(self.main_batch(&[event("recovery.begin", "marker", &mark)]));
        wait_until("the alerts", || self.alerts(session, false).iter().any(|alert| alert.subject == mark));
        let alerts = self
            .alerts(session, false)
            .into_iter()
            .rev()
            .filter(|alert| !alert.message.starts_with("marker"));
        alerts.map(|alert| format!("{} {} {}", alert.severity.as_str(), alert.kind, alert.subject)).collect()
    }
}

#[test]
fn each_cause_raises_its_alert_once_and_no_alert_names_a_file() {
    let mut fixture = Fixture::spawned();
    let (ada, session) = (fixture.user("ada"), fixture.auditor("iris"));
    let role = |account| event("account.role", "sam", account).with("admin-action", "one");
    fixture.store(fixture.main_batch(&[
        denied(event("security.violation", "sam", "order")),
        denied(event("security.violation", "sam", "another")),
        denied(role("eve")),
        role("bob"),
        role("kim"),
        event("recovery.begin", "sam", "ada"),
        Event::now(Action::named("service.disk-low")),
    ]));
    fixture
        .store(ada.batch(1, &[ada.event("file.integrity", "/secret-name").with("reason", "/secret-name")]));
    fixture.store(ada.opens(5, 1));
    let expected = [
        "critical security-violation sam",
        "medium role-change bob",
        "high recovery-begun ada",
        "high disk-low store",
        "critical integrity-failure ada",
        "high sender-gap user:ada",
    ];
    assert_eq!(fixture.raised(&session), expected);
    assert_eq!(fixture.count("action = 'audit.alert' AND details LIKE '%secret-name%'"), 0);
    fixture.kill(Signal::KILL);
    fixture.spawn();
    assert_eq!(fixture.raised(&session), expected);
    fixture.assert_intact();
}

#[test]
fn failed_logins_count_by_name_and_by_peer_within_ten_minutes() {
    let fixture = Fixture::running();
    let session = fixture.auditor("iris");
    let refusal = |account: &str, peer: String, minutes_ago: u64| Event {
        time: Timestamp::now().minus(Duration::from_mins(minutes_ago)),
        ..denied(Event::now(Action::named("session.login")).on(account).with("peer", peer))
    };
    let slow = (0..8).rev().map(|step| refusal("slow", "uid:1".to_owned(), 3 * step));
    let sprayed = (0..20).map(|number| refusal(&format!("u{number}"), "uid:2".to_owned(), 0));
    let spread = (0..5).map(|number| refusal("ada", format!("uid:1{number}"), 0));
    fixture.store(fixture.main_batch(&slow.chain(sprayed).chain(spread).collect::<Vec<_>>()));
    assert_eq!(fixture.raised(&session), ["medium failed-logins uid:2", "medium failed-logins ada"]);
    (0..5).for_each(|_| assert_eq!(fixture.login("iris", "guess").unwrap_err().kind(), FailureKind::Denied));
    assert_eq!(fixture.raised(&session).len(), 3);
}

#[test]
fn failed_logins_for_a_second_name_from_one_host_raise_an_alert_of_their_own() {
    let fixture = Fixture::running();
    let session = fixture.auditor("iris");
    for account in ["ada", "bob"] {
        let refusal = denied(Event::now(Action::named("session.login")).on(account).with("peer", "uid:1"));
        fixture.store(fixture.main_batch(&vec![refusal; 5]));
        assert_eq!(fixture.raised(&session).last(), Some(&format!("medium failed-logins {account}")));
    }
}

#[test]
fn bulk_reading_is_unusual_only_past_the_threshold_and_twice_the_users_habit() {
    let mut fixture = Fixture::new();
    fixture.configure(|config| config + "bulk_files = 100\nbulk_mib = 10\n");
    fixture.start();
    let (session, now) = (fixture.auditor("iris"), Timestamp::now());
    let [light, habitual, sudden] = ["light", "habitual", "sudden"].map(|account| fixture.user(account));
    let opens = |user: &crate::fixture::User, first, count, time| {
        fixture.store(user.batch(first, &vec![Event { time, ..user.event("file.open", "/x") }; count]))
    };
    opens(&light, 1, 99, now);
    opens(&habitual, 1, 90, now.minus(Duration::from_hours(48)));
    opens(&habitual, 91, 170, now);
    opens(&sudden, 1, 100, now);
    let fetch = Event { time: now, ..event("vault.fetch", "thief", "thief/home").with("bytes", 6 << 20) };
    fixture.store(fixture.main_batch(std::slice::from_ref(&fetch)));
    // What their own client reports must not reset the service's count.
    opens(&fixture.user("thief"), 1, 1, now.minus(Duration::from_hours(2)));
    fixture.store(fixture.main_batch(&[fetch]));
    assert_eq!(fixture.raised(&session), ["high bulk-reading sudden", "high bulk-reading thief"]);
    opens(&habitual, 261, 30, now);
    assert_eq!(fixture.raised(&session)[2..], ["high bulk-reading habitual"]);
}

#[test]
fn the_logs_own_disk_and_a_damaged_record_raise_alerts_too() {
    let mut fixture = Fixture::new();
    fixture.configure(|config| config.replace("low_disk_percent = 0", "low_disk_percent = 100"));
    fixture.start();
    let session = fixture.auditor("iris");
    assert_eq!(fixture.raised(&session), ["high disk-low audit log"]);
    fixture.stop();
    fixture
        .db()
        .execute_batch("DROP TRIGGER records_are_not_removed; DELETE FROM records WHERE seq = 1")
        .unwrap();
    fixture.start();
    wait_until("the alert", || {
        fixture.alerts(&session, false)[0].message.contains("failed its verification")
    });
    fixture.store(fixture.main_batch(&[event("account.role", "sam", "bob")]));
    assert_eq!(fixture.raised(&session).last().unwrap(), "medium role-change bob");
}

#[test]
fn a_cursor_that_was_moved_on_is_found_and_silences_nothing() {
    let mut fixture = Fixture::running();
    let session = fixture.auditor("iris");
    fixture.raised(&session);
    fixture.stop();
    // Only its signature is wrong.
    let stored = fixture.select("SELECT envelope FROM cursors WHERE name = 'alerts'").remove(0);
    let mut envelope: serde_json::Value = serde_json::from_str(&stored).unwrap();
    let payload = STANDARD.decode(envelope["payload"].as_str().unwrap()).unwrap();
    envelope["payload"] =
        STANDARD.encode(str::from_utf8(&payload).unwrap().replace("\"seq\":", "\"seq\":10")).into();
    fixture.db().execute("UPDATE cursors SET envelope = ?", [envelope.to_string()]).unwrap();
    expect(&mut auditd("verify", &fixture.folder), 4, "the cursor of alerts is false");
    fixture.start();
    fixture.store(fixture.main_batch(&[event("account.role", "sam", "bob")]));
    assert_eq!(fixture.raised(&session), ["medium role-change bob"]);
}

#[test]
fn a_flood_of_lesser_alerts_does_not_hide_a_critical_one() {
    let fixture = Fixture::running();
    let session = fixture.auditor("iris");
    let flood = (0..1100).map(|number| event("account.role", "sam", &format!("u{number}")));
    let violation = denied(event("security.violation", "sam", "order"));
    fixture.store(fixture.main_batch(&[violation].into_iter().chain(flood).collect::<Vec<_>>()));
    assert_eq!(fixture.raised(&session)[0], "critical security-violation sam");
}

#[test]
fn a_removed_audit_admin_raises_alerts_and_leaves_no_invitation_behind() {
    let fixture = Fixture::running();
    let (chief, invite) =
        (fixture.auditor("chief"), |who| AccessChange::Invite { name: name(who), admin: true });
    let invited = |by, who| fixture.change_access(by, invite(who)).unwrap().unwrap();
    let deputy = fixture.enroll("deputy", &invited(&chief, "deputy"), PASSWORD).unwrap();
    let way_back = invited(&deputy, "alias");
    fixture.change_access(&chief, AccessChange::Remove(name("deputy"))).unwrap();
    assert_eq!(fixture.enroll("alias", &way_back, PASSWORD).unwrap_err().kind(), FailureKind::Denied);
    assert_eq!(
        fixture.raised(&chief),
        ["deputy", "alias", "deputy"].map(|who| format!("medium role-change {who}"))
    );
}

#[test]
fn an_acknowledgement_is_a_record_and_lets_the_same_cause_alert_again() {
    let fixture = Fixture::running();
    let session = fixture.auditor("iris");
    let violate =
        || fixture.store(fixture.main_batch(&[denied(event("security.violation", "sam", "order"))]));
    let acknowledge = |id| {
        fixture.link().ask(&Acknowledge {
            session: session.clone(),
            alerts: vec![id],
            note: "a test".to_owned(),
        })
    };
    violate();
    fixture.raised(&session);
    let id = fixture.alerts(&session, false).last().unwrap().id;
    acknowledge(id).unwrap();
    assert!(fixture.raised(&session).is_empty());
    let seen = fixture.alerts(&session, true).pop().unwrap().acknowledged.unwrap();
    assert_eq!((seen.by.as_str(), seen.note.as_str()), ("iris", "a test"));
    assert_eq!([id, 1].map(|id| acknowledge(id).unwrap_err().kind()), [FailureKind::NotFound; 2]);
    violate();
    assert_eq!(fixture.raised(&session), ["critical security-violation sam"]);
}

/// Takes one request, answers it with `status`, and returns its JSON.
fn answer(hook: &TcpListener, status: u16) -> Value {
    let mut accepted = None;
    wait_until("the webhook to be called", || {
        accepted = hook.accept().ok();
        accepted.is_some()
    });
    let mut stream = BufReader::new(accepted.unwrap().0);
    let head: Vec<_> = stream
        .by_ref()
        .lines()
        .map(|line| line.unwrap().to_lowercase())
        .take_while(|line| !line.is_empty())
        .collect();
    assert_eq!(head[0], "post /hook/secret http/1.1");
    let mut body =
        vec![0; head.iter().find_map(|line| line.strip_prefix("content-length: ")).unwrap().parse().unwrap()];
    stream.read_exact(&mut body).unwrap();
    write!(stream.get_mut(), "HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: 0\r\n\r\n")
        .unwrap();
    serde_json::from_slice(&body).unwrap()
}

#[test]
fn a_webhook_gets_each_alert_until_it_takes_it_and_hears_of_a_log_that_is_gone() {
    let (mut fixture, hook) = (Fixture::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    hook.set_nonblocking(true).unwrap();
    fixture.configure(|config| config + "[[webhook]]\nurl_file = 'hook'\n");
    std::fs::write(fixture.folder.join("hook"), "http://hooks.invalid/secret").unwrap();
    expect(&mut auditd("serve", &fixture.folder), 1, "must start with https://");
    std::fs::write(
        fixture.folder.join("hook"),
        format!("http://{}/hook/secret\n", hook.local_addr().unwrap()),
    )
    .unwrap();
    fixture.spawn();

    let begin = |account| event("recovery.begin", "sam", account).with("what", "<!everyone>");
    fixture.store(fixture.main_batch(&[begin("ada"), begin("bob")]));
    let refused = answer(&hook, 500);
    assert_eq!(refused["text"], "Strongroom, high: sam executed an order for the ‹!everyone›.");
    assert_eq!(answer(&hook, 200), refused);
    assert_eq!(answer(&hook, 500)["alert"]["subject"], "bob");
    fixture.kill(Signal::KILL);
    fixture.spawn();
    assert_eq!(answer(&hook, 204)["alert"]["subject"], "bob");

    std::fs::remove_file(fixture.folder.join("audit.db")).unwrap();
    let emergency = answer(&hook, 200);
    assert!(
        emergency["alert"]["severity"] == "critical"
            && emergency["text"].as_str().unwrap().contains("deleted or replaced")
    );
}

#[test]
fn a_misshapen_record_silences_no_alert() {
    let fixture = Fixture::running();
    let session = fixture.auditor("iris");
    fixture.raised(&session);
    let damage = "DROP TRIGGER records_are_not_changed; UPDATE records SET hash = x'' WHERE seq = 2";
    fixture.db().execute_batch(damage).unwrap();
    fixture.store(fixture.main_batch(&[denied(event("security.violation", "sam", "order"))]));
    assert!(fixture.raised(&session).contains(&"critical security-violation sam".to_owned()));
}

#[test]
fn an_audit_admin_cannot_demote_themselves_by_an_invitation() {
    let fixture = Fixture::running();
    let chief = fixture.auditor("chief");
    let invite = |admin| fixture.change_access(&chief, AccessChange::Invite { name: name("chief"), admin });
    assert!(invite(false).unwrap_err().to_string().contains("one always remains") && invite(true).is_ok());
}

#[test]
fn a_damaged_index_hides_neither_the_alerts_nor_the_overview() {
    let fixture = Fixture::running();
    let session = fixture.auditor("iris");
    fixture.store(fixture.main_batch(&[denied(event("security.violation", "sam", "order"))]));
    fixture.raised(&session);
    crate::queries::varied(&fixture);
    fixture.db().execute_batch("UPDATE blocks SET zones = x'', tallies = ''; DELETE FROM postings").unwrap();
    assert!(fixture.raised(&session).contains(&"critical security-violation sam".to_owned()));
    let overview = fixture.web("GET /", &[("cookie", &fixture.cookie(&session))], "");
    assert!(overview.status == 200 && overview.body.contains("index does not match"), "{}", overview.body);
}
