//! What a delegate may report and ask, and for how long its word on commits counts.

use std::time::Duration;

use strongroom_audit_protocol::{Action, Batch, Event, Sender, SenderGrant, Verdict, Witnesses};
use strongroom_common::{FailureKind, Hash, RandomId, Timestamp, VaultId};
use strongroom_keys::{Identity, Signed};
use strongroom_vault_format::Delegation;

use crate::fixture::{Fixture, User};

const VAULT: VaultId = VaultId::from_bytes([1; 16]);
const OTHER_VAULT: VaultId = VaultId::from_bytes([2; 16]);

struct Delegate<'a> {
    fixture: &'a Fixture,
    identity: Identity,
    terms: Delegation,
    grant: Signed<SenderGrant>,
}

impl<'a> Delegate<'a> {
    fn of(fixture: &'a Fixture, user: &User, change: impl FnOnce(&mut Delegation)) -> Self {
        let (identity, site) = (Identity::generate(), fixture.made.site.id());
        let mut terms = Delegation {
            id: RandomId::generate(),
            account: user.account.clone(),
            name: "cluster".parse().unwrap(),
            vault: VAULT,
            write: true,
            receiver: identity.public().recipient,
            delegate: identity.public(),
            keyring: Hash::ZERO,
            member_list: None,
            epochs: 1,
            epoch_keys: Hash::ZERO,
            issued: Timestamp::now(),
            expires: Timestamp::now().plus(Duration::from_hours(1)),
        };
        change(&mut terms);
        let delegation = Signed::sign(&terms, site, &user.key).ok();
        let grant = SenderGrant { delegation, ..user.grant.unverified().unwrap() };
        Self {
            fixture,
            identity,
            terms,
            grant: Signed::sign(&grant, site, &fixture.made.main.signing).unwrap(),
        }
    }

    fn event(&self, action: &'static str) -> Event {
        let account = self.grant.unverified().unwrap().account;
        Event::now(Action::named(action)).by(&account).in_vault(VAULT).under(self.terms.id, &self.terms.name)
    }

    fn batch(&self, event: Event) -> Batch {
        let (site, signer) = (&self.fixture.made.site, &self.identity.signing);
        Sender { site, signer, grant: Some(&self.grant), stream: RandomId::generate() }
            .sign(1, &[event])
            .unwrap()
    }

    fn reports_commit(&self, sequence: u64) {
        let event = self.event("mount.commit").with("sequence", sequence).with("commit", Hash::ZERO);
        self.fixture.store(self.batch(event.with("term", RandomId::generate())));
    }
}

#[test]
fn a_delegate_reports_what_a_mount_does_under_both_names_and_nothing_else() {
    let fixture = Fixture::running();
    let (ada, stranger) = (fixture.user("ada"), fixture.user("ada"));
    let job = Delegate::of(&fixture, &ada, |_| {});
    let open = job.event("file.open");
    fixture.store(job.batch(open.clone()));
    fixture.store(ada.opens(1, 1));
    assert_eq!(fixture.count("action = 'audit.pin'"), 1);

    let of_bob = Delegate::of(&fixture, &ada, |terms| terms.account = "bob".parse().unwrap());
    // The main service can sign any grant, but has not ada's key.
    let (planted, site) = (Delegate::of(&fixture, &stranger, |_| {}), fixture.made.site.id());
    let grant = SenderGrant {
        delegation: planted.grant.unverified().unwrap().delegation,
        ..ada.grant.unverified().unwrap()
    };
    let grant = Signed::sign(&grant, site, &fixture.made.main.signing).ok();
    for (batch, words) in [
        (job.batch(job.event("client.roster")), "only what a mount does"),
        (job.batch(job.event("client.renewal")), "only what a mount does"),
        (job.batch(job.event("file.declassify")), "only what a mount does"),
        (job.batch(open.clone().in_vault(OTHER_VAULT)), "only on its own vault"),
        (job.batch(ada.event("file.open", "/x").in_vault(VAULT)), "only under its own name"),
        (job.batch(open.clone().with("delegate", "laptop")), "only under its own name"),
        (Batch { grant: Some(ada.grant.clone()), ..job.batch(open) }, "audit-batch is not signed"),
        (of_bob.batch(of_bob.event("file.open")), "another account's delegation"),
        (planted.batch(planted.event("file.open")), "bound to another key"),
        (Batch { grant, ..planted.batch(planted.event("file.open")) }, "delegation is not signed"),
    ] {
        let verdicts = fixture.deliver(&[batch]);
        assert!(
            matches!(&verdicts[..], [Verdict::Refused { reason }] if reason.contains(words)),
            "{words}: {verdicts:?}"
        );
    }
    fixture.assert_intact();

    let ask = |vault| fixture.intake().newest_commit(vault, None, &job.identity.signing, &job.grant);
    ask(VAULT).unwrap();
    let refusal = ask(OTHER_VAULT).unwrap_err();
    assert!(
        refusal.kind() == FailureKind::Denied && refusal.to_string().contains("its own vault"),
        "{refusal}"
    );
}

#[test]
fn a_delegates_report_of_a_commit_counts_only_while_it_could_write() {
    let fixture = Fixture::running();
    let ada = fixture.user("ada");
    let newest = || {
        fixture
            .intake()
            .newest_commit(VAULT, None, &ada.key, &ada.grant)
            .unwrap()
            .newest
            .map(|it| it.sequence)
    };
    let (job, other) = (Delegate::of(&fixture, &ada, |_| {}), Delegate::of(&fixture, &ada, |_| {}));
    job.reports_commit(5);
    Delegate::of(&fixture, &ada, |terms| terms.write = false).reports_commit(100);
    Delegate::of(&fixture, &ada, |terms| terms.expires = Timestamp::now()).reports_commit(101);
    fixture.store(fixture.main_batch(&[job.event("delegation.revoke")]));
    job.reports_commit(102);
    assert_eq!(newest(), Some(5));
    other.reports_commit(6);
    assert_eq!(newest(), Some(6));
    let group =
        Witnesses { founding: Hash::ZERO, member_list: Hash::ZERO, writers: Vec::new(), readers: Vec::new() };
    assert!(fixture.intake().newest_commit(VAULT, Some(group), &ada.key, &ada.grant).unwrap().own.is_none());
}

#[test]
fn only_the_askers_own_highest_renewal_is_told() {
    let fixture = Fixture::running();
    let (ada, bob) = (fixture.user("ada"), fixture.user("bob"));
    let renewal =
        |user: &User, serial| user.event("client.renewal", "").in_vault(VAULT).with("serial", serial);
    fixture.store(ada.batch(1, &[renewal(&ada, 3), renewal(&ada, 2)]));
    fixture.store(bob.batch(1, &[renewal(&bob, 9)]));
    assert_eq!(fixture.intake().newest_commit(VAULT, None, &ada.key, &ada.grant).unwrap().renewals, 3);
}
