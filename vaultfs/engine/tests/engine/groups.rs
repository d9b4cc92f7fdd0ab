//! Whose commits and member lists a member accepts, and several writers against one model.

use std::collections::BTreeMap;
use std::io::Write;
use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use strongroom_common::{AccountName, FailureKind, Hash, Result, Timestamp};
use strongroom_engine::{
    Access, Error, Ino, KeyringSigner, NewVault, NextKeyring, OpenOptions, Trust, Vault, in_turn,
};
use strongroom_keys::{Identity, Signed};
use strongroom_storage::Storage;
use strongroom_store::VaultStore;
use strongroom_test_assertions::assert_refused;
use strongroom_test_vault::WatchedDisk;
use strongroom_vault_format::{
    Commit, CommitHeader, Journal, Keyring, MemberChange, MemberList, Rights, SoundKeyring,
};

use crate::fixture::{Fixture, findings, get, pattern, put};

pub(crate) const OWNER: usize = 0;
pub(crate) const WRITER: usize = 1;
pub(crate) const READER: usize = 2;

pub(crate) struct Group {
    fixture: Fixture,
    pub(crate) store: Arc<VaultStore>,
    pub(crate) people: [(AccountName, Arc<Identity>); 3],
}

impl Group {
    pub(crate) fn new() -> Self {
        let (mut fixture, name) = (Fixture::new(), "lab".parse().unwrap());
        let people = ["ada", "bob", "cy"]
            .map(|name| (name.parse::<AccountName>().unwrap(), Arc::new(Identity::generate())));
        let new = NewVault::for_group(fixture.options.site, &people[OWNER].0, &name, people[OWNER].1.clone())
            .unwrap();
        fixture.options.vault = Keyring::vault_id(fixture.options.site, &people[OWNER].0, &name);
        let group = Self { store: fixture.store(), fixture, people };
        group.store.create(&new.keyring, &new.first_commit).unwrap();
        [WRITER, READER].into_iter().for_each(|who| group.change(group.admission(who, who == WRITER)));
        group
    }

    pub(crate) fn admission(&self, who: usize, write: bool) -> MemberChange {
        let (account, identity) = &self.people[who];
        MemberChange::Admit {
            account: account.clone(),
            identity: identity.public(),
            rights: Rights { write, until: None },
            orders: Vec::new(),
        }
    }

    fn verify(&self, signed: &Signed<Keyring>) -> Result<SoundKeyring> {
        Keyring::verify(signed, self.fixture.options.site, self.fixture.options.vault)
    }

    fn keyring(&self) -> SoundKeyring {
        self.verify(&self.store.keyring().unwrap()).unwrap()
    }

    fn next_keyring(&self, change: MemberChange) -> Signed<Keyring> {
        let (account, identity) = &self.people[OWNER];
        let signer = KeyringSigner { site: self.fixture.options.site, account, identity };
        signer
            .amend(
                &self.keyring(),
                &identity.decryption,
                change,
                NextKeyring::after(self.store.head().unwrap()),
            )
            .unwrap()
    }

    fn change(&self, change: MemberChange) {
        while let Err(failure) = self.store.follow_keyring(&self.next_keyring(change.clone())) {
            assert_eq!(failure.kind(), FailureKind::Conflict);
        }
    }

    pub(crate) fn options(&self, who: usize, access: Access) -> OpenOptions {
        let (member, identity) = self.people[who].clone();
        OpenOptions {
            trust: Trust::Group { member, check: Arc::new(|_| Ok(())) },
            identity,
            access,
            ..self.fixture.options.clone()
        }
    }

    fn mount(&self, who: usize, host: u8) -> Vault {
        let holder = Hash::of(&[host]);
        in_turn(&*self.store, holder, || {
            Vault::open(self.store.clone(), self.options(who, Access::Share(holder)))
        })
        .unwrap()
    }

    /// Whether a member takes the journal with one more commit, which `who` signs.
    fn takes_commit(&self, who: usize, change: impl FnOnce(&mut CommitHeader)) -> Result<()> {
        let (site, keyring, mut file) =
            (self.fixture.options.site, self.keyring(), self.store.journal().unwrap());
        let journal = Journal::verify(&file, site, &keyring).unwrap();
        let Commit { head, header, .. } = journal.last();
        let epoch = keyring.membership().unwrap().epochs().len().try_into().unwrap();
        let (writer, body) = (Some(self.people[who].0.clone()), Hash::of(b""));
        let mut next = CommitHeader {
            sequence: head.sequence + 1,
            parent: head.commit,
            checkpoint: false,
            writer,
            epoch,
            body,
            ..CommitHeader::clone(header)
        };
        change(&mut next);
        file.write_all(&Commit::frame(&Signed::sign(&next, site, &self.people[who].1.signing)?, b"")?)?;
        Journal::verify(&file, site, &keyring).map(drop)
    }
}

