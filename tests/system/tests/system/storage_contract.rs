//! What `Storage` promises, in a folder and on a real S3 server.

use std::sync::Arc;
use std::thread;

use serde_json::json;
use strongroom_bucket::{BucketDisk, PackLocation, Survey};
use strongroom_common::{FailureKind, Hash, RandomId};
use strongroom_engine::{Access, Ino, Kind, NewNode, OpenOptions, Vault};
use strongroom_keys::Signed;
use strongroom_storage::{LeaseRequest, Storage};
use strongroom_store::{Disk, LocalDisk, Reserve, VaultStore};
use strongroom_system_tests::{Relay, S3Server, Seeded, Weather, wait_until};
use strongroom_test_assertions::{assert_fails_with, assert_refused};
use strongroom_vault_format::{Discard, MAX_PACK_BYTES, PackId, Series};
use tempfile::TempDir;

fn data(number: u64) -> PackId {
    PackId { series: Series::Data, number }
}

struct Stored {
    store: Arc<VaultStore>,
    options: OpenOptions,
}

impl Stored {
    fn on(disk: Arc<dyn Disk>) -> Self {
        let (store, options) = strongroom_test_vault::create(disk);
        Self { store, options }
    }

    fn open(&self, access: Access) -> Vault {
        Vault::open(self.store.clone(), OpenOptions { access, ..self.options.clone() }).unwrap()
    }

    fn lease(&self) -> RandomId {
        let (lease, head, keyring) =
            (RandomId::generate(), self.store.head().unwrap(), self.store.keyring().unwrap().digest());
        let request = LeaseRequest {
            lease,
            holder: Hash::ZERO,
            head,
            keyring,
            resumes: false,
            keep_leftovers: false,
            listens: false,
            absent_as: None,
        };
        self.store.acquire(&request).unwrap();
        lease
    }

    fn numbers(&self) -> Vec<u64> {
        self.store.list_packs(data(0)).unwrap().iter().map(|file| file.pack.number).collect()
    }
}

fn assert_keeps_the_contract(disk: Arc<dyn Disk>) {
    let (stored, content) = (Stored::on(disk), Seeded::new("file").bytes(9 << 20));
    let (store, vault) = (&stored.store, stored.open(Access::Write(Hash::ZERO)));
    let ino = vault.create(Ino::ROOT, b"file", &NewNode::new(Kind::File, 0o600)).unwrap().ino;
    vault.write(ino, 0, &content).unwrap();
    vault.close().unwrap();
    let vault = stored.open(Access::Check);
    assert!(vault.read(ino, 0, u32::MAX).unwrap() == content);
    vault.check(&mut |damage| panic!("{damage:?}"), &mut |_, _| ()).unwrap();
    vault.close().unwrap();

    let sealed = stored.numbers();
    let (next, lease) = (data(sealed.last().unwrap() + 1), stored.lease());
    assert_fails_with(store.read_pack(next, 0, 1), "is missing");
    // A call may be repeated, and a pack that is not sealed may be replaced.
    for pack in [&b"a first draft"[..], b"0123456789", b"0123456789"] {
        store.write_pack(lease, next, pack).unwrap();
        assert_eq!(store.read_pack(next, 0, 100).unwrap(), pack);
    }
    for (offset, length, expected) in [(2, 3, "234"), (8, 5, "89"), (10, 5, ""), (99, 5, ""), (4, 0, "")] {
        assert_eq!(store.read_pack(next, offset, length).unwrap(), expected.as_bytes());
    }
    assert_eq!(
        Vec::from_iter(store.list_packs(next).unwrap().iter().map(|file| (file.pack, file.bytes))),
        [(next, 10)]
    );
    assert_refused(
        store.write_pack(lease, next, &vec![0; MAX_PACK_BYTES + 1]),
        FailureKind::Invalid,
        "at most",
    );

    assert_refused(store.write_pack(lease, data(1 << 40), b""), FailureKind::Invalid, "too far");
    let first = store.read_pack(data(0), 0, MAX_PACK_BYTES).unwrap();
    assert_refused(store.write_pack(lease, data(0), b"other"), FailureKind::Invalid, "sealed");
    let later = stored.lease();
    assert_refused(store.write_pack(lease, next, b"late"), FailureKind::Conflict, "");
    assert_eq!(stored.numbers(), sealed, "what the earlier holder left is gone");
    assert!(store.read_pack(data(0), 0, MAX_PACK_BYTES).unwrap() == first);

    let OpenOptions { site, vault, identity, .. } = &stored.options;
    let order = Signed::sign(
        &Discard { vault: *vault, lease: later, packs: vec![data(0)], delegation: None },
        *site,
        &identity.signing,
    )
    .unwrap();
    (0..2).for_each(|_| store.discard(&order).unwrap());
    assert_eq!(stored.numbers(), sealed[1..]);
    assert_fails_with(store.read_pack(data(0), 0, 1), "is missing");
}

