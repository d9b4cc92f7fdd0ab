//! Which batches are stored, and what is recorded about the rest.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::json;
use strongroom_audit_protocol::{
    Action, Batch, Delivery, Event, MAX_BATCH_EVENTS, MAX_DELIVERY_BATCHES, MAX_DELIVERY_BYTES,
    MAX_EVENT_BYTES, SealedBatch, SenderGrant, Verdict,
};
use strongroom_common::{FailureKind, RandomId, SiteId, Timestamp};
use strongroom_keys::{
    Identity, Instruction, Order, PublicIdentity, Purpose, Recovery, Signed, Signer, Statement,
};

use crate::fixture::{Fixture, User, name};

#[track_caller]
fn assert_refused(verdict: &Verdict, words: &str) {
    assert!(matches!(verdict, Verdict::Refused { reason } if reason.contains(words)), "{words}: {verdict:?}");
}

#[test]
fn each_sender_is_named_and_a_retry_is_stored_once() {
    let fixture = Fixture::running();
    let login = Event::now(Action::named("account.login")).by(&name("ada"));
    let batches = [fixture.main_batch(&[login]), fixture.user("ada").opens(1, 1)];
    for _ in 0..2 {
        assert_eq!(fixture.deliver(&batches), [Verdict::Stored, Verdict::Stored]);
    }
    assert_eq!(
        fixture.select("SELECT sender || ' ' || action FROM records WHERE seq > 1"),
        ["main-service account.login", "audit-service audit.pin", "user:ada file.open"]
    );
}

#[test]
fn a_bad_batch_is_refused_and_recorded_and_blocks_nothing() {
    let fixture = Fixture::running();
    let (ada, site) = (fixture.user("ada"), fixture.made.site.id());
    fixture.store(ada.opens(1, 1));
    let good = ada.opens(2, 2);
    let (header, grant) = (good.header.unverified().unwrap(), ada.grant.unverified().unwrap());
    let open = ada.event("file.open", "/x");
    let one = |event: Event| ada.batch(2, &[event]);

    let cases = [
        (Batch { grant: None, ..good.clone() }, "audit-batch is not signed"),
        (Batch { grant: Some(fixture.user("bob").grant), ..good.clone() }, "audit-batch is not signed"),
        (Batch { grant: Signed::sign(&grant, site, &ada.key).ok(), ..good.clone() }, "grant is not signed"),
        (
            Batch { header: Signed::sign(&header, SiteId::generate(), &ada.key).unwrap(), ..good.clone() },
            "not for this site",
        ),
        (Batch { events: good.events[..1].to_vec(), ..good.clone() }, "not the ones"),
        (Batch { events: vec![open.clone(); 2], ..good.clone() }, "not the ones"),
        (fixture.user("ada").opens(2, 1), "bound to another key"),
        (one(open.clone().by(&name("bob"))), "only their own"),
        (one(Event { actor: None, ..open.clone() }), "only their own"),
        (one(ada.event("account.login", "")), "may not report account.login"),
        (one(ada.event("audit.login", "")), "may not report audit.login"),
        (one(ada.event("files.open", "")), "may not report files.open"),
        (fixture.main_batch(&[ada.event("audit.stop", "")]), "may not report audit.stop"),
        (fixture.main_batch(&[ada.event("file.open", "")]), "may not report file.open"),
        (fixture.main_batch(&[ada.event("mount.start", "")]), "may not report mount.start"),
        (fixture.main_batch(&[ada.event("client", "")]), "may not report client"),
        (one(Event { path: Some("x".repeat(MAX_EVENT_BYTES)), ..open.clone() }), "larger than the limit"),
        (ada.opens(2, 0), "not 0"),
        (ada.opens(2, MAX_BATCH_EVENTS as u64 + 1), "not 4097"),
        (ada.opens(0, 1), "numbers run from 1"),
        (ada.batch(u64::MAX, &good.events), "numbers run from 1"),
    ];
    let batches: Vec<_> = cases.iter().map(|(batch, _)| batch.clone()).chain([good]).collect();
    let verdicts = fixture.deliver(&batches);
    let recorded = fixture.select("SELECT details FROM records WHERE action = 'audit.batch'");
    for (index, (_, words)) in cases.iter().enumerate() {
        assert_refused(&verdicts[index], words);
        assert!(recorded[index].contains(words), "{words}: {}", recorded[index]);
    }
    assert_eq!(verdicts.last(), Some(&Verdict::Stored));
    assert_eq!(fixture.select("SELECT path FROM records WHERE batch NOTNULL"), ["/1", "/2", "/3"]);
    fixture.assert_intact();
}