#[track_caller]
fn assert_false<T>(outcome: Result<T>, words: &str) {
    assert_refused(outcome, FailureKind::Integrity, words);
}

#[test]
fn a_commit_counts_only_from_someone_who_was_a_writer_at_that_point() {
    let group = Group::new();
    group.takes_commit(WRITER, |_| {}).unwrap();
    assert_false(group.takes_commit(READER, |_| {}), "not a writer then");
    assert_false(
        group.takes_commit(READER, |header| header.writer = Some(group.people[WRITER].0.clone())),
        "not signed by",
    );
    assert_false(group.takes_commit(OWNER, |header| header.writer = None), "not a writer then");

    let vault = group.mount(WRITER, 1);
    put(&vault, "theirs", b"kept");
    vault.sync().unwrap();
    group.change(MemberChange::Remove { account: group.people[WRITER].0.clone() });
    assert_false(group.takes_commit(WRITER, |_| {}), "not a writer then");
    assert_false(group.takes_commit(OWNER, |header| header.epoch = 1), "member list of its time");
    // Nor may they put another last commit in place of the one that the owner named.
    assert_false(
        group.takes_commit(WRITER, |header| (header.sequence, header.epoch) = (header.sequence - 1, 1)),
        "member list of its time",
    );
    assert_eq!(get(&group.mount(OWNER, 0), "theirs").unwrap(), b"kept");
}

#[test]
fn a_writers_commit_after_their_date_does_not_count() {
    let (group, until) = (Group::new(), Timestamp::now().plus(std::time::Duration::from_hours(1)));
    let (account, identity) = group.people[WRITER].clone();
    group.change(MemberChange::Admit {
        account,
        identity: identity.public(),
        rights: Rights { write: true, until: Some(until) },
        orders: Vec::new(),
    });
    group.takes_commit(WRITER, |header| header.time = until).unwrap();
    assert_false(
        group.takes_commit(WRITER, |header| header.time = until.plus(std::time::Duration::from_secs(1))),
        "not a writer then",
    );
}

#[test]
fn a_member_list_counts_only_from_the_owner_in_its_place_and_with_the_epoch_that_it_needs() {
    let group = Group::new();
    let site = group.fixture.options.site;
    let honest = group.next_keyring(MemberChange::Remove { account: group.people[READER].0.clone() });
    let forged = |who: usize, change: &dyn Fn(&mut MemberList)| {
        let (mut keyring, identity) = (honest.unverified().unwrap(), &group.people[who].1);
        let last = keyring.group.as_mut().unwrap().member_lists.last_mut().unwrap();
        let mut member_list = last.unverified().unwrap();
        change(&mut member_list);
        *last = Signed::sign(&member_list, site, &identity.signing).unwrap();
        group.verify(
            &Signed::sign(&Keyring { identity: identity.public(), ..keyring }, site, &identity.signing)
                .unwrap(),
        )
    };
    assert!(forged(OWNER, &|_| {}).is_ok());
    assert_false(forged(WRITER, &|_| {}), "not signed by");
    assert_false(
        forged(WRITER, &|member_list| member_list.signer = group.people[WRITER].0.clone()),
        "only a group's owner",
    );
    assert_false(forged(OWNER, &|member_list| member_list.new_epoch = None), "epoch");
    assert_false(forged(OWNER, &|member_list| member_list.parent = Hash::ZERO), "does not follow");
    assert_false(forged(OWNER, &|member_list| member_list.after = None), "takes effect before");
    assert_false(
        forged(OWNER, &|member_list| member_list.change = group.admission(READER, true)),
        "does not match its member list",
    );
    let usurp = |member_list: &mut MemberList| {
        member_list.change =
            MemberChange::Succeed { identity: group.people[WRITER].1.public(), orders: Vec::new() }
    };
    assert_false(forged(WRITER, &usurp), "no recovery order vouches");
}

#[test]
fn no_size_that_the_store_claims_for_its_packs_overflows_their_sum() {
    let group = Group::new();
    let vault = group.mount(OWNER, 0);
    put(&vault, "early", b"under the first key");
    vault.close().unwrap();
    group.change(MemberChange::Remove { account: group.people[READER].0.clone() });

    let honest = WatchedDisk::new(group.fixture.disk.clone(), |_, _| Ok(()));
    let store = group.fixture.store_on(Arc::new(honest.with_packs_of(u64::MAX)));
    let vault = Vault::open(store, group.options(OWNER, Access::Write(Hash::ZERO))).unwrap();
    let packs =
        ["data", "tree", "mirror"].iter().flat_map(|series| group.fixture.files(series)).count() as u64;
    assert_eq!(vault.bytes_under_earlier_keys(), Ok(packs * u64::from(u32::MAX)));
}

