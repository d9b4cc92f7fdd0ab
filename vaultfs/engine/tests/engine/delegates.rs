//! Whose delegations count, and what a keyring that drops one takes from it.

use std::sync::Arc;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use strongroom_common::{AccountName, FailureKind, Hash, RandomId, Reason, Result, Timestamp};
use strongroom_engine::{
    Access, DelegationTerms, KeyringSigner, NextKeyring, OpenOptions, Trust, Vault, in_turn,
    keyring_after_recovery,
};
use strongroom_keys::{Identity, Signed};
use strongroom_storage::Storage;
use strongroom_store::VaultStore;
use strongroom_test_assertions::assert_refused;
use strongroom_vault_format::{
    Commit, CommitHeader, Delegation, Discard, Journal, Keyring, MemberChange, SealedDelegation, SoundKeyring,
};

use crate::fixture::{Fixture, MIB, get, pattern, put};
use crate::groups::{Group, OWNER, READER, WRITER};

/// Someone's way into a vault, in person or as a delegate.
#[derive(Clone)]
struct Seat {
    store: Arc<VaultStore>,
    account: AccountName,
    options: OpenOptions,
}

impl Seat {
    fn of_owner(fixture: &Fixture) -> Self {
        Self { store: fixture.store(), account: "ada".parse().unwrap(), options: fixture.options.clone() }
    }

    fn in_group(group: &Group, who: usize) -> Self {
        let (store, account) = (group.store.clone(), group.people[who].0.clone());
        Self { store, account, options: group.options(who, Access::Read) }
    }

    fn signer(&self) -> KeyringSigner<'_> {
        KeyringSigner { site: self.options.site, account: &self.account, identity: &self.options.identity }
    }

    fn verify(&self, signed: &Signed<Keyring>) -> Result<SoundKeyring> {
        Keyring::verify(signed, self.options.site, self.options.vault)
    }

    fn keyring(&self) -> SoundKeyring {
        self.verify(&self.store.keyring().unwrap()).unwrap()
    }

    fn delegate(&self, write: bool) -> Self {
        self.delegate_until(write, Timestamp::now().plus(Duration::from_hours(1)))
    }

    fn delegate_until(&self, write: bool, expires: Timestamp) -> Self {
        let receiver = Identity::generate().public().recipient;
        let terms = DelegationTerms { name: "job".parse().unwrap(), receiver, write, expires };
        let (sealed, identity) = self.signer().delegate(&self.keyring(), terms).unwrap();
        let delegation = Some(Arc::new(sealed.verify(self.options.site).unwrap()));
        Self {
            options: OpenOptions { identity: identity.into(), delegation, ..self.options.clone() },
            ..self.clone()
        }
    }

    fn delegation(&self) -> Signed<Delegation> {
        self.options.delegation.as_ref().unwrap().sealed().signed.clone()
    }

    fn open(&self, access: Access) -> Result<Vault> {
        Vault::open(self.store.clone(), OpenOptions { access, ..self.options.clone() })
    }

    fn mount(&self) -> Vault {
        let holder = Hash::of(RandomId::generate().as_bytes());
        in_turn(&*self.store, holder, || self.open(Access::Share(holder))).unwrap()
    }

    fn save(&self, name: &str) {
        let vault = self.mount();
        put(&vault, name, name.as_bytes());
        vault.close().unwrap();
    }

    /// The keyring after `change`, or after a renewal, for which the service has offered the delegations of `kept`.
    fn next_keyring(&self, change: Option<MemberChange>, kept: &[&Self]) -> Signed<Keyring> {
        let delegations = &Vec::from_iter(kept.iter().map(|seat| seat.delegation()));
        let (old, next) =
            (self.keyring(), NextKeyring { delegations, ..NextKeyring::after(self.store.head().unwrap()) });
        match change.or(old.group.is_some().then_some(MemberChange::Renew)) {
            Some(change) => self.signer().amend(&old, &self.options.identity.decryption, change, next),
            None => self.signer().renew(&old, 0, next),
        }
        .unwrap()
    }

    fn change(&self, change: Option<&MemberChange>, kept: &[&Self]) {
        while let Err(failure) = self.store.follow_keyring(&self.next_keyring(change.cloned(), kept)) {
            assert_eq!(failure.kind(), FailureKind::Conflict);
        }
    }

    /// Whether a reader takes the journal with one more commit from this seat, as a false service would show it.
    fn forges(&self, change: impl FnOnce(&mut CommitHeader)) -> Result<()> {
        let (site, keyring, mut file) = (self.options.site, self.keyring(), self.store.journal().unwrap());
        let journal = Journal::verify(&file, site, &keyring).unwrap();
        let Commit { head, header, .. } = journal.last();
        let mut next = CommitHeader {
            sequence: head.sequence + 1,
            parent: head.commit,
            checkpoint: false,
            writer: keyring.group.is_some().then(|| self.account.clone()),
            delegation: Some(self.delegation()),
            epoch: keyring
                .membership()
                .map_or(header.epoch, |group| group.epochs().len().try_into().unwrap()),
            body: Hash::of(b""),
            ..CommitHeader::clone(header)
        };
        change(&mut next);
        file.extend(Commit::frame(&Signed::sign(&next, site, &self.options.identity.signing)?, b"")?);
        Journal::verify(&file, site, &keyring).map(drop)
    }

    fn discards(&self) -> Result<()> {
        let (site, delegation) = (self.options.site, Some(self.delegation()));
        let order =
            Discard { vault: self.options.vault, lease: RandomId::generate(), packs: Vec::new(), delegation };
        self.keyring()
            .by_a_writer(&Signed::sign(&order, site, &self.options.identity.signing)?, site)
            .map(drop)
    }

    #[track_caller]
    fn assert_is_shut_out(&self) {
        assert_eq!(
            self.open(Access::Read).err().map(|failure| failure.reason()),
            Some(Reason::DelegationEnded)
        );
        assert_false(self.forges(|_| {}), "had ended");
        assert_refused(self.discards(), FailureKind::Denied, "has dropped the delegation");
    }
}

