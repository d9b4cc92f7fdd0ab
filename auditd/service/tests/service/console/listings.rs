//! Links that keep their meaning, times, sentences and charts.

use std::time::Duration;

use strongroom_audit_protocol::{Action, Event};
use strongroom_common::Timestamp;

use super::between;
use crate::fixture::{Fixture, name};

#[test]
fn a_pages_address_and_links_give_the_same_records_later() {
    let fixture = Fixture::running();
    let (ada, iris) = (fixture.user("ada"), fixture.visitor("iris"));
    fixture.store(ada.opens(1, 150));
    let first = iris.search(&[("actor", "ada"), ("since", "1h")]);
    let second = iris.get(&first.link("Older →"));
    fixture.store(ada.opens(151, 10));
    assert_eq!((first.rows().len(), second.rows().len()), (100, 50));
    for address in [first.address(), second.link("← Newest")] {
        assert!(between(&address, "since=", "&").ends_with('Z'), "{address}");
        assert_eq!(iris.get(&address).says("newer records match too").rows(), first.rows());
    }
    assert_eq!(iris.get(&second.address()).rows(), second.rows());
    assert_eq!(iris.get(&first.link("JSON Lines")).body.lines().count(), 150);
    iris.get(&iris.get(&first.address()).link("Show them")).says("opened /160").lacks("newer records");
    let report = iris.get("/report?since=6d").address();
    assert!(
        report.contains(&format!("until={:.10}", Timestamp::now().to_string())) && !report.contains("6d"),
        "{report}"
    );
}

#[test]
fn a_time_that_is_copied_from_a_row_finds_that_row() {
    let fixture = Fixture::running();
    let (ada, iris) = (fixture.user("ada"), fixture.visitor("iris"));
    let ago = |seconds| Event {
        time: Timestamp::now().minus(Duration::from_secs(seconds)),
        ..ada.event("file.open", &format!("/{seconds}"))
    };
    fixture.store(ada.batch(1, &[ago(20), ago(10), ago(0)]));
    let shown =
        super::without_tags(between(&iris.search(&[("path", "10")]).body, "<td class=\"when\">", "</td>"));
    let page = iris.search(&[("action", "file"), ("since", &shown), ("until", &shown)]);
    assert_eq!(page.says("opened /10").rows().len(), 1);
}

#[test]
fn a_change_reads_as_a_sentence_and_a_release_names_its_group() {
    let fixture = Fixture::running();
    let iris = fixture.visitor("iris");
    let by_sam = |action, object: &str| Event::now(Action::named(action)).by(&name("sam")).on(object);
    let change = |action, object, before: &str, after: &str| {
        by_sam(action, object).with("before", before).with("after", after)
    };
    let of_member = |key, before, after| change("vault.members", "sam/crew", before, after).with("key", key);
    let release = by_sam("recovery.release", &"3".repeat(32)).with("to", "lee");
    let (events, sentences): (Vec<_>, Vec<_>) = [
        (of_member("bob/left", "", "false"), "sam added bob to sam/crew"),
        (of_member("bob/write", "false", "true"), "sam let bob read and change sam/crew"),
        (of_member("bob/left", "false", "true"), "sam recorded that bob has left sam/crew"),
        (of_member("bob/left", "true", ""), "sam removed bob from sam/crew"),
        (change("account.teams", "bob", "", "lab"), "sam set bob: teams to lab"),
        (change("account.teams", "bob", "lab", ""), "sam cleared bob: teams, which was lab"),
        (
            Event::now(Action::named("admin.signature")).by(&name("sam")).with("part", "1/2"),
            "sam signed a long action, of which this is part 1/2",
        ),
        (
            release.clone().with("group", "legal"),
            "sam released their share of group legal to lee, for order 33333333",
        ),
        (release, "sam released their share to lee, for order 33333333"),
    ]
    .into_iter()
    .unzip();
    fixture.store(fixture.main_batch(&events));
    assert_eq!(iris.search(&[("actor", "sam")]).rows(), sentences);
}

#[test]
fn every_bar_of_a_report_has_a_label_for_paper() {
    let fixture = Fixture::running();
    let page = fixture.visitor("iris").get("/report?since=6d");
    assert_eq!(between(&page.body, "class=\"labels", "</div>").matches("<span>").count(), 7);
}
