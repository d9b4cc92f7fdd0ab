//! What the pages say once a record has been deleted or altered.

use super::{Visitor, between};
use crate::fixture::{Fixture, wait_until};
use crate::web::Answer;

pub(super) const DROP_TRIGGERS: &str =
    "DROP TRIGGER records_are_not_removed; DROP TRIGGER records_are_not_changed";

impl Visitor<'_> {
    fn verify(&self) -> Answer {
        assert_eq!(self.send(&self.get("/").fill(&["Verify now"], &[])).status, 303);
        wait_until("the verification", || !self.get("/").text().contains("Verifying the whole log"));
        self.get("/")
    }
}

fn seq_of(fixture: &Fixture, path: &str) -> String {
    fixture.select(&format!("SELECT seq FROM records WHERE path = '{path}'")).remove(0)
}

#[test]
fn a_deleted_record_is_named_by_the_run_that_found_it_and_every_page_warns() {
    let fixture = Fixture::running();
    let iris = fixture.visitor("iris");
    fixture.store(fixture.user("ada").opens(1, 5));
    iris.verify().says("The log was intact").says("Every hash and signature held");
    iris.get("/report").says("Violations and integrity failures0").lacks("damaged");

    let seq = seq_of(&fixture, "/3");
    fixture.db().execute_batch(&format!("{DROP_TRIGGERS}; DELETE FROM records WHERE seq = {seq}")).unwrap();
    iris.get("/").says("damaged or tampered with").says("names no fault").lacks("verification found");
    for address in ["/search?path=3", "/user?name=ada"] {
        iris.get(address).says(&format!("Record {seq} is missing or has been altered"));
    }

    iris.verify()
        .says(&format!("verification found that record {seq} has been removed"))
        .lacks("names no fault");
    for address in ["/search", "/user?name=ada", "/record?seq=1", "/alerts", "/report", "/access"] {
        iris.get(address).says("The log is damaged or in doubt");
    }
    let report = iris.get("/report");
    report.says("Violations and integrity failures1");
    assert!(
        between(&report.text(), "AlertsTime", "Growth").contains("failed its verification"),
        "{}",
        report.text()
    );
}

#[test]
fn a_list_that_rests_on_an_altered_record_warns_before_any_verification() {
    let fixture = Fixture::running();
    let iris = fixture.visitor("iris");
    fixture.store(fixture.user("ada").opens(1, 5));
    iris.search(&[("path", "3")]).lacks("altered");
    let seq = seq_of(&fixture, "/3");
    fixture
        .db()
        .execute_batch(&format!("{DROP_TRIGGERS}; UPDATE records SET path = '/x' WHERE seq = {seq}"))
        .unwrap();
    iris.search(&[("path", "3")])
        .says("No record matches")
        .says(&format!("Record {seq} is missing or has been altered"));
}