#[track_caller]
fn assert_false<T>(outcome: Result<T>, words: &str) {
    assert_refused(outcome, FailureKind::Integrity, words);
}

/// Runs `test` with a vault's owner and a grantor: in a personal vault, and in a group.
fn in_both_kinds(test: impl Fn(&Seat, &Seat)) {
    let (fixture, group) = (Fixture::new(), Group::new());
    let owner = Seat::of_owner(&fixture);
    test(&owner, &owner);
    test(&Seat::in_group(&group, OWNER), &Seat::in_group(&group, WRITER));
}

#[test]
fn a_delegate_reads_writes_and_reclaims_space_and_only_its_commits_are_of_version_2() {
    in_both_kinds(|owner, grantor| {
        owner.save("before");
        let versions = || {
            let journal = owner.store.journal().unwrap();
            Vec::from_iter(
                journal.windows(8).filter(|bytes| bytes.starts_with(b"SRFRAME")).map(|bytes| bytes[7]),
            )
        };
        assert_eq!(versions(), [1]);
        let vault = grantor.delegate(true).mount();
        assert_eq!(get(&vault, "before").unwrap(), b"before");
        let large = put(&vault, "result", &pattern(1, 9 * MIB));
        vault.sync().unwrap();
        assert_eq!(versions()[..2], [1, 2]);
        vault
            .set_attributes(
                large,
                &strongroom_engine::AttributeChanges { size: Some(1), ..Default::default() },
            )
            .unwrap();
        assert!(vault.compact().unwrap() > 4 * MIB as u64);
        vault.close().unwrap();
        assert_eq!(get(&owner.open(Access::Read).unwrap(), "result").unwrap(), pattern(1, 1));
    });
}

#[test]
fn a_commit_counts_only_under_a_delegation_that_is_for_writing_and_is_its_own() {
    in_both_kinds(|_, grantor| {
        let (writer, reader) = (grantor.delegate(true), grantor.delegate(false));
        writer.forges(|_| {}).and(writer.discards()).unwrap();
        assert_false(reader.forges(|_| {}), "is not for writing this vault");
        assert_false(reader.discards(), "only reads");
        assert_false(
            reader.forges(|header| header.delegation = Some(writer.delegation())),
            "commit is not signed by",
        );
        assert_false(writer.forges(|header| header.delegation = None), "commit is not signed by");

        let (site, terms) = (grantor.options.site, reader.delegation().unverified().unwrap());
        let signed = |terms, by: &Seat| Signed::sign(&terms, site, &by.options.identity.signing).ok();
        let own_work = signed(Delegation { write: true, ..terms.clone() }, &reader);
        assert_false(reader.forges(|header| header.delegation = own_work), "delegation is not signed by");
        let vault = Keyring::vault_id(site, &grantor.account, &"other".parse().unwrap());
        let of_another_vault = signed(Delegation { write: true, vault, ..terms.clone() }, grantor);
        assert_false(
            reader.forges(|header| header.delegation = of_another_vault),
            "is not for writing this vault",
        );
        let of_another =
            signed(Delegation { write: true, account: "eve".parse().unwrap(), ..terms }, grantor);
        assert_false(reader.forges(|header| header.delegation = of_another), "is another person's");
    });
}

