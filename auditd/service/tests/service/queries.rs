//! Filters, pages and the record of a query.

use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};
use strongroom_audit_protocol::auditor::{ReadPage, StartQuery};
use strongroom_audit_protocol::{Action, Event, Filter, Origin, Outcome, Record};
use strongroom_common::{FailureKind, Hash, Timestamp, VaultId};

use crate::fixture::{Fixture, name};

fn action(text: &str) -> Filter {
    Filter { action: Some(text.parse().unwrap()), ..Filter::default() }
}

#[test]
fn each_filter_finds_its_records_and_no_others() {
    let fixture = Fixture::running();
    let (ada, bob, vault) = (fixture.user("ada"), fixture.user("bob"), VaultId::from_bytes([7; 16]));
    let at = |micros| Timestamp::from_micros(micros).unwrap();
    let events = [
        Event { time: at(20), file: Some(u64::MAX), ..ada.event("file.open", "/data/a").in_vault(vault) },
        Event { time: at(10), outcome: Outcome::Denied, ..ada.event("file.open-dir", "/database") },
        Event { time: at(30), ..ada.event("file.rename", "/old").with_path("to", b"/data") },
    ];
    fixture.store(ada.batch(1, &events));
    fixture.store(bob.batch(1, &[bob.event("mount.start", "/b%").on("bob/home")]));
    fixture.store(fixture.main_batch(&[ada.event("filer.add", "/main")]));
    let session = fixture.auditor("iris");

    let all = Filter::default;
    let path = |path: &str| Filter { path: Some(path.to_owned()), ..all() };
    for (filter, expected) in [
        (action("file"), "/data/a /database /old"),
        (action("file.open"), "/data/a"),
        (Filter { actor: Some(name("ada")), ..all() }, "/data/a /database /old /main"),
        (Filter { actor: Some(name("bob")), ..action("file") }, ""),
        (Filter { outcome: Some(Outcome::Denied), ..all() }, "/database"),
        (Filter { since: Some(at(20)), until: Some(at(30)), ..all() }, "/data/a"),
        (Filter { sender: Some(Origin::MainService), ..all() }, "/main"),
        (Filter { object: Some("bob/home".to_owned()), ..all() }, "/b%"),
        (Filter { vault: Some(vault), ..all() }, "/data/a"),
        (Filter { file: Some(u64::MAX), ..all() }, "/data/a"),
        (path("data/"), "/data/a /old"),
        (path("/"), "/data/a /database /old /b% /main"),
        (path("/%"), ""),
        (path("a"), "/data/a"),
        (path("/a"), ""),
        (Filter { about: Some("bob/home".to_owned()), ..all() }, "/b%"),
        (Filter { seq: Some(4), ..all() }, "/database"),
    ] {
        let found = fixture.pages(&session, filter.clone()).unwrap().concat();
        let paths: Vec<_> = found.iter().map(|record| record.path.as_deref().unwrap_or("none")).collect();
        assert_eq!(paths.join(" "), expected, "{filter:?}");
    }
    let too_long = fixture.pages(&session, path(&"x".repeat(9000))).unwrap_err();
    assert!(too_long.to_string().contains("1 to 8192 bytes"), "{too_long}");
}

#[test]
fn an_order_is_found_by_the_start_of_its_id() {
    let fixture = Fixture::running();
    let (order, alike) = (format!("c0ffee12{}", "3".repeat(24)), format!("c0ffee12{}", "4".repeat(24)));
    let event = |action, path: &str| Event::now(Action::named(action)).at_path(path.as_bytes());
    fixture.store(fixture.main_batch(&[
        event("order.execute", "executed").on(&order),
        event("recovery.begin", "begun").on("ada").with("order", &order),
        event("order.request", "alike").on(&alike),
        event("account.register", "namesake").on("c0ffee12"),
        event("account.register", "no-order").on("c0ffee12345"),
    ]));
    fixture.store(fixture.user("ada").opens(1, 1));
    let session = fixture.auditor("iris");
    for (key, typed, expected) in [
        ("about", &order[..], "executed begun"),
        ("about", "C0FFEE123", "executed begun"),
        ("object", "c0ffee123", "executed"),
        ("about", "c0ffee12", "executed begun alike namesake"),
        ("about", "c0ffee1", ""),
        ("about", "0ffee123", ""),
    ] {
        let found = fixture.pages(&session, Filter::from_pairs([(key, typed)]).unwrap()).unwrap().concat();
        let paths: Vec<_> = found.iter().filter_map(|record| record.path.as_deref()).collect();
        assert_eq!(paths.join(" "), expected, "{key} {typed}");
    }
}

