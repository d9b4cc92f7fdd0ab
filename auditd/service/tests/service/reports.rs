//! Reports, over a log whose sums are known.

use std::time::Duration;

use strongroom_audit_protocol::auditor::MakeReport;
use strongroom_audit_protocol::report::{Activity, Count, Period};
use strongroom_audit_protocol::{Action, Event, Outcome};
use strongroom_common::{FailureKind, Timestamp};

use crate::fixture::{Fixture, name};

fn ago(days: u64) -> Timestamp {
    Timestamp::now().minus(Duration::from_hours(24 * days))
}

#[test]
fn a_report_adds_up_its_period_across_the_index_and_what_follows_it() {
    let fixture = Fixture::running();
    let (ada, bob, session) = (fixture.user("ada"), fixture.user("bob"), fixture.auditor("iris"));
    let by_service = |days, action, account: &str| Event {
        time: ago(days),
        ..Event::now(Action::named(action)).by(&name("sam")).on(account)
    };
    let join = |days, account, teams| by_service(days, "account.teams", account).with("after", teams);
    fixture.store(fixture.main_batch(&[
        by_service(200, "account.register", "ada"),
        join(200, "ada", "old"),
        join(100, "ada", "lab"),
        join(100, "bob", "lab"),
        join(15, "bob", "annex"),
        join(2, "ada", "later"),
        by_service(15, "account.role", "bob"),
        by_service(40, "account.role", "ada"),
        by_service(15, "vault.fetch", "bob/home").by(&name("bob")).with("bytes", 4096),
        by_service(15, "recovery.begin", "ada"),
        Event { outcome: Outcome::Denied, ..by_service(15, "security.violation", "order") },
    ]));
    for (round, days) in (0..).zip([30, 20, 15, 15, 10, 5]) {
        fixture.store(
            ada.batch(
                1 + 4000 * round,
                &vec![Event { time: ago(days), ..ada.event("file.open", "/x") }; 4000],
            ),
        );
    }
    let write = Event { time: ago(12), ..bob.event("file.write", "/y") };
    fixture.store(bob.batch(1, &[write.clone(), Event { outcome: Outcome::Denied, ..write }]));
    fixture.await_index();

    let make = |since, until| {
        fixture.link().ask(&MakeReport { session: session.clone(), period: Period { since, until } })
    };
    let report = make(Some(ago(20)), Some(ago(10))).unwrap();
    let row = |name: &str, records, opens, changes, denied, fetched| Activity {
        name: name.to_owned(),
        records,
        opens,
        changes,
        denied,
        fetched,
    };
    assert_eq!(
        report.users,
        [row("ada", 16_000, 16_000, 0, 0, 0), row("sam", 4, 0, 0, 1, 0), row("bob", 3, 0, 1, 1, 4096)]
    );
    assert_eq!(report.teams, [row("lab", 16_003, 16_000, 1, 1, 4096), row("annex", 3, 0, 1, 1, 4096)]);
    assert_eq!(
        report.summary.days.iter().map(Count::total).collect::<Vec<_>>(),
        [4000, 0, 0, 0, 0, 8005, 0, 0, 2, 0, 4000]
    );
    assert_eq!(
        [&report.role_changes, &report.escrow, &report.violations].map(|listed| listed.records.len()),
        [1; 3]
    );

    let (growth, forecast) = (&report.summary.growth, &report.summary.forecast);
    assert_eq!(growth[0].month, format!("{:.7}", ago(200).to_string()));
    assert_eq!((growth.last().unwrap().accounts, forecast.len()), (1, 6));
    assert_eq!(forecast[0].month, growth.last().unwrap().month);
    assert_eq!(make(None, None).unwrap().summary.first_day, format!("{:.10}", ago(200).to_string()));
    assert_eq!(make(Some(ago(1)), Some(ago(9))).unwrap_err().kind(), FailureKind::Usage);
    assert_eq!(
        fixture.select("SELECT outcome FROM records WHERE action = 'audit.report' AND actor = 'iris'"),
        ["ok", "ok", "failed"]
    );
}

#[test]
fn a_summary_takes_the_main_services_key_and_names_nobody() {
    let fixture = Fixture::running();
    let ada = fixture.user("ada");
    fixture.store(ada.batch(1, &[ada.event("file.open", "/secret-name").on("ada/home")]));
    let ask = |key| fixture.intake().summary(&name("sam"), Period::default(), key);
    assert_eq!(ask(&ada.key).unwrap_err().kind(), FailureKind::Denied);
    let json = serde_json::to_string(&ask(&fixture.made.main.signing).unwrap()).unwrap();
    assert!(
        json.contains(r#"{"of":"file.open","ok":1"#)
            && !json.contains("secret-name")
            && !json.contains("ada"),
        "{json}"
    );
    assert_eq!(fixture.select("SELECT outcome FROM records WHERE action = 'audit.report'"), ["denied", "ok"]);
}

#[test]
fn a_client_neither_names_things_in_a_summary_nor_crowds_others_off_a_list() {
    let fixture = Fixture::running();
    let (eve, session) = (fixture.user("eve"), fixture.auditor("iris"));
    fixture.store(fixture.main_batch(&[Event::now(Action::named("security.violation"))]));
    fixture.store(eve.batch(1, &vec![eve.event("file.integrity", "/x"); 300]));
    fixture
        .store(eve.batch(301, &[eve.event("file.patient-smith", "/x"), eve.event("file.open.smith", "/x")]));
    fixture.deliver(&vec![fixture.user("oscar").batch(1, &[eve.event("file.open", "/x")]); 250]);
    let report =
        fixture.link().ask(&MakeReport { session, period: Period { since: None, until: None } }).unwrap();
    let names =
        report.summary.actions.iter().map(|count| count.of.as_str()).filter(|name| name.starts_with("file"));
    assert_eq!(names.collect::<Vec<_>>(), ["file.integrity", "file.open", "file.other"]);
    assert!(report.violations.more);
    assert_eq!(report.violations.records.last().unwrap().action.as_str(), "security.violation");
}
