//! Ceremonies are played through the libraries of everyone who takes part.

use std::fs;
use std::sync::Arc;
use std::time::Duration;

use strongroom_admin::{Admin, Executed, GroupChanges, RecoveryDetails};
use strongroom_ceremony::{
    Enrolling, EscrowUser, Finished, Heard, KeyPlace, Observer, RequestedOrder, ShareTask, SiteKey, Tally,
    Vouched, read_transcript,
};
use strongroom_client::{Home, Invited};
use strongroom_common::{FailureKind, Result};
use strongroom_escrow::{OrderRequest, Stage, Transcript};
use strongroom_keys::{Custody, Instruction, LockStrength, Order, PublicIdentity, Purpose, Signed};
use strongroom_mount::MountLink;
use strongroom_researcher::Researcher;
use strongroom_system_tests::{Trial, save, trial};
use strongroom_test_assertions::assert_refused;

use super::admins::Person;

const DAY: Duration = Duration::from_hours(24);
/// The trial's passphrases are generated.
const QUICK: LockStrength = LockStrength::FOR_RANDOM_KEY;
const QUORUMS: [&str; 6] = ["escrow-a1", "escrow-a2", "escrow-b1", "escrow-b3", "escrow-c2", "escrow-c3"];

fn escrow_user(trial: &Trial, name: &str) -> EscrowUser {
    let person = Person::of(trial, name);
    EscrowUser::open(&person.home, None, person.clone()).unwrap()
}

fn researcher(trial: &Trial) -> Researcher {
    let person = Person::of(trial, "researcher1");
    Researcher::new(person.home.clone(), person, Arc::new(MountLink::new(|_| ())))
}

/// What the site-key admin is shown of a request.
fn offer_to_site_key(trial: &Trial, request: &Signed<OrderRequest>) -> RequestedOrder {
    let key = SiteKey::at(trial.path("home/sitekey/site.key"), Person::of(trial, "sitekey"));
    let signer = key.certified_by(&Signed::load(&trial.path("ceremony/site.cert")).unwrap()).unwrap();
    let requested = signer.prepare_order(request).unwrap();
    assert_eq!(requested.requester.as_str(), "superadmin");
    requested.order
}

fn execute(admin: &Admin, order: Signed<Order>) -> Stage {
    match admin.prepare_execution(order).approve().unwrap() {
        Executed::Escrow { ceremony: Some(ceremony), .. } => ceremony.stage,
        other => panic!("{other:?}"),
    }
}

#[track_caller]
fn right(heard: Result<Heard>) -> Vouched {
    match heard.unwrap() {
        Heard::Right(vouched) => vouched,
        Heard::Slip(slip) => panic!("{slip:?}"),
    }
}

/// Has researcher1 lose their key and make another, and returns its public half.
fn lose_key(trial: &Trial) -> PublicIdentity {
    trial.unmount("").succeeds();
    fs::remove_file(trial.path("home/researcher1/identity.age")).unwrap();
    researcher(trial).start_recovery(None, || panic!("the folder is not lost"), QUICK).unwrap().identity
}

/// Has researcher1 take their account over with the new key.
fn claim(trial: &Trial) {
    assert_eq!(researcher(trial).prepare_recovery().unwrap().approve().unwrap().verdict(), Ok(()));
}

/// Requests, signs and executes the recovery of researcher1's key.
fn order_recovery(trial: &Trial, admin: &Admin, receiver: &PublicIdentity) -> Order {
    let details = RecoveryDetails {
        account: "researcher1".parse().unwrap(),
        receiver: receiver.clone(),
        designated: QUORUMS[0].parse().unwrap(),
        purpose: Purpose::LostKey,
        reason: "the laptop is lost".parse().unwrap(),
        wait: Duration::ZERO,
    };
    let request = admin.prepare_recovery_request(details, DAY).unwrap();
    let order = request.order().clone();
    let request = request.approve(&trial.path("ceremony/recovery.request")).unwrap();
    let RequestedOrder::Recovery(mut unsigned) = offer_to_site_key(trial, &request) else {
        panic!("it is no recovery")
    };
    assert_eq!(*unsigned.order(), order);
    let anothers = trial.identity("researcher2").public().words();
    assert_refused(unsigned.hear(&anothers), FailureKind::Denied, "of the twelve words match");
    let vouched = right(unsigned.hear(&receiver.words()));
    assert_eq!(execute(admin, unsigned.approve(vouched).unwrap()), Stage::Executed);
    order
}