#[test]
fn a_delegate_has_no_more_rights_than_its_grantor_has_now() {
    let group = Group::new();
    let [owner, writer, reader] = [OWNER, WRITER, READER].map(|who| Seat::in_group(&group, who));
    assert_false(reader.delegate(true).forges(|_| {}), "not a writer then");
    assert_refused(reader.delegate(true).discards(), FailureKind::Denied, "cannot delegate that");

    let (writes, reads) = (writer.delegate(true), writer.delegate(false));
    writes.save("result");
    owner.change(Some(&group.admission(WRITER, false)), &[&writes, &reads]);
    assert_false(writes.forges(|_| {}), "not a writer then");
    assert_eq!(get(&reads.open(Access::Read).unwrap(), "result").unwrap(), b"result");

    owner.change(Some(&MemberChange::Remove { account: writer.account }), &[&writes, &reads]);
    assert!(owner.keyring().delegates.is_empty());
    assert_eq!(get(&owner.open(Access::Read).unwrap(), "result").unwrap(), b"result");
}

#[test]
fn a_dropped_delegate_is_shut_out_for_good_while_its_work_stays_and_a_kept_one_goes_on() {
    in_both_kinds(|owner, grantor| {
        let (revoked, kept) = (grantor.delegate(true), grantor.delegate(true));
        let expired = grantor.delegate_until(true, Timestamp::now());
        revoked.save("early");
        let running = kept.mount();
        owner.change(None, &[&kept, &expired]);
        revoked.assert_is_shut_out();
        expired.assert_is_shut_out();
        put(&running, "late", b"late");
        running.sync().unwrap();

        // A false service offers it again.
        owner.change(None, &[&kept, &revoked]);
        revoked.assert_is_shut_out();
        put(&running, "later", b"later");
        running.close().unwrap();
        let read = owner.open(Access::Read).unwrap();
        ["early", "late", "later"]
            .iter()
            .for_each(|name| assert_eq!(get(&read, name).unwrap(), name.as_bytes()));

        let (file, held) = (owner.store.journal().unwrap(), revoked.options.delegation.as_ref().unwrap());
        let journal = Journal::verify(&file, owner.options.site, &owner.keyring()).unwrap();
        let keys = revoked.options.identity.decryption.decrypt(&held.sealed().epoch_keys).unwrap();
        for key in str::from_utf8(&keys).unwrap().lines() {
            let key = strongroom_keys::DecryptionKey::from_age_text(key).unwrap();
            assert_false(key.decrypt(journal.last().body), "does not decrypt");
        }
    });
}

#[test]
fn a_renewal_follows_the_stored_keyring_and_the_last_commit_and_an_older_keyring_is_refused() {
    let fixture = Fixture::new();
    let owner = Seat::of_owner(&fixture);
    let stale = owner.next_keyring(None, &[]);
    owner.save("file");
    assert_refused(owner.store.follow_keyring(&stale), FailureKind::Conflict, "is being written");
    let rival = owner.next_keyring(None, &[]);
    owner.change(None, &[]);
    // It lacks the key of the epoch that has just begun.
    assert_refused(owner.store.follow_keyring(&rival), FailureKind::Conflict, "changed meanwhile");

    let knowing = |renewals_seen| Seat {
        options: OpenOptions { renewals_seen, ..owner.options.clone() },
        ..owner.clone()
    };
    let serial = owner.keyring().renewals();
    assert!(owner.verify(&rival).unwrap().renewals() < serial);
    knowing(serial).open(Access::Read).unwrap();
    assert_false(knowing(serial + 1).open(Access::Read), "rolled back to before a delegation was revoked");
}