/// An order that gives ada's lost key to `receiver`'s.
fn recovery(receiver: &User) -> Recovery {
    let identity = Identity::generate().public();
    Recovery {
        account: name("ada"),
        receiver: PublicIdentity { signing_key: receiver.key.public_key(), ..identity.clone() },
        identity,
        escrow: RandomId::generate(),
        designated: name("erin"),
        purpose: Purpose::LostKey,
        reason: "lost".parse().unwrap(),
        wait_seconds: 0,
    }
}

/// Has the site key order `recovery`, and the main service put that in `user`'s grant.
fn grant(fixture: &Fixture, user: &mut User, hours_ago: u64, recovery: Recovery) {
    let (site, issued) = (fixture.made.site.id(), Timestamp::now().minus(Duration::from_hours(hours_ago)));
    let instruction = Instruction::Recover(Box::new(recovery));
    let order = Order { id: RandomId::generate(), issued, expires: Timestamp::now(), instruction };
    let succession = Signed::sign(&order, site, &fixture.made.site_key).ok();
    let grant = SenderGrant { succession, ..user.grant.unverified().unwrap() };
    user.grant = Signed::sign(&grant, site, &fixture.made.main.signing).unwrap();
}

#[test]
fn a_key_binding_moves_by_the_site_keys_order_and_a_lost_key_is_marked_and_never_bound_again() {
    let fixture = Fixture::running();
    let [first, mut second, mut third, silent, stranger] = ["ada"; 5].map(|account| fixture.user(account));
    let without_its_order = third.grant.clone();
    let (to_second, mut to_third) = (recovery(&second), recovery(&third));
    to_third.identity.signing_key = silent.key.public_key();
    grant(&fixture, &mut second, 2, to_second);
    grant(&fixture, &mut third, 1, to_third);
    [&first, &second, &third].into_iter().for_each(|user| fixture.store(user.opens(1, 1)));
    third.grant = without_its_order;
    for (user, number) in [(&third, 2), (&first, 2), (&second, 2), (&third, 3), (&first, 3), (&silent, 1)] {
        fixture.store(user.opens(number, 1));
    }
    assert_refused(&fixture.deliver(&[stranger.opens(1, 1)])[0], "bound to another key");
    let keys =
        |action| fixture.select(&format!("SELECT details ->> 'key' FROM records WHERE action = '{action}'"));
    let text = |user: &User| user.key.public_key().to_string();
    assert_eq!(keys("audit.pin"), [&first, &second, &third].map(text));
    assert_eq!(keys("audit.retired-key"), [&first, &second, &first, &silent].map(text));
    fixture.assert_intact();
}

#[test]
fn an_order_that_is_not_for_the_senders_lost_key_neither_moves_their_key_binding_nor_holds_it_back() {
    let fixture = Fixture::running();
    let [mut first, mut second] = ["ada"; 2].map(|account| fixture.user(account));
    let (proper, lawful) =
        (recovery(&second), Purpose::LawfulAccess { reader: name("bob"), until: Timestamp::now() });
    let others =
        [Recovery { account: name("bob"), ..proper.clone() }, Recovery { purpose: lawful, ..proper.clone() }];
    for (number, other) in (1..).zip(others) {
        grant(&fixture, &mut first, 1, other.clone());
        fixture.store(first.opens(number, 1));
        grant(&fixture, &mut second, 0, other);
        assert_refused(&fixture.deliver(&[second.opens(1, 1)])[0], "bound to another key");
    }
    grant(&fixture, &mut second, 2, proper);
    fixture.store(second.opens(1, 1));
    assert_eq!(fixture.count("action = 'audit.pin'"), 2);
    fixture.assert_intact();
}

#[test]
fn gaps_latecomers_and_reused_numbers_are_stored_and_pointed_out() {
    let fixture = Fixture::running();
    let (ada, mut bob) = (fixture.user("ada"), fixture.user("bob"));
    bob.stream = ada.stream;
    let restored = ada.batch(2, &[ada.event("file.remove", "/2")]);
    for batch in
        [ada.opens(1, 2), bob.opens(1, 9), ada.opens(6, 1), ada.opens(3, 3), restored, ada.opens(7, 1)]
    {
        fixture.store(batch);
    }
    let query = "SELECT concat_ws(' ', action, object, details ->> 'first', details ->> 'last')
                 FROM records WHERE action LIKE 'audit.stream.%'";
    assert_eq!(
        fixture.select(query),
        [
            "audit.stream.gap user:ada 3 5",
            "audit.stream.late user:ada 3 5",
            "audit.stream.repeat user:ada 2 2"
        ]
    );
    assert_eq!(fixture.count("sender = 'user:ada'"), 8);
    fixture.assert_intact();
}

