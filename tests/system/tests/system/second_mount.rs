//! A mount that was alone must make its kernel forget every name, and must not hold the lease while it does.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use strongroom_access::{AuditedVault, Recorder};
use strongroom_audit_protocol::Event;
use strongroom_common::{Hash, Result};
use strongroom_engine::{Access, Ino, OpenOptions, RenameMode, Vault, in_turn};
use strongroom_fuse::{MountOptions, Mounted};
use strongroom_system_tests::{StopOnDrop, Trial, needs, wait_until};
use strongroom_test_vault::{WatchedDisk, create, local_disk};

/// Only a hang reaches it.
const DEADLINE: Duration = Duration::from_secs(30);

struct Unrecorded;

impl Recorder for Unrecorded {
    fn admit(&self) -> Result<()> {
        Ok(())
    }

    fn record(&self, _: Event) {}
}

#[derive(Default)]
struct Fetches {
    are_held: AtomicBool,
    were_asked_for: AtomicBool,
    are_let_go: AtomicBool,
}

#[test]
fn a_second_mount_writes_while_the_first_is_still_fetching_the_names_that_its_kernel_must_forget() {
    needs!();
    let (place, fetches, tester) =
        (Trial::named("trial"), Arc::new(Fetches::default()), thread::current().id());
    let (folder, held, (gave_up, has_given_up)) = (place.scratch("first"), fetches.clone(), mpsc::channel());
    let disk = WatchedDisk::new(local_disk(&place.scratch("store")), move |_, file| {
        if file.contains("/tree/") && held.are_held.load(SeqCst) && thread::current().id() != tester {
            held.were_asked_for.store(true, SeqCst);
            let began = Instant::now();
            while !held.are_let_go.load(SeqCst) {
                if began.elapsed() > DEADLINE {
                    held.are_let_go.store(true, SeqCst);
                    gave_up.send(()).unwrap();
                }
                thread::sleep(Duration::from_millis(5));
            }
        }
        Ok(())
    });
    let (store, options) = create(Arc::new(disk));
    let open = |holder: &[u8]| {
        let options = OpenOptions { access: Access::Share(Hash::of(holder)), ..options.clone() };
        Arc::new(in_turn(&*store, Hash::of(holder), || Vault::open(store.clone(), options.clone())).unwrap())
    };
    let first = open(b"first");
    let how = MountOptions {
        source: "first".to_owned(),
        allow_other: false,
        read_only: false,
        outage_wait: Default::default(),
    };
    let audited = Arc::new(AuditedVault::new(first.clone(), Arc::new(Unrecorded)));
    let mounted = Mounted::new(audited, &folder, &how).unwrap();
    thread::spawn(|| mounted.serve());
    fs::create_dir(folder.join("7")).unwrap();
    (0..1000).for_each(|number| fs::create_dir(folder.join(format!("{number:0200}"))).unwrap());
    first.checkpoint().unwrap();
    first.rest();
    // Upkeep reads the schedule under the lease each second, and that one fetch is not what is tested.
    first.schedule().unwrap();

    let let_go = StopOnDrop(&fetches.are_let_go);
    fetches.are_held.store(true, SeqCst);
    let second = open(b"second");
    second.rename((Ino::ROOT, b"7"), (Ino::ROOT, b"seven"), RenameMode::Replace).unwrap();
    second.sync().unwrap();
    wait_until("the first mount to look for its names", || fetches.were_asked_for.load(SeqCst));
    assert!(has_given_up.try_recv().is_err(), "the second mount waited for the first one's fetches");

    drop(let_go);
    // The kernel had been told that it could keep that name for a day.
    wait_until("the old name to go", || !folder.join("7").exists());
    assert!(folder.join("seven").is_dir());
    second.close().and_then(|()| first.close()).unwrap();
}