struct Bucket {
    disk: Arc<BucketDisk>,
    relay: Relay,
    server: S3Server,
    folder: TempDir,
}

impl Bucket {
    fn new(weather: Weather) -> Option<Self> {
        let (server, folder) = (S3Server::start()?, TempDir::new().unwrap());
        let (relay, secret) = (Relay::to(server.address), folder.path().join("secret"));
        relay.set(weather);
        std::fs::write(&secret, S3Server::SECRET).unwrap();
        let settings = json!({
            "name": S3Server::BUCKET, "endpoint": relay.url(), "access_key_id": S3Server::KEY_ID, "secret_key_file": secret,
        });
        let (settings, reserve) =
            (serde_json::from_value(settings).unwrap(), Reserve::in_folder(folder.path()));
        let disk =
            BucketDisk::new(folder.path(), reserve.into(), &settings, PackLocation::Bucket).unwrap().into();
        Some(Self { disk, relay, server, folder })
    }

    fn swept(&self) -> Survey {
        wait_until("the sweeping to end", || self.disk.sweep() == Ok(false));
        self.disk.survey().unwrap()
    }
}

#[test]
fn a_folder_keeps_the_contract() {
    let folder = TempDir::new().unwrap();
    assert_keeps_the_contract(Arc::new(LocalDisk::new(
        folder.path(),
        Reserve::in_folder(folder.path()).into(),
    )));
}

#[test]
fn a_bucket_keeps_it_and_no_object_is_left_over_even_if_every_request_fails_once() {
    for weather in [Weather::Fair, Weather::Rough] {
        let Some(bucket) = Bucket::new(weather) else { return };
        assert_keeps_the_contract(bucket.disk.clone());
        let survey = bucket.swept();
        // The other object is the marker.
        assert_eq!(survey, Survey { in_bucket: bucket.server.keys().len() as u64 - 1, ..Survey::default() });
        assert!(survey.in_bucket > 2);
    }
}

#[test]
fn an_outage_is_no_damage_and_a_write_that_it_refuses_leaves_the_pack_as_it_was() {
    let Some(bucket) = Bucket::new(Weather::Fair) else { return };
    let stored = Stored::on(bucket.disk.clone());
    let lease = stored.lease();
    stored.store.write_pack(lease, data(0), b"first").unwrap();
    bucket.relay.set(Weather::Down);
    assert_refused(
        stored.store.write_pack(lease, data(0), b"second"),
        FailureKind::Unavailable,
        "does not answer",
    );
    assert_refused(stored.store.read_pack(data(0), 0, 9), FailureKind::Unavailable, "does not answer");
    bucket.relay.set(Weather::Fair);
    assert_eq!(bucket.swept(), Survey { in_bucket: 1, ..Survey::default() });
    assert_eq!(stored.store.read_pack(data(0), 0, 9).unwrap(), b"first");
}

#[test]
fn more_objects_than_a_page_holds_are_all_listed_and_all_swept() {
    const PACKS: u64 = 1040;
    let Some(bucket) = Bucket::new(Weather::Fair) else { return };
    let stored = Stored::on(bucket.disk.clone());
    let (store, lease) = (&stored.store, stored.lease());
    thread::scope(|scope| {
        for first in 0..8 {
            scope.spawn(move || {
                (first..PACKS).step_by(8).for_each(|n| store.write_pack(lease, data(n), b"pack").unwrap())
            });
        }
    });
    bucket.relay.set(Weather::Rough);
    assert_eq!(bucket.swept(), Survey { in_bucket: PACKS, ..Survey::default() });
    assert!(bucket.relay.count("continuation-token") > 0);

    let keys = bucket.server.keys();
    let packs: Vec<_> = keys.iter().filter(|key| key.ends_with(".age")).collect();
    bucket.server.delete(packs[0]);
    bucket.server.put(packs[1], "cut");
    let mut causes: Vec<_> = bucket.swept().damaged.into_iter().map(|(_, cause)| cause).collect();
    causes.sort();
    assert_eq!(causes, ["it has 3 bytes instead of 4", "it is missing from the bucket"]);

    stored.lease();
    assert_eq!((bucket.swept(), bucket.server.keys().len()), (Survey::default(), 1));
}

#[test]
fn a_discarded_ticket_that_cannot_be_read_is_named_and_holds_up_no_other() {
    let Some(bucket) = Bucket::new(Weather::Fair) else { return };
    let stored = Stored::on(bucket.disk.clone());
    stored.store.write_pack(stored.lease(), data(0), b"never committed").unwrap();
    stored.lease();
    let circle = bucket.folder.path().join("discarded/circle.ticket");
    std::os::unix::fs::symlink(&circle, &circle).unwrap();
    assert_refused(bucket.disk.sweep(), FailureKind::Failed, "discarded/circle.ticket");
    assert_eq!(bucket.server.keys().len(), 1, "only the marker is left");
}