#[test]
fn a_lost_key_is_recovered_by_those_who_have_heard_the_right_words() {
    let trial = trial!();
    save(&trial.vault().join("notes"), b"years of work").unwrap();
    let (receiver, person) = (lose_key(&trial), Person::of(&trial, "superadmin"));
    let order = order_recovery(&trial, &person.as_admin(), &receiver);

    let designated = escrow_user(&trial, QUORUMS[0]);
    let mut misled = designated.prepare_release(None).unwrap();
    let anothers = trial.identity("researcher2").public().words();
    assert_refused(misled.hear(&anothers), FailureKind::Denied, "of the twelve words match");
    let objection = trial.await_record("--actor escrow-a1 --outcome denied");
    assert!(objection.details["reason"].contains("of the twelve words match"), "{objection:?}");

    for name in QUORUMS {
        assert_refused(designated.prepare_finish(None), FailureKind::Denied, "quorum");
        let mut release = escrow_user(&trial, name).prepare_release(None).unwrap();
        assert_eq!((release.order(), release.designated_keys()), (&order, &designated.identity()));
        let vouched = right(release.hear(&receiver.words()));
        release.approve(vouched).unwrap();
    }
    assert_eq!(designated.prepare_finish(None).unwrap().approve(), Ok(Finished::Delivered));
    claim(&trial);
    trial.up();
    assert_eq!(trial.read("mnt/researcher1/notes"), "years of work");

    let observer = Observer::open(person.home.clone(), None, person).unwrap();
    let transcript = observer.transcript(order.id).unwrap();
    assert_eq!((transcript.stage, &transcript.order), (Stage::Completed, &order));
    let printed = Transcript::print(transcript.envelope(), transcript.site()).unwrap();
    assert_eq!(read_transcript(printed.as_bytes(), &trial.site()).unwrap().order, order);
}

#[test]
fn a_release_that_was_prepared_before_its_order_was_cancelled_is_refused() {
    let trial = trial!();
    let (receiver, admin) = (lose_key(&trial), Person::of(&trial, "superadmin").as_admin());
    let order = order_recovery(&trial, &admin, &receiver);
    let mut release = escrow_user(&trial, "escrow-b1").prepare_release(None).unwrap();
    let vouched = right(release.hear(&receiver.words()));
    admin.prepare_cancellation(order.id, "it was found".parse().unwrap()).approve().unwrap();
    assert_refused(release.approve(vouched), FailureKind::Integrity, "cancelled");
}

