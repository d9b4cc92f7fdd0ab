//! Each thing that alone keeps a key from being recovered. Each is recorded.

use std::fs;

use serde_json::Value;
use strongroom_api::escrow::{Contribution, Task, Work, WorkQuery};
use strongroom_api::routes;
use strongroom_common::{FailureKind, SiteId, Timestamp};
use strongroom_escrow::Delivery;
use strongroom_keys::{Identity, Instruction, Order, Signed, SigningKey};
use strongroom_system_tests::{DENIED, INTEGRITY, SOON, USAGE, trial, wait_until};
use strongroom_test_assertions::assert_refused;

use super::{DESIGNATED, Paper, QUORUMS, Rogue, SITE_SIGNS, Site};

const VIOLATION: &str = "security.violation";

fn signed_order(site: &Site, paper: &Paper) -> Signed<Order> {
    Signed::load(&site.path(&format!("{}.order", paper.name))).unwrap()
}

/// `signed` with its order changed, under the signature that it had.
fn altered(site: &Site, signed: &Signed<Order>, change: impl FnOnce(&mut Instruction)) -> String {
    let (mut order, mut envelope) = (signed.unverified().unwrap(), serde_json::to_value(signed).unwrap());
    change(&mut order.instruction);
    let mut forged: Value =
        serde_json::to_value(Signed::sign(&order, site.site().id(), &Identity::generate()).unwrap()).unwrap();
    envelope["payload"] = forged["payload"].take();
    envelope.to_string()
}

fn swap_receiver(instruction: &mut Instruction) {
    let Instruction::Recover(recovery) = instruction else { panic!("not a recovery") };
    recovery.receiver = Identity::generate().public();
}

#[test]
fn a_group_that_is_missing_or_one_short_stops_the_recovery() {
    let site = Site::of(trial!());
    let paper = site.order(&site.lose_key());
    site.release_all(&["escrow-a1", "escrow-a2", "escrow-a3", "escrow-b1", "escrow-b2", "escrow-b3"], &paper);
    site.assert_refused(site.finish(&paper), "escrow.fetch", "lacks 2 more of group c");
    site.release_all(&["escrow-c1", "escrow-c1"], &paper);
    site.assert_refused(site.finish(&paper), "escrow.fetch", "lacks 1 more of group c");
    let designated = Rogue::new(&site, DESIGNATED);
    let invented = Contribution::Delivery(
        designated.sign(&Delivery { order: paper.id.parse().unwrap(), sealed: Vec::new() }),
    );
    assert_refused(
        designated.post::<()>(routes::CONTRIBUTIONS, &invented),
        FailureKind::Denied,
        "a quorum of every group",
    );
    site.run("researcher1", "strongroom recover finish").fails(DENIED, "that name and that key");
    site.release_all(&["escrow-c3"], &paper);
    site.assert_completes(&paper);
}

#[test]
fn an_order_without_this_sites_signature_as_it_stands_is_a_violation() {
    let site = Site::of(trial!());
    let paper = site.sign(site.request(&site.lose_key()));
    let (signed, site_key) = (signed_order(&site, &paper), site.key::<SigningKey>("sitekey", "site.key"));
    let order = signed.unverified().unwrap();
    let forgeries = [
        (site.read(&format!("{}.request", paper.name)), "is not signed by"),
        (
            Signed::sign(&order, site.site().id(), &site.identity("superadmin")).unwrap().to_json(),
            "is not signed by",
        ),
        (altered(&site, &signed, swap_receiver), "is not signed by"),
        (Signed::sign(&order, SiteId::generate(), &site_key).unwrap().to_json(), "not for this site"),
    ];
    for (count, (envelope, cause)) in (1..).zip(forgeries) {
        fs::write(site.path("forged"), envelope).unwrap();
        site.admin("order execute forged").fails(DENIED, cause);
        site.await_records(count, &format!("--actor superadmin --action {VIOLATION} --outcome denied"));
    }
    let mut own = order.clone();
    swap_receiver(&mut own.instruction);
    fs::write(site.path("forged"), Signed::sign(&own, site.site().id(), &site_key).unwrap().to_json())
        .unwrap();
    site.assert_refused(
        site.admin("order execute forged"),
        "order.execute",
        "not the one that was requested",
    );
    site.execute(&paper).succeeds();
}