#[test]
fn junk_neither_floods_the_log_nor_starves_its_neighbours() {
    let mut fixture = Fixture::running();
    let mut batches = vec![SealedBatch::from_bytes(b"junk".to_vec()); 200];
    let long_header = format!("age-encryption.org/v1\n{}--- ", "-> x\n\n".repeat(1000));
    batches[0] = SealedBatch::from_bytes(long_header.into());
    batches.push(fixture.seal(&fixture.user("ada").opens(1, 1)));
    let verdicts = fixture.intake().deliver(&Delivery { batches }).unwrap();
    assert_refused(&verdicts[0], "header of at most 4096 bytes");
    assert_refused(&verdicts[199], "not an age file");
    assert_eq!(verdicts[200], Verdict::Stored);

    fixture.stop();
    let recorded = fixture.count("action = 'audit.batch'");
    let counted = fixture.select("SELECT sum(details ->> 'unrecorded') FROM records");
    assert!((20..40).contains(&recorded), "{recorded}");
    assert_eq!(counted, [(200 - recorded).to_string()]);
}

#[test]
fn a_newer_batch_fails_the_whole_delivery_so_that_its_sender_keeps_it() {
    #[derive(Serialize, Deserialize)]
    struct LaterHeader;

    impl Statement for LaterHeader {
        const KIND: &'static str = "audit-batch";
        const VERSION: u32 = 2;
    }

    let fixture = Fixture::running();
    let header = Signed::sign(&LaterHeader, fixture.made.site.id(), &fixture.made.main.signing).unwrap();
    for events in [json!([]), json!([{ "novel": true }])] {
        let json = json!({ "header": header, "events": events }).to_string();
        let newer =
            SealedBatch::from_bytes(fixture.made.audit.public().recipient.encrypt(json.as_bytes()).unwrap());
        let batches = vec![fixture.seal(&fixture.user("ada").opens(1, 1)), newer];
        let failure = fixture.intake().deliver(&Delivery { batches }).unwrap_err();
        assert!(failure.to_string().contains("audit-batch version 2 is newer"), "{failure}");
    }
    assert_eq!(fixture.select("SELECT action FROM records"), ["audit.start"]);
}

#[test]
fn a_delivery_over_a_limit_is_refused_whole() {
    let fixture = Fixture::running();
    let too_many = vec![fixture.seal(&fixture.user("ada").opens(1, 1)); MAX_DELIVERY_BATCHES + 1];
    for batches in [too_many, vec![SealedBatch::from_bytes(vec![0; MAX_DELIVERY_BYTES])]] {
        assert_eq!(fixture.intake().deliver(&Delivery { batches }).unwrap_err().kind(), FailureKind::Invalid);
    }
    assert_eq!(fixture.count("batch NOTNULL"), 0);
}

#[test]
fn a_batch_too_large_to_send_is_set_aside_and_those_behind_it_arrive() {
    struct Queue(Vec<SealedBatch>, Vec<Verdict>);
    impl strongroom_audit_protocol::Backlog for Queue {
        type Id = usize;

        fn oldest(&mut self) -> strongroom_common::Result<(Vec<usize>, Delivery)> {
            Ok(((0..self.0.len()).collect(), Delivery::gather(self.0.iter().cloned().map(Ok))?))
        }

        fn settle(&mut self, answered: &[(usize, Verdict)]) -> strongroom_common::Result<()> {
            self.0.drain(..answered.len());
            self.1.extend(answered.iter().map(|(_, verdict)| verdict.clone()));
            Ok(())
        }
    }
    let fixture = Fixture::running();
    let mut queue = Queue(
        vec![
            SealedBatch::from_bytes(vec![0; MAX_DELIVERY_BYTES]),
            fixture.seal(&fixture.user("ada").opens(1, 1)),
        ],
        Vec::new(),
    );
    strongroom_audit_protocol::Backlog::drain(&mut queue, &fixture.intake()).unwrap();
    assert_refused(&queue.1[0], "larger than a delivery");
    assert_eq!(queue.1[1..], [Verdict::Stored]);
}
