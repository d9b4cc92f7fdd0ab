//! The service's side of locking, at chosen times.

use LockAnswer::{Alone, Conflict, Granted, ListWanted, Lost, TakenOver, Unknown, Unsettled};
use Wish::{Keep, Leave, Take, Test};

use super::*;

struct Asker(LockRequest);

impl Asker {
    fn on(host: &str) -> Self {
        let (holder, mount) = (Hash::of(host.as_bytes()), RandomId::generate());
        Self(LockRequest { holder, mount, serial: 0, joins: true, merges: false, held: None, wish: Keep })
    }

    fn ask(&mut self, locks: &mut Locks, held: Option<&[Lock]>, wish: Wish, now: Instant) -> LockAnswer {
        self.0 = LockRequest { serial: self.0.serial + 1, held: held.map(<[_]>::to_vec), wish, ..self.0 };
        let answer = locks.answer(&self.0, now, &|holder| holder == Hash::of(b"ada")).unwrap();
        self.0.joins = false;
        answer
    }
}

const NONE: Option<&[Lock]> = Some(&[]);

fn exclusive(file: u64) -> Lock {
    Lock { file, is_flock: false, start: 10, end: 19, is_exclusive: true }
}

fn restarted(locks: &Locks) -> Locks {
    Locks::from_json(&locks.to_json()).unwrap()
}

#[test]
fn a_mount_that_was_alone_lists_its_locks_before_another_gets_any() {
    let (locks, now, [mut ada, mut bob]) =
        (&mut Locks::default(), Instant::now(), ["ada", "bob"].map(Asker::on));
    let own = exclusive(1);
    assert_eq!([ada.ask(locks, NONE, Take(own), now), ada.ask(locks, None, Keep, now)], [Alone, Granted]);
    assert_eq!(bob.ask(locks, NONE, Take(exclusive(2)), now), Unsettled);
    assert_eq!(
        [ada.ask(locks, None, Keep, now), ada.ask(locks, Some(&[own]), Keep, now)],
        [ListWanted, Granted]
    );
    assert_eq!(
        bob.ask(locks, NONE, Take(Lock { start: 19, is_exclusive: false, ..own }), now),
        Conflict(own)
    );
    for apart in [exclusive(2), Lock { start: 20, end: 20, ..own }, Lock { is_flock: true, ..own }] {
        assert_eq!(bob.ask(locks, NONE, Test(apart), now), Granted);
    }
    assert_eq!([ada.ask(locks, None, Leave, now), bob.ask(locks, NONE, Take(own), now)], [Granted, Alone]);
    assert_eq!(ada.ask(locks, None, Keep, now), Unknown);
}

#[test]
fn a_silent_mount_loses_only_what_another_takes_and_is_told_until_it_lets_go() {
    let (locks, now, [mut ada, mut bob]) =
        (&mut Locks::default(), Instant::now(), ["ada", "bob"].map(Asker::on));
    let (both, after_outage) = ([1, 2].map(exclusive), now + LEASE_DURATION);
    assert_eq!(ada.ask(locks, NONE, Take(both[0]), now), Alone);
    // Nobody was heard meanwhile, so the silence may have been the service's.
    for time in [after_outage, after_outage + GAP / 2] {
        assert_eq!(bob.ask(locks, NONE, Take(both[0]), time), Unsettled);
    }
    let later = after_outage + GAP;
    assert_eq!(
        [Test(both[1]), Take(both[0])].map(|wish| bob.ask(locks, NONE, wish, later)),
        [Granted, TakenOver]
    );
    assert_eq!(ada.ask(&mut restarted(locks), None, Keep, later), Unknown);
    for held in [None, Some(&both[..])] {
        assert_eq!(ada.ask(locks, held, Keep, later), Lost([1].into()));
    }
    assert_eq!(ada.ask(locks, Some(&both[1..]), Take(both[0]), later), Conflict(both[0]));
    assert_eq!(bob.ask(locks, NONE, Take(both[1]), later), Conflict(both[1]));
}

#[test]
fn who_asks_only_now_and_then_is_made_to_wait_for_a_dead_mounts_lock_and_is_not_refused() {
    let (locks, now, [mut ada, mut bob]) =
        (&mut Locks::default(), Instant::now(), ["ada", "bob"].map(Asker::on));
    let (own, much_later) = (exclusive(1), now + 30 * LEASE_DURATION);
    assert_eq!([bob.ask(locks, NONE, Keep, now), ada.ask(locks, NONE, Take(own), now)], [Granted, Granted]);
    assert_eq!(
        [0, 1, 2].map(|halves| bob.ask(locks, NONE, Take(own), much_later + halves * GAP / 2)),
        [Unsettled, Unsettled, TakenOver]
    );
}

#[test]
fn locks_outlast_a_restart_and_a_late_request_but_not_their_mounts_successor() {
    let (locks, now, [mut ada, mut bob]) =
        (&mut Locks::default(), Instant::now(), ["ada", "bob"].map(Asker::on));
    let own = exclusive(1);
    assert_eq!([bob.ask(locks, NONE, Keep, now), ada.ask(locks, NONE, Keep, now)], [Granted, Granted]);
    let late = ada.0.clone();
    assert_eq!(
        [ada.ask(locks, NONE, Take(own), now), locks.answer(&late, now, &|_| false).unwrap()],
        [Granted, Unsettled]
    );
    assert_eq!(bob.ask(locks, NONE, Take(own), now), Conflict(own));

    let locks = &mut restarted(locks);
    assert_eq!(
        [bob.ask(locks, NONE, Take(own), now), ada.ask(locks, None, Keep, now)],
        [Unsettled, ListWanted]
    );
    assert_eq!(
        [ada.ask(locks, Some(&[own]), Keep, now), bob.ask(locks, NONE, Take(own), now)],
        [Granted, Conflict(own)]
    );
    assert_eq!(Asker::on("ada").ask(locks, NONE, Take(own), now), Granted);
}

#[test]
fn locks_that_were_taken_unasked_or_before_a_restore_yield_to_those_that_are_known() {
    let (locks, now, [mut ada, mut bob, mut cy]) =
        (&mut Locks::default(), Instant::now(), ["ada", "bob", "cy"].map(Asker::on));
    let own = exclusive(1);
    assert_eq!(
        [ada.ask(locks, Some(&[own]), Keep, now), bob.ask(locks, NONE, Keep, now)],
        [Granted, Granted]
    );
    let restored = &mut restarted(locks);
    assert_eq!(cy.ask(locks, Some(&[own]), Keep, now), Lost([1].into()));
    assert_eq!(
        [&mut ada, &mut bob].map(|mount| mount.ask(restored, Some(&[own]), Keep, now)),
        [Granted, Lost([1].into())]
    );
}

#[test]
fn a_merge_that_was_cut_off_is_not_in_the_way_of_the_next() {
    let (locks, now) = (&mut Locks::default(), Instant::now());
    let merge_on = |host| Asker(LockRequest { merges: true, ..Asker::on(host).0 });
    let [programs, merged] = [1, 2].map(exclusive);
    assert_eq!(Asker::on("cy").ask(locks, Some(&[programs]), Keep, now), Granted);
    assert_eq!(merge_on("bob").ask(locks, NONE, Take(merged), now), Granted);
    assert_eq!(merge_on("dee").ask(locks, NONE, Take(merged), now), Conflict(merged));

    let mut writer = merge_on("ada");
    assert_eq!(
        [merged, programs].map(|lock| writer.ask(locks, NONE, Test(lock), now)),
        [Granted, Conflict(programs)]
    );
}
