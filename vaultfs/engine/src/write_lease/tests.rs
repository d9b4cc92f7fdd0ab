//! The write lease with threads, and with no storage.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::*;

fn held() -> (WriteLease, RandomId) {
    let (lease, id) = (WriteLease::default(), RandomId::generate());
    lease.open_to_write(id);
    (lease, id)
}

fn release(lease: &WriteLease) -> Result<()> {
    lease.suspend().map(|_| lease.follow())
}

fn held_already() -> Result<()> {
    panic!("the lease is asked for again")
}

fn wait_for(lease: &WriteLease, phase: &Phase) {
    lease.changed.wait_while(&mut lease.status.lock(), |status| status.phase != *phase);
}

/// As after a laptop's sleep, which only the wall clock counts.
fn fall_silent(lease: &WriteLease) {
    lease.status.lock().confirmed.1 -= WAIT_LIMIT;
}

#[test]
fn a_handover_waits_for_the_turn_under_way_which_may_nest_another() {
    let (lease, id) = held();
    thread::scope(|scope| {
        let turn = lease.turn(held_already).unwrap();
        scope.spawn(|| lease.hand_over(|| release(&lease)));
        wait_for(&lease, &Phase::Draining(id));
        drop(lease.turn(held_already).unwrap());
        thread::sleep(10 * LINGER);
        assert!(lease.is_yielding() && lease.id() == Ok(id));
        drop(turn);
    });
    assert!(lease.follows() && !lease.may_have_unsaved_changes() && lease.turn_if_held().is_none());
}

#[test]
fn a_mount_that_cannot_commit_keeps_the_lease() {
    let (lease, id) = held();
    lease.hand_over(|| Err(FailureKind::NoSpace.because("the disk is full")));
    assert!(lease.id() == Ok(id) && !lease.is_yielding() && lease.turn_if_held().is_some());
}

#[test]
fn one_of_many_threads_acquires_for_them_all_even_after_a_failure() {
    let (lease, id, requests) = (WriteLease::default(), RandomId::generate(), AtomicUsize::new(0));
    lease.open_to_follow();
    let refusal = FailureKind::Conflict.because("another writer has kept the vault");
    assert_eq!(lease.turn(|| Err(refusal.clone())).err(), Some(refusal));
    let acquire = || {
        requests.fetch_add(1, Ordering::SeqCst);
        thread::sleep(LINGER);
        lease.grant(id);
        Ok(())
    };
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| assert_eq!(lease.turn(acquire).and_then(|_turn| lease.id()), Ok(id)));
        }
    });
    assert_eq!(requests.into_inner(), 1);
}

#[test]
fn a_loss_during_a_handover_is_not_taken_for_a_release() {
    let ((lease, id), why) = (held(), FailureKind::Conflict.because("taken"));
    lease.hand_over(|| {
        lease.lose(id, why.clone());
        release(&lease)
    });
    assert!(lease.may_have_unsaved_changes() && !lease.follows());
    assert_eq!((lease.id(), lease.loss()), (Err(why.clone()), Some(why)));
}

#[test]
fn an_overtaken_mount_stands_still_until_it_has_rejoined_and_an_old_refusal_does_not_undo_that() {
    let ((lease, old), new) = (held(), RandomId::generate());
    lease.lose(old, overtaken());
    let full = FailureKind::OverQuota.because("the quota is used up");
    lease.note_obstacle(full.clone());
    assert_eq!(lease.turn(held_already).err(), Some(full));
    assert!(lease.turn_if_held().is_none());
    lease.rejoin();
    let acquire = || {
        lease.grant(new);
        Ok(())
    };
    drop(lease.turn(acquire).unwrap());
    lease.lose(old, overtaken());
    assert_eq!((lease.id(), lease.loss()), (Ok(new), None));
}

#[test]
fn news_from_before_the_lease_was_acquired_does_not_end_it() {
    let early = Moment::now();
    let (lease, _) = held();
    thread::sleep(LINGER);
    assert!(!lease.must_yield(LeaseNews::Elsewhere, early, true));
    assert!(lease.must_yield(LeaseNews::Elsewhere, Moment::now(), true));
    assert!(lease.must_yield(LeaseNews::Wanted, early, false));
}

#[test]
fn an_idle_holder_yields_only_beside_other_mounts_and_upkeep_is_no_use() {
    let (lease, _) = held();
    let must_yield = |is_shared| lease.must_yield(LeaseNews::Held, Moment::now(), is_shared);
    lease.status.lock().last_used -= 2 * IDLE;
    let upkeep = lease.turn_if_held();
    assert!(!must_yield(true));
    drop(upkeep);
    assert!(must_yield(true) && !must_yield(false));
    drop(lease.turn(held_already).unwrap());
    assert!(!must_yield(true));
}

#[test]
fn a_silent_storage_refuses_changes_only_beside_other_mounts_and_until_it_answers() {
    let (lease, _) = held();
    let refusal =
        |is_shared| lease.await_confirmation(is_shared, || false).err().map(|failure| failure.kind());
    fall_silent(&lease);
    assert_eq!(refusal(true), Some(FailureKind::Unavailable));
    lease.confirm(Moment::now());
    assert_eq!(refusal(true), None);
    fall_silent(&lease);
    assert_eq!(refusal(false), None);
}
