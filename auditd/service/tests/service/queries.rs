//! Filters, pages and the record of a query.

use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};
use strongroom_audit_protocol::{Action, Event, Filter, Origin, Outcome, ReadPage, Record, StartQuery};
use strongroom_common::{FailureKind, Timestamp, VaultId};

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
    ] {
        let found = fixture.pages(&session, filter.clone()).unwrap().concat();
        let paths: Vec<_> = found.iter().map(|record| record.path.as_deref().unwrap_or("none")).collect();
        assert_eq!(paths.join(" "), expected, "{filter:?}");
    }
    let too_long = fixture.pages(&session, path(&"x".repeat(9000))).unwrap_err();
    assert!(too_long.to_string().contains("at most 8192 bytes"), "{too_long}");
}

#[test]
fn pages_are_bounded_and_together_hold_every_match() {
    let fixture = Fixture::running();
    let ada = fixture.user("ada");
    for first in (1..104_000).step_by(4000) {
        fixture.store(ada.opens(first, 4000));
    }
    fixture.store(ada.batch(104_001, &vec![ada.event("file.write", &"x".repeat(8000)); 200]));
    let session = fixture.auditor("iris");
    let sizes = |filter| fixture.pages(&session, filter).unwrap().iter().map(Vec::len).collect::<Vec<_>>();
    assert_eq!(sizes(action("file.write")), [0, 130, 70]);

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
    let query = link.ask(&StartQuery { session: iris.clone(), filter: action("file") }).unwrap();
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