#[test]
fn an_order_works_only_once_executed_and_until_it_is_used_cancelled_or_expired() {
    let site = Site::of(trial!("sqlite3"));
    let request = site.lose_key();
    let paper = site.sign(site.request(&request));
    site.assert_refused(site.release("escrow-a2", &paper), "escrow.fetch", "has not been executed");
    let by_admin = site.run("admin", &format!("strongroom-admin order execute {}.order", paper.name));
    site.assert_refused(by_admin, "escrow.oversee", "only a super-admin");
    site.admin(&format!("order cancel {} --reason doubt", paper.id)).succeeds();
    site.assert_refused(site.execute(&paper), "order.execute", "is cancelled");

    let paper = site.order(&request);
    site.release_all(&QUORUMS, &paper);
    site.admin(&format!("order cancel {} --reason doubt", paper.id)).succeeds();
    site.assert_refused(site.finish(&paper), "escrow.fetch", "is cancelled");

    let paper = site.order(&format!("{request} --valid-for {SOON}"));
    let expires = signed_order(&site, &paper).unverified().unwrap().expires;
    site.release_all(&["escrow-b1"], &paper);
    wait_until("the order to expire", || Timestamp::now() > expires);
    site.assert_refused(site.release("escrow-a2", &paper), "escrow.fetch", "is expired");
    site.assert_refused(site.execute(&paper), "order.execute", "expired at");
    assert!(site.status().contains(": expired."));
    assert_eq!(site.registry("SELECT count(*) FROM releases"), "0");

    let paper = site.order(&request);
    site.release_all(&QUORUMS, &paper);
    site.assert_completes(&paper);
    site.assert_refused(site.execute(&paper), "order.execute", "has run already");
    site.assert_refused(site.release("escrow-a3", &paper), "escrow.fetch", "is completed");
}

#[test]
fn an_uncertified_or_removed_member_does_nothing_and_what_they_released_is_gone() {
    let site = Site::of(trial!());
    let (paper, removed) = (site.order(&site.lose_key()), Rogue::new(&site, "escrow-b2"));
    site.enrol("mallory");
    site.assert_refused(site.release("mallory", &paper), "escrow.login", "mallory is not an escrow user");
    site.release_all(&QUORUMS, &paper);
    site.order("groups --remove escrow-b2");
    site.assert_refused(site.release("escrow-b2", &paper), "escrow.login", "escrow-b2 is not an escrow user");
    let kept_session = removed.post::<Work>(routes::WORK, &WorkQuery { task: Task::Drill, after: None });
    assert_refused(kept_session, FailureKind::LoginRequired, "has ended");
    site.assert_refused(site.finish(&paper), "escrow.fetch", "lacks 1 more of group b (escrow-b3)");
    site.release_all(&["escrow-b3"], &paper);
    site.assert_completes(&paper);
}