#[test]
fn a_new_escrow_user_is_enrolled_and_handed_their_shares() {
    let trial = trial!();
    trial.add_home("nia");
    let (nia, admin) = (Person::of(&trial, "nia"), Person::of(&trial, "superadmin").as_admin());
    let offered = Invited::by(&trial.path("invitation.json"), None).unwrap().profile("nia".parse().unwrap());
    let enrolling = Enrolling::prepare(&nia.home, offered, KeyPlace::File(QUICK), nia.clone()).unwrap();
    let add = vec![("a".parse().unwrap(), enrolling.approve().unwrap())];

    let request = admin.prepare_groups_request(GroupChanges { add, ..Default::default() }, DAY).unwrap();
    let request = request.approve(&trial.path("ceremony/nia.request")).unwrap();
    let RequestedOrder::Groups(unsigned) = offer_to_site_key(&trial, &request) else {
        panic!("it is not about the groups")
    };
    let counts = [unsigned.known(), unsigned.roster()].map(|roster| roster.members().count());
    assert_eq!((counts, unsigned.unproved().len()), ([9, 10], 0));
    execute(&admin, unsigned.approve().unwrap());

    let all_done = Ok(Tally { done: 2, failed: 0 });
    let perform = |name, task, recipients: &[&str]| {
        let work = escrow_user(&trial, name).prepare_share_work(task).unwrap();
        assert_eq!(Vec::from_iter(work.recipients().map(|(name, _)| name.as_str())), recipients);
        assert_eq!(work.approve(), all_done, "{name}, {task:?}");
    };
    perform("escrow-a2", ShareTask::Pass, &["escrow-a1"]);
    perform("escrow-a3", ShareTask::Pass, &["escrow-a1"]);
    perform("escrow-a1", ShareTask::Deal, &["escrow-a2", "escrow-a3", "nia"]);
    for name in ["escrow-a1", "escrow-a2", "escrow-a3", "nia"] {
        perform(name, ShareTask::Accept, &[]);
    }
    assert!(admin.escrow_status().unwrap().groups.iter().all(|group| group.waits_for.is_empty()));
    let drill = EscrowUser::open(&nia.home, None, nia.clone()).unwrap().prepare_share_work(ShareTask::Drill);
    assert_eq!(drill.unwrap().approve(), all_done);
    assert_eq!(*nia.progress.lock().unwrap(), [(0, Some(2)), (2, Some(2))]);
}

#[test]
fn a_member_whose_keys_are_said_to_have_moved_is_among_those_to_phone() {
    let trial = trial!();
    let admin = Person::of(&trial, "superadmin").as_admin();
    let request = admin.prepare_groups_request(GroupChanges::default(), DAY).unwrap();
    let mut asked = request.approve(&trial.path("ceremony/same.request")).unwrap().unverified().unwrap();
    let Instruction::Roster(roster) = &mut asked.order.instruction else { panic!("it has no roster") };
    let (_, member) = roster.groups.values_mut().flat_map(|group| group.members.iter_mut()).next().unwrap();
    member.custody = Custody::Token { serial: 7, attested: false };
    let request = Signed::sign(&asked, trial.site().id(), &trial.identity("superadmin").signing).unwrap();
    let RequestedOrder::Groups(unsigned) = offer_to_site_key(&trial, &request) else {
        panic!("it is not about the groups")
    };
    assert_eq!(Vec::from_iter(unsigned.newcomers().map(|(_, name, _)| name.as_str())), ["escrow-a1"]);
    assert_eq!(unsigned.unproved().len(), 1);
}

#[test]
fn a_backup_sets_up_another_computer_only_if_it_opens_and_replaces_no_key() {
    let trial = trial!();
    let (home, person) = (Home::at(trial.scratch("desktop")).unwrap(), Person::of(&trial, "escrow-a1"));
    let backup = |name: &str| fs::read(trial.path(&format!("home/{name}/escrow/{name}/key"))).unwrap();
    let restore = |file: &[u8]| {
        let invited = Invited::by(&trial.path("invitation.json"), None).unwrap();
        Enrolling::restore(&home, invited.profile("escrow-a1".parse().unwrap()), file, person.clone())
            .map(drop)
    };
    assert_refused(restore(b"a letter"), FailureKind::Invalid, "not a backup of keys");
    let unopened = restore(&backup("escrow-a2")).unwrap_err();
    assert!(unopened.to_string().contains("wrong passphrase"), "{unopened}");
    assert!(EscrowUser::names_in(&home).is_empty());

    restore(&backup("escrow-a1")).unwrap();
    assert_refused(restore(&backup("escrow-a2")), FailureKind::Conflict, "another key file");
    restore(&backup("escrow-a1")).unwrap();
    EscrowUser::open(&home, None, person.clone()).unwrap().status().unwrap();
}
