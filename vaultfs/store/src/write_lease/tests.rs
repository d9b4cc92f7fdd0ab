//! The lease's transitions, on a real folder and at chosen times.

use std::sync::Arc;
use std::time::Duration;

use strongroom_common::{SiteId, VaultName};
use strongroom_vault_format::Keyring;

use super::queue::WAITER_TIMEOUT;
use super::*;
use crate::disk::{LocalDisk, Reserve};

/// A lease that has just been granted to "here".
fn granted() -> (tempfile::TempDir, WriteLease, LeaseRequest) {
    let folder = tempfile::tempdir().unwrap();
    // A folder of that name keeps the reserve from making its ballast.
    std::fs::create_dir(folder.path().join("ballast")).unwrap();
    let disk = Arc::new(LocalDisk::new(folder.path(), Reserve::in_folder(folder.path()).into()));
    let vault = Keyring::vault_id(SiteId::generate(), &"ada".parse().unwrap(), &VaultName::home());
    let (lease, request) = (WriteLease::new(Layout::new(disk, vault)), request("here"));
    lease.layout.prepare_staging().unwrap();
    lease.grant(&request).unwrap();
    (folder, lease, request)
}

fn request(name: &str) -> LeaseRequest {
    LeaseRequest {
        lease: RandomId::generate(),
        holder: holder(name),
        head: head(1),
        keyring: Hash::ZERO,
        resumes: false,
        keep_leftovers: false,
        listens: true,
        absent_as: None,
    }
}

fn holder(name: &str) -> Hash {
    Hash::of(name.as_bytes())
}

fn head(sequence: u64) -> Head {
    Head { sequence, commit: Hash::ZERO, term: RandomId::generate() }
}

fn ask(lease: &WriteLease, name: &str, wants: bool, now: Instant) -> LeaseNews {
    lease.news(&NewsQuery::new(holder(name), wants), head(1), Hash::ZERO, now).lease
}

fn restarted(lease: &WriteLease) -> WriteLease {
    let again = WriteLease::new(lease.layout.clone());
    again.load();
    again
}

#[track_caller]
fn assert_conflict(outcome: Result<()>, words: &str) {
    let failure = outcome.unwrap_err();
    assert!(failure.kind() == FailureKind::Conflict && failure.to_string().contains(words), "{failure}");
}

#[test]
fn a_lease_yields_to_its_own_holder_at_once_and_to_another_once_it_is_silent() {
    let ((_folder, lease, request), now) = (granted(), Instant::now());
    lease.renew(request.lease, now).unwrap();
    lease.check_is_free_for(holder("here"), now).unwrap();
    assert_conflict(lease.check_is_free_for(holder("there"), now + LEASE_DURATION / 2), "written elsewhere");
    lease.check_is_free_for(holder("there"), now + LEASE_DURATION).unwrap();
}

#[test]
fn a_silent_lease_stays_good_until_it_is_taken_and_its_old_holder_cannot_end_the_next() {
    let ((_folder, lease, first), later) = (granted(), Instant::now() + 2 * LEASE_DURATION);
    assert!(!lease.is_live(later));
    lease.renew(first.lease, later).unwrap();
    assert!(lease.is_live(later));

    let second = request("there");
    lease.revoke().and_then(|()| lease.grant(&second)).unwrap();
    assert_conflict(lease.renew(first.lease, later), "taken over");
    lease.release(first.lease).unwrap();
    assert!(lease.is_held_as(second.lease) && lease.is_stored_as(second.lease));
    lease.release(second.lease).unwrap();
    assert_conflict(restarted(&lease).renew(second.lease, later), "taken over");
}

#[test]
fn a_lease_outlasts_a_restart_but_how_far_it_had_come_does_not() {
    let ((_folder, lease, request), next) = (granted(), head(2));
    assert!(!lease.may_be_past(request.head));
    lease.note_commit(next);
    lease.load();
    assert!(lease.may_be_past(request.head) && !lease.may_be_past(next));

    let again = restarted(&lease);
    assert!(again.is_held_as(request.lease) && again.may_be_past(next));
    lease.unload();
    lease.load();
    assert!(lease.is_held_as(request.lease) && lease.may_be_past(next));
}