#[test]
fn a_share_goes_to_nobody_but_the_designated_user_and_only_with_the_right_words() {
    let site = Site::of(trial!());
    let paper = site.request(&site.lose_key());
    let misheard = Paper {
        id: paper.id.clone(),
        name: paper.name.clone(),
        words: Identity::generate().public().words().replace(' ', "-"),
    };
    site.sign_with(&misheard, "sitekey", SITE_SIGNS).fails(DENIED, "of the twelve words match");
    site.run(
        "sitekey",
        &format!("strongroom-ceremony site sign {}.request {SITE_SIGNS} --out x", paper.name),
    )
    .fails(USAGE, "pass --words");
    let paper = site.sign(paper);
    site.execute(&paper).succeeds();
    site.assert_refused(site.release("escrow-b1", &misheard), VIOLATION, "of the twelve words match");

    let (_, eleven) = paper.words.split_once('-').unwrap();
    for (words, slip) in [(eleven.to_owned(), "11 words"), (format!("xxxx-{eleven}"), "hear word 1 again")] {
        site.officer("escrow-b1", &format!("release --words {words}")).fails(USAGE, slip);
    }
    assert_eq!(site.records(&format!("--action {VIOLATION}")).len(), 1, "a slip is no violation");

    let (member, other) = (Rogue::new(&site, "escrow-b1"), Rogue::new(&site, "escrow-c1"));
    assert_refused(
        member.release(&paper, &member.share("researcher1").1, &other),
        FailureKind::Denied,
        "only to the order's designated user",
    );
    site.assert_recorded("recovery.release", "only to the order's designated user");
    site.release_all(&QUORUMS, &paper);
    site.assert_refused(
        site.officer("escrow-c1", &format!("finish {} --yes", paper.id)),
        "escrow.fetch",
        "only to the order's designated user",
    );
    site.assert_refused(site.officer("escrow-a2", "deal --yes"), "escrow.fetch", "only to its dealer");
}

#[test]
fn a_receiving_key_that_is_swapped_in_the_registry_gets_nothing() {
    let site = Site::of(trial!("sqlite3"));
    let paper = site.order(&site.lose_key());
    let swapped = altered(&site, &signed_order(&site, &paper), swap_receiver);
    site.registry(&format!("UPDATE orders SET signed = '{swapped}' WHERE id = '{}'", paper.id));
    site.assert_refused(site.release("escrow-a2", &paper), VIOLATION, "is not signed by");
}

#[test]
fn a_members_key_that_is_swapped_in_the_registry_gets_no_share() {
    let site = Site::of(trial!("sqlite3"));
    let swapped =
        altered(&site, &Signed::load(&site.path("ceremony/groups.order")).unwrap(), |instruction| {
            let Instruction::Roster(roster) = instruction else { panic!("not a roster") };
            roster
                .groups
                .values_mut()
                .flat_map(|group| group.members.values_mut())
                .for_each(|member| member.identity.recipient = Identity::generate().public().recipient);
        });
    site.admin("user escrow admin").succeeds();
    site.registry(&format!("UPDATE orders SET signed = '{swapped}'"));
    let told = site.run("admin", "strongroom login").stderr;
    assert!(told.contains("It has NOT been: the order is not signed by"), "{told}");
    site.assert_recorded("client.escrow --actor admin", "is not signed by");
    assert_eq!(site.registry("SELECT count(*) FROM escrows WHERE account = 'admin'"), "0");
    site.assert_refused(site.officer("escrow-a1", "drill"), VIOLATION, "is not signed by");
}

#[test]
fn a_roster_older_than_one_that_the_user_has_seen_gets_no_share() {
    let site = Site::of(trial!("sqlite3"));
    let first = site.registry("SELECT roster FROM service");
    site.order(&format!("groups --remove escrow-c3 --add c={}", site.enrol("escrow-c4")));
    assert!(site.run("researcher2", "strongroom login").stderr.contains("now in escrow"));
    site.admin("user escrow researcher2").succeeds();
    site.registry(&format!("UPDATE service SET roster = '{first}'"));
    assert!(site.run("researcher2", "strongroom login").stderr.contains("older than roster 2"));
    site.assert_recorded("client.escrow", "older than roster 2");
}