/// Who does it, to which file, and what.
type Step = (usize, u8, u8, usize);

fn play(steps: &[Step]) {
    let group = Group::new();
    let (mounts, mut model) = (
        [(OWNER, 0), (WRITER, 1), (OWNER, 2)].map(|(who, host)| group.mount(who, host)),
        BTreeMap::<String, Vec<u8>>::new(),
    );
    let reader = Vault::open(group.store.clone(), group.options(READER, Access::Follow)).unwrap();
    for (seed, &(who, file, what, length)) in (0..).zip(steps) {
        let (vault, name, bytes) = (&mounts[who], file.to_string(), pattern(seed, length));
        // Any change waits for its turn, and so starts from all that the others have done.
        vault.set_attributes(Ino::ROOT, &Default::default()).unwrap();
        match (what, model.get_mut(&name)) {
            (0..3, None) => {
                put(vault, &name, &bytes);
                model.insert(name, bytes);
            }
            (0..3, Some(contents)) => {
                let ino = vault.lookup(Ino::ROOT, name.as_bytes()).unwrap().ino;
                vault.append_as(ino, 0, &bytes, false).inspect(|()| vault.release(ino, 1)).unwrap();
                contents.extend(bytes);
            }
            (3, _) => {
                let expected = model.remove(&name).map(drop).ok_or(Error::NotFound);
                assert_eq!(vault.unlink(Ino::ROOT, name.as_bytes()).map(drop), expected);
            }
            // Its bytes are in the open pack by the time it fails.
            (4, _) => assert_eq!(vault.write(Ino(u64::MAX - 1), 0, &bytes), Err(Error::NotFound)),
            (5, _) => drop(vault.compact().unwrap()),
            (6, _) => assert_eq!(vault.rewrite_earlier_epochs(&|_| {}).unwrap(), 0),
            _ => {
                // Not the reader, who is to follow it all.
                let (account, identity) =
                    ("visitor".parse::<AccountName>().unwrap(), group.people[READER].1.public());
                group.change(MemberChange::Admit {
                    account: account.clone(),
                    identity,
                    rights: Rights::FULL,
                    orders: Vec::new(),
                });
                group.change(MemberChange::Remove { account });
            }
        }
    }
    mounts.iter().for_each(|vault| vault.sync().unwrap());
    for vault in mounts.iter().chain([&reader]) {
        vault.check_includes(group.store.head().unwrap()).unwrap();
        let found =
            (0..4).filter_map(|file: u8| Some((file.to_string(), get(vault, &file.to_string()).ok()?)));
        assert!(found.collect::<BTreeMap<_, _>>() == model && vault.take_notices().is_empty());
    }
    mounts.iter().for_each(|vault| vault.close().unwrap());
    assert!(
        findings(&Vault::open(group.store.clone(), group.options(READER, Access::Check)).unwrap()).is_empty()
    );
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 8, rng_seed: RngSeed::Fixed(7), failure_persistence: None, max_shrink_iters: 20, ..ProptestConfig::default() })]

    #[test]
    fn three_writers_and_a_reader_agree_with_one_model(
        steps in prop::collection::vec((0..3_usize, 0..4_u8, 0..8_u8, prop_oneof![1..2000_usize, 1..3_000_000_usize]), 20..40),
    ) {
        play(&steps);
    }
}

#[test]
fn a_mount_that_catches_up_has_what_the_holder_has_not_committed_yet() {
    let group = Group::new();
    let reader = Vault::open(group.store.clone(), group.options(READER, Access::Follow)).unwrap();
    let (writer, other) = (group.mount(WRITER, 1), group.mount(OWNER, 2));
    for round in 0..20 {
        let (author, peer) = if round / 5 % 2 == 0 { (&writer, &other) } else { (&other, &writer) };
        let bytes = pattern(round, 1000);
        put(author, "file", &bytes);
        for (vault, expected) in [(peer, Ok(bytes.clone())), (&reader, Ok(bytes))] {
            vault.catch_up();
            assert_eq!(get(vault, "file"), expected);
        }
        author.unlink(Ino::ROOT, b"file").unwrap();
        reader.catch_up();
        assert_eq!(get(&reader, "file"), Err(Error::NotFound));
    }
}