#[test]
fn a_dormant_lease_wakes_no_younger_and_only_if_it_is_still_stored() {
    let (_folder, lease, request) = granted();
    lease.renew(request.lease, Instant::now() - LEASE_DURATION).unwrap();
    lease.rest();
    lease.unload();
    lease.load();
    assert!(lease.is_held_as(request.lease) && !lease.is_live(Instant::now()));

    lease.rest();
    lease.layout.remove_if_present(&lease.layout.lease()).unwrap();
    lease.load();
    assert!(!lease.is_held_as(request.lease));
}

#[test]
fn waiters_are_offered_the_lease_in_order_and_a_silent_one_is_passed_over() {
    let ((_folder, lease, request), now) = (granted(), Instant::now());
    assert_eq!(ask(&lease, "here", false, now), LeaseNews::Held);
    assert_eq!(["first", "second"].map(|name| ask(&lease, name, true, now)), [LeaseNews::Elsewhere; 2]);
    assert_eq!(ask(&lease, "here", false, now), LeaseNews::Wanted);

    lease.release(request.lease).unwrap();
    assert_eq!(ask(&lease, "second", true, now), LeaseNews::Elsewhere);
    assert_eq!(ask(&lease, "first", true, now), LeaseNews::Offered);
    assert_conflict(lease.check_is_free_for(holder("second"), now), "another writer is waiting");
    assert_eq!(ask(&lease, "second", true, now + WAITER_TIMEOUT), LeaseNews::Offered);
}

#[test]
fn a_member_list_goes_before_every_mount_and_is_overdue_once_it_has_waited_out_a_lease() {
    let ((_folder, lease, _), now) = (granted(), Instant::now());
    let mut seconds = 0..=2 * LEASE_DURATION.as_secs();
    let overdue = seconds.find(|&second| lease.queue_keyring(now + Duration::from_secs(second)));
    assert_eq!(overdue, Some(LEASE_DURATION.as_secs()));

    let later = now + LEASE_DURATION;
    assert_eq!(ask(&lease, "here", false, later), LeaseNews::Wanted);
    assert_eq!(ask(&lease, "there", true, later), LeaseNews::Elsewhere);
    lease.dequeue_keyring();
    assert_eq!(ask(&lease, "there", true, later), LeaseNews::Offered);
}

#[test]
fn a_request_to_commit_is_open_until_the_holder_answers_it_or_falls_silent() {
    let ((_folder, lease, _), now) = (granted(), Instant::now());
    let open = |lease: &WriteLease, name, awaits, committed, now| {
        let query = NewsQuery { awaits, committed, ..NewsQuery::new(holder(name), false) };
        lease.news(&query, head(1), Hash::ZERO, now).requested
    };
    let first = open(&lease, "there", Some(0), None, now).unwrap();
    assert_eq!(open(&lease, "here", None, Some(0), now), Some(first));
    let second = open(&lease, "elsewhere", Some(0), None, now).unwrap();
    assert_eq!(
        open(&lease, "there", Some(first), Some(u64::MAX), now),
        Some(first),
        "only the holder answers"
    );
    assert_eq!(open(&lease, "here", None, Some(first), now), Some(second));
    assert_eq!(
        [first, second].map(|number| open(&lease, "there", Some(number), None, now)),
        [None, Some(second)]
    );
    assert_eq!(open(&lease, "there", Some(second), None, now + LEASE_DURATION), None);

    // A mount of the first release is told of none, and so is not waited for.
    let (again, now) = (restarted(&lease), Instant::now());
    assert_eq!([open(&again, "here", None, None, now), open(&again, "there", Some(0), None, now)], [None; 2]);
    assert_eq!(open(&again, "here", None, Some(u64::MAX), now), None);
    assert!(open(&again, "there", Some(second), None, now).is_some_and(|renewed| renewed > second));
}
