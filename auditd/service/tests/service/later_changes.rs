//! What the main service is told after a restore.

use strongroom_audit_protocol::{Action, AskLaterChanges, ChangesQuestion, Event, LaterChanges};
use strongroom_common::{FailureKind, RandomId, Result};
use strongroom_keys::{Signed, Signer};

use crate::fixture::Fixture;

fn ask(fixture: &Fixture, signer: &dyn Signer, question: &ChangesQuestion) -> Result<LaterChanges> {
    fixture.link().ask(&AskLaterChanges(Signed::sign(question, fixture.made.site.id(), signer)?))
}

#[test]
fn it_gets_its_own_later_changes_in_pages_and_nobody_else_gets_any() {
    let fixture = Fixture::running();
    let change = |action, name: &str| Event::now(Action::named(action)).on(name);
    let backup = fixture.main_batch(&[change("account.state", "before")]);
    let stream = backup.header.unverified().unwrap().stream;
    fixture.store(backup);
    fixture.store(fixture.user("ada").opens(1, 3));
    let refused = change("account.role", "refused").ended_by(&FailureKind::Denied.because("no"));
    fixture.store(fixture.main_batch(&[
        change("account.keys", "ada"),
        change("vault.open", "ada/home"),
        refused,
    ]));
    let names = Vec::from_iter((0..1500).map(|number| number.to_string()));
    fixture
        .store(fixture.main_batch(&Vec::from_iter(names.iter().map(|name| change("account.state", name)))));

    let main = &fixture.made.main.signing;
    let first = ask(&fixture, main, &ChangesQuestion { stream, next_event: 2, after: None }).unwrap();
    let question = ChangesQuestion { stream, next_event: 2, after: first.page.resume_after };
    let second = ask(&fixture, main, &question).unwrap();
    assert!(first.reaches_backup && second.page.resume_after.is_none());
    let told = first.page.records.into_iter().chain(second.page.records).map(|record| record.object.unwrap());
    assert_eq!(Vec::from_iter(told), names);

    for (stream, next_event) in [(stream, 3), (RandomId::generate(), 2)] {
        assert!(
            !ask(&fixture, main, &ChangesQuestion { stream, next_event, after: None })
                .unwrap()
                .reaches_backup
        );
    }
    let refusal = ask(&fixture, &fixture.user("ada").key, &question).err().unwrap();
    assert!(
        refusal.kind() == FailureKind::Denied && refusal.to_string().contains("is not signed"),
        "{refusal}"
    );
    assert_eq!(fixture.count("action = 'audit.later-changes'"), 5);
}