#[test]
fn without_an_escrow_there_is_no_recovery() {
    let site = Site::of(trial!("sqlite3"));
    let request = site.lose_key();
    site.assert_refused(
        site.try_request(&request.replace("recovery researcher1", "recovery admin")).0,
        "escrow.list",
        "admin has no escrow",
    );
    let paper = site.order(&request);
    site.release_all(&QUORUMS, &paper);
    site.assert_refused(
        site.run("admin", "strongroom-admin escrow remove researcher1 --reason x"),
        "escrow.oversee",
        "only a super-admin",
    );
    site.admin("escrow remove researcher1 --reason left").succeeds();
    assert_eq!(site.registry("SELECT count(*) FROM holders UNION ALL SELECT count(*) FROM releases"), "9\n0");
    site.assert_refused(site.finish(&paper), "escrow.fetch", "or it has been removed");
    site.await_record("--actor superadmin --action escrow.remove --object researcher1 --outcome ok");
}

#[test]
fn an_escrow_user_cannot_use_up_an_orders_id() {
    let site = Site::of(trial!());
    let (paper, rogue) = (site.sign(site.request("groups --quorum a=3")), Rogue::new(&site, "escrow-a1"));
    let nothing = strongroom_escrow::Findings {
        order: None,
        sound: Vec::new(),
        faults: Vec::new(),
        nonce: paper.id.parse().unwrap(),
    };
    rogue.post::<()>(routes::CONTRIBUTIONS, &Contribution::Findings(rogue.sign(&nothing))).unwrap();
    site.execute(&paper).succeeds();
}

#[test]
fn a_second_invitation_cannot_change_an_escrow_users_issuer() {
    use strongroom_keys::{Algorithm, Signer, SigningKey};
    use strongroom_local::versioned::Format;

    let site = Site::of(trial!());
    let (known, issuer) = (site.site(), SigningKey::generate(Algorithm::Ed25519));
    let mut invitation = strongroom_client::Invitation::load(&site.path("invitation.json")).unwrap();
    (invitation.issuer, invitation.site.site) =
        (issuer.public_key(), Signed::sign(known.certificate(), known.id(), &issuer).unwrap());
    invitation.create(&site.path("false.json")).unwrap();
    let init = |file| site.officer("escrow-a1", &format!("init escrow-a1 --in-file --invitation {file}"));
    init("false.json").fails(INTEGRITY, "do not lead to the pinned issuer");
    init("invitation.json").succeeds();
}

#[test]
fn the_service_cannot_sign_a_transcript_of_a_completed_order_that_the_site_key_never_signed() {
    use strongroom_escrow::{Stage, Transcript};

    let site = Site::of(trial!());
    let order = signed_order(&site, &site.sign(site.request("groups --quorum a=3")));
    let (known, main) = (
        site.site(),
        <strongroom_keys::Identity as strongroom_keys::KeyFile>::load_unlocked(&site.path("server/main.key"))
            .unwrap(),
    );
    let prints = |(signed, stage)| {
        let transcript = Transcript::new(&known, order.unverified().unwrap(), signed, stage, Vec::new());
        Transcript::print(&Signed::sign(&transcript, known.id(), &main).unwrap(), &known).is_ok()
    };
    let cases = [(None, Stage::Requested), (None, Stage::Completed), (Some(order.clone()), Stage::Completed)];
    assert_eq!(cases.map(prints), [true, false, true]);
}

#[test]
fn a_member_refuses_a_signed_roster_that_would_have_their_shares_sealed_to_someone_else() {
    let site = Site::of(trial!("sqlite3"));
    let paper = site.order("groups --dealer escrow-a2");
    let mut order = signed_order(&site, &paper).unverified().unwrap();
    let Instruction::Roster(roster) = &mut order.instruction else { panic!("not a roster") };
    for member in roster.groups.values_mut().flat_map(|group| group.members.values_mut()) {
        member.identity.recipient = Identity::generate().public().recipient;
    }
    let forged =
        Signed::sign(&order, site.site().id(), &site.key::<SigningKey>("sitekey", "site.key")).unwrap();
    site.registry(&format!("UPDATE orders SET signed = '{}' WHERE id = '{}'", forged.to_json(), paper.id));
    site.officer("escrow-a1", "pass --yes").fails(INTEGRITY, "other keys than yours");
    site.assert_recorded(VIOLATION, "other keys than yours");
}