#[test]
fn a_history_that_ends_before_the_renewal_is_refused_until_that_is_accepted() {
    let fixture = Fixture::new();
    let owner = Seat::of_owner(&fixture);
    let thief = owner.delegate(true);
    thief.save("early");
    let (path, early) = (fixture.newest_journal(), owner.store.journal().unwrap());
    owner.save("late");
    owner.change(None, &[]);
    fixture.files("journal").iter().for_each(|file| std::fs::remove_file(file).unwrap());
    std::fs::write(path, early).unwrap();

    let owner = Seat::of_owner(&fixture);
    assert_false(owner.open(Access::Read), "its keyring names a commit");
    let accepting =
        Seat { options: OpenOptions { accept_rollback: true, ..owner.options.clone() }, ..owner.clone() };
    accepting.save("again");
    assert_eq!(get(&owner.open(Access::Read).unwrap(), "early").unwrap(), b"early");
}

#[test]
fn a_recovery_ends_every_delegation_and_keeps_their_commits() {
    let fixture = Fixture::new();
    let (owner, new) = (Seat::of_owner(&fixture), Arc::new(Identity::generate()));
    let job = owner.delegate(true);
    owner.change(None, &[&job]);
    job.save("result");
    let (site, last) = (owner.options.site, owner.store.head().unwrap());
    let recovered =
        keyring_after_recovery(site, &owner.keyring(), last, &owner.options.identity.decryption, &new);
    let mut of_first_release = recovered.as_ref().unwrap().unverified().unwrap();
    (of_first_release.delegates, of_first_release.renewal) = Default::default();
    let of_first_release = Signed::sign(&of_first_release, site, &new.signing).unwrap();
    assert_refused(owner.store.rekey(&of_first_release), FailureKind::Invalid, "would lose what a delegate");
    owner.store.rekey(&recovered.unwrap()).unwrap();
    assert_false(job.forges(|_| {}), "delegation is not signed by");
    let options =
        OpenOptions { trust: Trust::Owner(new.public().signing_key), identity: new, ..owner.options.clone() };
    assert_eq!(get(&Seat { options, ..owner }.open(Access::Read).unwrap(), "result").unwrap(), b"result");
}

#[test]
fn a_recovery_does_not_vouch_for_a_revoked_delegates_commit_that_the_service_calls_the_last() {
    let fixture = Fixture::new();
    let (owner, new) = (Seat::of_owner(&fixture), Identity::generate());
    let thief = owner.delegate(true);
    owner.change(None, &[]);
    let (site, head) = (owner.options.site, owner.store.head().unwrap());
    let last = strongroom_vault_format::Head { sequence: head.sequence + 2, ..head };
    let recovered =
        keyring_after_recovery(site, &owner.keyring(), last, &owner.options.identity.decryption, &new);
    for copy in ["keyring.json", "keyring.copy"] {
        let folder = fixture.newest_journal().parent().unwrap().with_file_name(copy);
        std::fs::write(folder, recovered.as_ref().unwrap().to_json()).unwrap();
    }
    assert_false(thief.forges(|_| {}), "not signed by");
}

#[test]
fn keys_that_were_not_signed_for_are_refused() {
    let fixture = Fixture::new();
    let owner = Seat::of_owner(&fixture);
    let [one, other] = [(); 2].map(|()| owner.delegate(false).options.delegation.unwrap().sealed().clone());
    let mixed = SealedDelegation { epoch_keys: other.epoch_keys, ..one };
    assert_false(mixed.verify(owner.options.site), "not those of this delegation");
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 8, rng_seed: RngSeed::Fixed(19), failure_persistence: None, ..ProptestConfig::default() })]

    /// Each step gives a delegation, and then makes a keyring for which a set of them all is offered.
    #[test]
    fn a_delegation_works_exactly_until_a_keyring_first_leaves_it_out(offers in prop::collection::vec(any::<u8>(), 1..6)) {
        in_both_kinds(|owner, grantor| {
            let mut delegates = Vec::new();
            for (step, offer) in offers.iter().enumerate() {
                delegates.push((grantor.delegate(true), true));
                let is_offered = |number: usize| offer >> number & 1 == 1;
                let offered = delegates.iter().enumerate().filter(|(number, _)| is_offered(*number));
                owner.change(None, &Vec::from_iter(offered.map(|(_, (seat, _))| seat)));
                for (number, (seat, is_live)) in delegates.iter_mut().enumerate() {
                    *is_live &= is_offered(number);
                    if *is_live { seat.save(&format!("{step}-{number}")) } else { seat.assert_is_shut_out() }
                }
            }
        });
    }
}
