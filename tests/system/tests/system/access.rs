//! The main service serves a vault only to its logged-in owner, and takes only what they signed.

use std::fs;

use strongroom_api::routes;
use strongroom_client::{Call, Client, Method};
use strongroom_common::{FailureKind, Hash, RandomId, Result, Timestamp, VaultId, VaultName};
use strongroom_keys::{Identity, Signed};
use strongroom_storage::LeaseRequest;
use strongroom_system_tests::{DENIED, Seeded, Trial, is_mounted, trial};
use strongroom_test_assertions::assert_refused;
use strongroom_vault_format::{
    Commit, CommitHeader, Journal, Keyring, MAX_COMMIT_BYTES, MAX_JOURNAL_BYTES, MAX_PACK_BYTES,
};

const NOT_YOURS: &str = "another person's vault";

/// researcher1's vault, with a sealed pack, and its write lease held in the mount's place.
pub(crate) struct Leased {
    pub(crate) owner: Client,
    pub(crate) vault: VaultId,
    pub(crate) lease: RandomId,
    /// A header that would follow the newest commit.
    next: CommitHeader,
}

impl Leased {
    const BODY: &[u8] = b"the main service cannot tell this from ciphertext";

    pub(crate) fn take(trial: &Trial) -> Self {
        fs::write(trial.vault().join("data"), Seeded::new("data").bytes(1 << 20)).unwrap();
        trial.unmount("").succeeds();
        let (owner, site) = (trial.client("researcher1"), trial.site().id());
        let vault = Keyring::vault_id(site, &owner.profile().account, &VaultName::home());
        let path = |route| routes::fill(route, &[&vault]);

        let keyring = owner.call(Method::GET, &path(routes::KEYRING), Call::receive_json).unwrap();
        let keyring = Keyring::verify(&keyring, site, vault).unwrap();
        let file = owner
            .call(Method::GET, &path(routes::JOURNAL), |call| call.receive_bytes(MAX_JOURNAL_BYTES))
            .unwrap();
        let journal = Journal::verify(&file, site, &keyring).unwrap();
        let Commit { head, header, .. } = journal.last();

        let request = LeaseRequest {
            lease: RandomId::generate(),
            holder: Hash::ZERO,
            head: *head,
            keyring: keyring.digest(),
            resumes: false,
            keep_leftovers: false,
            listens: false,
            absent_as: None,
        };
        owner.call(Method::POST, &path(routes::LEASES), |call| call.json(&request).send()).unwrap();
        let next = CommitHeader {
            sequence: head.sequence + 1,
            parent: head.commit,
            checkpoint: false,
            body: Hash::of(Self::BODY),
            time: Timestamp::now(),
            ..header.clone().into_inner()
        };
        Self { owner, vault, lease: request.lease, next }
    }

    fn path(&self, route: &str) -> String {
        routes::fill(route, &[&self.vault, &self.lease, &"data-0"])
    }

    fn send(&self, method: Method, route: &str, body: &[u8]) -> Result<()> {
        self.owner.call(method, &self.path(route), |call| call.bytes(body).send())
    }

    fn commit(&self, signer: &Identity) -> Result<()> {
        let header = Signed::sign(&self.next, self.owner.profile().site.id(), &signer.signing)?;
        self.send(Method::POST, routes::COMMITS, &Commit::frame(&header, Self::BODY)?)
    }
}

#[test]
fn neither_a_colleague_nor_the_super_admin_mounts_anothers_vault() {
    let trial = trial!();
    for account in ["researcher2", "superadmin"] {
        let folder = trial.scratch(account);
        trial.mount(account, "researcher1/home", &folder).fails(DENIED, NOT_YOURS);
        trial.mount(account, "researcher1/home --read-only", &folder).fails(DENIED, NOT_YOURS);
        assert!(!is_mounted(&folder));
        trial.await_records(
            2,
            &format!("--actor {account} --action vault.open --object researcher1/home --outcome denied"),
        );
    }
}

#[test]
fn a_session_alone_cannot_commit() {
    let trial = trial!();
    let leased = Leased::take(&trial);
    assert_refused(leased.commit(&trial.identity("researcher2")), FailureKind::Integrity, "is not signed by");
    leased.commit(&trial.identity("researcher1")).unwrap();
    let record = trial.await_record("--action vault.commit --outcome failed");
    assert!(record.details["reason"].contains("is not signed by"), "{record:?}");
}

#[test]
fn not_even_its_owner_overwrites_a_sealed_pack() {
    let trial = trial!();
    let leased = Leased::take(&trial);
    assert_refused(
        leased.send(Method::PUT, routes::NEW_PACK, b"other"),
        FailureKind::Invalid,
        "it is sealed",
    );
    leased.send(Method::DELETE, routes::LEASE, &[]).unwrap();
    trial.up();
    assert!(fs::read(trial.vault().join("data")).unwrap() == Seeded::new("data").bytes(1 << 20));
}

#[test]
fn a_body_over_its_routes_limit_is_refused() {
    let trial = trial!();
    let leased = Leased::take(&trial);
    for (method, route, limit) in [
        (Method::POST, routes::ACCOUNTS, 64 << 10),
        (Method::POST, routes::LEASES, 64 << 10),
        (Method::POST, routes::ADMIN_ACTIONS, strongroom_api::MAX_ACTION_BYTES),
        (Method::PUT, routes::NEW_PACK, MAX_PACK_BYTES),
        (Method::POST, routes::COMMITS, MAX_COMMIT_BYTES),
    ] {
        let outcome = leased.send(method, route, &vec![b' '; limit + 1]);
        assert_refused(outcome, FailureKind::Invalid, "larger than this route's limit");
    }
    leased.send(Method::GET, routes::SPACE, &[]).unwrap();
}