#[test]
fn pages_are_bounded_and_together_hold_every_match() {
    let mut fixture = Fixture::new();
    fixture.configure(|config| config + "bulk_files = 1000000");
    fixture.start();
    let ada = fixture.user("ada");
    for first in (1..104_000).step_by(4000) {
        fixture.store(ada.opens(first, 4000));
    }
    fixture.store(ada.batch(104_001, &vec![ada.event("file.write", &"x".repeat(8000)); 200]));
    let session = fixture.auditor("iris");
    let sizes = |filter| fixture.pages(&session, filter).unwrap().iter().map(Vec::len).collect::<Vec<_>>();
    assert_eq!(
        sizes(action("file.write")).into_iter().filter(|size| *size > 0).collect::<Vec<_>>(),
        [132, 68]
    );

    let pages = fixture.pages(&session, Filter::default()).unwrap();
    assert!(pages.iter().all(|page| page.len() <= 1000));
    let numbers = pages.iter().flatten().map(|record| record.seq);
    assert!(numbers.eq(1..fixture.count("true") as u64));
    assert_eq!(
        fixture.select("SELECT actor || coalesce(' ' || (details ->> 'action'), '') FROM records WHERE action = 'audit.query'"),
        ["iris file.write", "iris"]
    );
}

#[test]
fn a_page_comes_only_from_a_query_that_this_session_put_on_the_record() {
    let fixture = Fixture::running();
    let (iris, otto, link) = (fixture.auditor("iris"), fixture.auditor("otto"), fixture.link());
    let query =
        link.ask(&StartQuery { session: iris.clone(), filter: action("file"), export: None }).unwrap();
    for (session, query) in [(&otto, query), (&iris, query + 1), (&iris, 0), (&iris, u64::MAX)] {
        let failure = link.ask(&ReadPage { session: session.clone(), query, after: 0 }).unwrap_err();
        assert_eq!(failure.kind(), FailureKind::Denied);
    }
    fixture.store(fixture.user("ada").opens(1, 1));
    for after in [0, query, u64::MAX] {
        let page = link.ask(&ReadPage { session: iris.clone(), query, after }).unwrap();
        assert_eq!((page.records, page.resume_after), (vec![], None));
    }
}

fn any_event() -> impl Strategy<Value = Event> {
    let text = || prop::collection::vec(any::<char>(), 0..8).prop_map(String::from_iter);
    let details = prop::collection::btree_map(text(), text(), 0..3);
    let micros = -(1_i64 << 55)..1 << 57;
    (
        micros,
        prop::option::of(text()),
        prop::option::of(text()),
        any::<(Option<[u8; 16]>, Option<u64>)>(),
        details,
    )
        .prop_map(|(micros, object, path, (vault, file), details)| Event {
            time: Timestamp::from_micros(micros).unwrap(),
            object,
            vault: vault.map(VaultId::from_bytes),
            file,
            path,
            details,
            ..Event::now(Action::named("vault.open"))
        })
}

#[test]
fn any_event_comes_back_as_it_was_sent_and_verifies() {
    let fixture = Fixture::running();
    let session = fixture.auditor("iris");
    let config = ProptestConfig {
        cases: 40,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    };
    let round_trip = |events: Vec<Event>| {
        fixture.store(fixture.main_batch(&events));
        let mut found = fixture.pages(&session, action("vault")).unwrap().concat();
        let back = found.drain(found.len() - events.len()..).map(|record| {
            let Record { time, actor, action, outcome, object, vault, file, path, details, .. } = record;
            Event { time, actor, action, outcome, object, vault, file, path, details }
        });
        prop_assert_eq!(back.collect::<Vec<_>>(), events);
        Ok(())
    };
    TestRunner::new(config).run(&prop::collection::vec(any_event(), 1..10), round_trip).unwrap();
    fixture.assert_intact();
}

#[test]
fn a_clock_that_is_wrong_hides_nothing() {
    let fixture = Fixture::running();
    let (ada, session, now) = (fixture.user("ada"), fixture.auditor("iris"), Timestamp::now());
    let hours = Duration::from_hours;
    let times = [now, now.minus(hours(5)), now.plus(hours(5)), now.minus(Duration::from_secs(60))];
    fixture.store(ada.batch(1, &times.map(|time| Event { time, ..ada.event("file.open", "/x") })));
    let found = |since, until| {
        let records =
            fixture.pages(&session, Filter { since: Some(since), until: Some(until), ..action("file") });
        records.unwrap().concat().iter().map(|record| record.time).collect::<Vec<_>>()
    };
    assert_eq!(
        found(now, now.plus(hours(1))),
        times[..3],
        "by its arrival, unless its clock is nearly right"
    );
    assert_eq!(found(now.minus(hours(6)), now.minus(hours(4))), times[1..2]);
}

#[test]
fn a_project_has_what_happened_in_a_vault_while_that_had_its_tag() {
    let fixture = Fixture::running();
    let (ada, session) = (fixture.user("ada"), fixture.auditor("iris"));
    let mut next = 1..;
    let mut open = |path, vault| {
        fixture.store(ada.batch(next.next().unwrap(), &[ada.event("file.open", path).on(vault)]))
    };
    let change = |action, vault, before, after| {
        fixture.store(fixture.main_batch(&[
            Event::now(Action::named(action)).on(vault).with("before", before).with("after", after),
        ]));
    };
    change("vault.create", "ada/scans", "", r#"{"project":"study"}"#);
    open("/born-tagged", "ada/scans");
    open("/before", "ada/home");
    change("vault.project", "ada/home", "", "study");
    open("/during", "ada/home");
    change("vault.project", "ada/home", "study", "");
    change("account.projects", "bob", "study", "other study");
    open("/after", "ada/home");
    let found = fixture
        .pages(&session, Filter { project: "study".parse().ok(), ..Filter::default() })
        .unwrap()
        .concat();
    let found: Vec<_> =
        found.iter().map(|record| record.path.as_deref().unwrap_or(record.action.as_str())).collect();
    assert_eq!(found, ["vault.create", "/born-tagged", "vault.project", "/during", "vault.project"]);
}

#[test]
fn a_clock_that_steps_back_after_a_tagging_hides_nothing_from_the_project() {
    let fixture = Fixture::running();
    let (ada, session) = (fixture.user("ada"), fixture.auditor("iris"));
    let tagging = Event::now(Action::named("vault.project")).on("ada/home").with("after", "study");
    let time = Timestamp::now().plus(std::time::Duration::from_hours(1));
    fixture.store(fixture.main_batch(&[Event { time, ..tagging }]));
    fixture.store(ada.batch(1, &[ada.event("file.open", "/x").on("ada/home")]));
    let found = fixture.pages(&session, Filter { project: "study".parse().ok(), ..Filter::default() });
    assert_eq!(found.unwrap().concat().len(), 2);
}

/// Forty thousand events, of which the first two blocks are indexed.
pub(crate) fn varied(fixture: &Fixture) -> Vec<Event> {
    let deep = "/d".repeat(18);
    let event = |n: u64| {
        let pick = |salt: u8, choices: u64| {
            u64::from(Hash::of(&[&n.to_be_bytes()[..], &[salt]].concat()).as_bytes()[0]) % choices
        };
        let action = ["vault.open", "vault.fetch", "session.login", "team.quota"]
            [usize::try_from(pick(0, 4)).unwrap()];
        let path = format!("{}/f{}/g{}", if pick(1, 50) == 0 { &deep } else { "" }, pick(2, 3), pick(3, 200));
        let event =
            Event::now(Action::named(action)).by(&name(&format!("u{}", pick(4, 5)))).at_path(path.as_bytes());
        // Mostly in order, as a log is.
        let time = Timestamp::from_micros(if n % 5000 == 7 { 3 } else { n.cast_signed() }).unwrap();
        let outcome = if n.is_multiple_of(997) { Outcome::Denied } else { Outcome::Ok };
        Event { time, outcome, file: Some(n % 3000), ..event }
    };
    let events: Vec<_> = (0..40_000).map(event).collect();
    events.chunks(3000).for_each(|batch| fixture.store(fixture.main_batch(batch)));
    fixture.await_index();
    events
}

#[test]
fn the_index_finds_exactly_what_reading_every_record_would() {
    let fixture = Fixture::running();
    let (events, session) = (varied(&fixture), fixture.auditor("iris"));
    let sometimes = |choices: &[&str]| {
        prop::option::weighted(
            0.4,
            prop::sample::select(choices.iter().map(|text| text.to_string()).collect::<Vec<_>>()),
        )
    };
    let deep = format!("{}/f1", "/d".repeat(18));
    let conditions = (
        sometimes(&["u0", "u4", "nobody"]),
        sometimes(&["vault", "vault.open", "team", "vaul"]),
        sometimes(&["/f1", "/f2/g17", "g17", "/d/d", &deep, "/g17"]),
        prop::option::weighted(0.3, 0..3000_u64),
        any::<bool>(),
        (0..40_000_i64, 1..20_000_i64),
    );
    let config = ProptestConfig {
        cases: 80,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    };
    let outcome =
        TestRunner::new(config).run(&conditions, |(actor, action, path, file, denied, (since, span))| {
            let is_wanted = |event: &&Event| {
                let at = event.path.as_ref().unwrap();
                (since..since + span).contains(&event.time.micros())
                    && actor.iter().all(|actor| event.actor.as_ref().unwrap().as_str() == actor)
                    && action
                        .iter()
                        .all(|action| format!("{}.", event.action).starts_with(&format!("{action}.")))
                    && path.iter().all(|path| {
                        format!("{at}/").starts_with(&format!("{path}/")) || at.ends_with(&format!("/{path}"))
                    })
                    && file.iter().all(|file| event.file == Some(*file))
                    && (!denied || event.outcome == Outcome::Denied)
            };
            let expected: Vec<_> =
                events.iter().filter(is_wanted).map(|event| (event.time, event.path.clone())).collect();
            let [since, until] = [since, since + span].map(|micros| Timestamp::from_micros(micros).ok());
            let (actor, action, outcome) = (
                actor.as_deref().map(name),
                action.map(|action| action.parse().unwrap()),
                denied.then_some(Outcome::Denied),
            );
            let found = fixture
                .pages(
                    &session,
                    Filter { actor, action, path, file, outcome, since, until, ..Filter::default() },
                )
                .unwrap();
            prop_assert_eq!(
                found.concat().into_iter().map(|record| (record.time, record.path)).collect::<Vec<_>>(),
                expected
            );
            Ok(())
        });
    outcome.unwrap();
    fixture.assert_intact();
}
