//! The scheme itself, and what a person's tool refuses when the service lies.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail as the test does")]

use std::collections::BTreeMap;
use std::time::Duration;

use proptest::prelude::*;
use strongroom_common::{AccountName, FailureKind, GroupName, RandomId, Result, Timestamp};
use strongroom_escrow::{
    CertifiedRecovery, CertifiedRoster, Deal, Deposit, Escrow, Flaw, Held, Holding, Officer,
};
use strongroom_keys::{
    Custody, Group, Identity, Instruction, Member, Order, Purpose, Recovery, Roster, Signed,
};
use strongroom_test_assertions::assert_refused;
use strongroom_test_site::TestSite;

const HOUR: Duration = Duration::from_hours(1);

struct World {
    made: TestSite,
    order: Signed<Order>,
    roster: CertifiedRoster,
    keys: BTreeMap<AccountName, Identity>,
}

fn order(instruction: Instruction) -> Order {
    Order {
        id: RandomId::generate(),
        issued: Timestamp::now(),
        expires: Timestamp::now().plus(HOUR),
        instruction,
    }
}

impl World {
    /// Groups `g0`, `g1` … of these sizes and quorums, with members `g0a`, `g0b` …
    fn new(shapes: &[(u8, u8)]) -> Self {
        let (made, mut keys, mut roster) = (
            TestSite::generate(),
            BTreeMap::new(),
            Roster { serial: 1, allows_files: true, ..Roster::default() },
        );
        for (index, &(size, quorum)) in shapes.iter().enumerate() {
            let names: Vec<AccountName> =
                (0..size).map(|at| format!("g{index}{}", char::from(b'a' + at)).parse().unwrap()).collect();
            keys.extend(names.iter().map(|name| (name.clone(), Identity::generate())));
            let members = names
                .iter()
                .map(|name| (name.clone(), Member { identity: keys[name].public(), custody: Custody::File }))
                .collect();
            roster.groups.insert(
                format!("g{index}").parse().unwrap(),
                Group { quorum, dealer: names[0].clone(), retired: false, members },
            );
        }
        let order =
            Signed::sign(&order(Instruction::Roster(roster)), made.site.id(), &made.site_key).unwrap();
        Self { roster: CertifiedRoster::verify(&order, &made.site, None).unwrap(), made, order, keys }
    }

    fn deposit(&self, account: &str, identity: &Identity) -> Deposit {
        Deposit::make(self.made.site.id(), &self.roster, &account.parse().unwrap(), identity).unwrap()
    }

    fn officer(&self, name: &str) -> Officer<'_> {
        let (name, keys) = self.keys.get_key_value(&name.parse().unwrap()).unwrap();
        Officer { site: self.made.site.id(), roster: &self.roster, name, keys }
    }

    fn holding(&self, deposit: &Deposit, group: usize, member: &str) -> Holding {
        let dealt = &deposit.deals[group];
        let share = dealt.shares.get(&member.parse().unwrap()).cloned();
        Holding { share, ..Holding::new(deposit.escrow.clone(), dealt.deal.clone(), self.order.clone()) }
    }

    fn held(&self, holding: Holding) -> Held {
        holding.verify(&self.made.site).unwrap()
    }

    fn recovery_order(&self, deposit: &Deposit, receiver: &Identity, wait_seconds: u64) -> Order {
        let Escrow { id: escrow, account, identity, .. } = deposit.escrow.unverified().unwrap();
        let (designated, receiver, reason) =
            ("g0a".parse().unwrap(), receiver.public(), "lost".parse().unwrap());
        order(Instruction::Recover(
            Recovery {
                account,
                identity,
                escrow,
                designated,
                receiver,
                purpose: Purpose::LostKey,
                reason,
                wait_seconds,
            }
            .into(),
        ))
    }

    fn certify(&self, order: &Order, now: Timestamp) -> Result<CertifiedRecovery> {
        CertifiedRecovery::verify(
            &Signed::sign(order, self.made.site.id(), &self.made.site_key)?,
            &self.made.site,
            now,
        )
    }
}

fn group() -> impl Strategy<Value = ((u8, u8), Vec<bool>)> {
    (3..=5_u8).prop_flat_map(|size| {
        ((Just(size), 2..=size), prop::collection::vec(prop::bool::weighted(0.8), usize::from(size)))
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 60, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn a_key_comes_back_exactly_when_a_quorum_of_every_group_releases(groups in prop::collection::vec(group(), 3..=4)) {
        let world = World::new(&groups.iter().map(|(shape, _)| *shape).collect::<Vec<_>>());
        let (lost, new) = (Identity::generate(), Identity::generate());
        let deposit = world.deposit("ada", &lost);
        let recovery = world.certify(&world.recovery_order(&deposit, &new, 0), Timestamp::now()).unwrap();
        let (mut keys, mut faults) = (BTreeMap::<GroupName, _>::new(), Vec::new());
        for (index, (_, present)) in groups.iter().enumerate() {
            let mut gathered = world.holding(&deposit, index, "g0a");
            for (member, _) in deposit.deals[index].shares.keys().zip(present).filter(|(_, present)| **present) {
                let own = world.held(world.holding(&deposit, index, member.as_str()));
                gathered.releases.insert(member.clone(), world.officer(member.as_str()).release(&own, &recovery).unwrap().unwrap());
            }
            let held = world.held(gathered);
            keys.extend(world.officer("g0a").rebuild(&held, &recovery, &mut faults).unwrap().map(|key| (held.deal.group.clone(), key)));
        }
        let enough = groups.iter().all(|((_, quorum), present)| present.iter().filter(|&&there| there).count() >= usize::from(*quorum));
        let opened = recovery.deliver(&deposit.escrow.unverified().unwrap(), &keys).and_then(|sealed| sealed.open(&recovery, &new.decryption));
        match enough {
            true => prop_assert_eq!(opened.unwrap().recipient(), lost.public().recipient),
            false => assert_refused(opened, FailureKind::Denied, "needs a quorum of every group"),
        }
        prop_assert!(faults.is_empty());
    }
}

#[test]
fn a_member_releases_nothing_for_an_order_that_is_unsigned_expired_or_early() {
    let world = World::new(&[(3, 2); 3]);
    let (deposit, now) = (world.deposit("ada", &Identity::generate()), Timestamp::now());
    let order = world.recovery_order(&deposit, &Identity::generate(), 600);
    let refusal = |outcome: Result<CertifiedRecovery>| outcome.err().unwrap().to_string();
    assert!(world.certify(&order, now.plus(HOUR / 2)).is_ok());
    assert!(refusal(world.certify(&order, now)).contains("waiting period"));
    assert!(refusal(world.certify(&order, now.plus(2 * HOUR))).contains("expired"));
    let by_service = Signed::sign(&order, world.made.site.id(), &world.made.main).unwrap();
    assert!(
        refusal(CertifiedRecovery::verify(&by_service, &world.made.site, now.plus(HOUR / 2)))
            .contains("not signed by")
    );
}

#[test]
fn an_order_for_one_user_cannot_be_made_to_release_anothers_share() {
    let world = World::new(&[(3, 2); 3]);
    let [victim, accomplice] = ["ada", "eve"].map(|name| world.deposit(name, &Identity::generate()));
    let recovery = world
        .certify(&world.recovery_order(&accomplice, &Identity::generate(), 0), Timestamp::now())
        .unwrap();
    let (member, victims) = (world.officer("g1b"), world.holding(&victim, 1, "g1b"));
    let released = member.release(&world.held(victims.clone()), &recovery);
    assert_refused(released, FailureKind::Integrity, "another escrow than the order names");

    let smuggled = Holding { share: victims.share.clone(), ..world.holding(&accomplice, 1, "g1b") };
    assert_eq!(member.release(&world.held(smuggled), &recovery).unwrap().unwrap_err().flaw, Flaw::Foreign);
    let mixed = Holding { escrow: accomplice.escrow, ..victims };
    assert_refused(mixed.verify(&world.made.site), FailureKind::Integrity, "not signed by");
}

#[test]
fn a_member_passes_nothing_on_while_their_group_is_unchanged() {
    let world = World::new(&[(3, 2); 3]);
    let held = world.held(world.holding(&world.deposit("ada", &Identity::generate()), 0, "g0b"));
    assert!(world.officer("g0b").pass_on(&held).unwrap_err().to_string().contains("no change of your group"));
}

impl World {
    /// Roster `serial`, in which `g0` needs all three.
    fn stricter(&self, serial: u64) -> (Signed<Order>, CertifiedRoster) {
        let mut roster = Roster { serial, ..(*self.roster).clone() };
        roster.groups.values_mut().next().unwrap().quorum = 3;
        self.certified(roster)
    }

    /// Another order with the id and the number of the roster in force.
    fn twin(&self) -> Signed<Order> {
        let roster = Roster { gives_up_escrows: 1, ..(*self.roster).clone() };
        let twin = Order { id: self.roster.mark().order, ..order(Instruction::Roster(roster)) };
        Signed::sign(&twin, self.made.site.id(), &self.made.site_key).unwrap()
    }

    fn certified(&self, roster: Roster) -> (Signed<Order>, CertifiedRoster) {
        let signed =
            Signed::sign(&order(Instruction::Roster(roster)), self.made.site.id(), &self.made.site_key)
                .unwrap();
        let certified = CertifiedRoster::verify(&signed, &self.made.site, None).unwrap();
        (signed, certified)
    }
}

#[test]
fn a_current_share_cannot_be_passed_off_as_due_for_a_handover() {
    let world = World::new(&[(3, 2); 3]);
    let (site, (older, old_roster)) = (world.made.site.id(), world.stricter(0));
    let real = world.holding(&world.deposit("ada", &Identity::generate()), 0, "g0b");

    // The service signs both anew, with a key of its own, as if they had been dealt for another roster.
    let (forger, mut escrow) = (Identity::generate(), real.escrow.unverified().unwrap());
    escrow.identity.signing_key = forger.public().signing_key;
    let shape = old_roster.groups.values().next().unwrap().shape();
    let deal = Deal {
        roster: old_roster.mark().order,
        serial: 0,
        quorum: 3,
        shape,
        ..real.deal.unverified().unwrap()
    };
    let (escrow, deal) =
        (Signed::sign(&escrow, site, &forger).unwrap(), Signed::sign(&deal, site, &forger).unwrap());
    let forged = world.held(Holding { escrow, deal, dealt_for: older, ..real.clone() });
    assert_eq!(world.officer("g0b").pass_on(&forged).unwrap().unwrap_err().flaw, Flaw::Damaged);

    let pass_under = |roster| Officer { roster, ..world.officer("g0b") }.pass_on(&world.held(real.clone()));
    let (_, next) = world.stricter(2);
    assert_refused(pass_under(&old_roster), FailureKind::Integrity, "no change of your group");
    assert!(pass_under(&next).unwrap().is_ok());
}

#[test]
fn shares_that_were_released_for_one_order_serve_no_twin_of_it_even_if_signed_anew() {
    let mut world = World::new(&[(3, 2); 3]);
    let deposit = world.deposit("ada", &Identity::generate());
    let real = world.recovery_order(&deposit, &Identity::generate(), 0);
    let twin = Order { id: real.id, ..world.recovery_order(&deposit, &Identity::generate(), 0) };
    let [real, twin] = [real, twin].map(|order| world.certify(&order, Timestamp::now()).unwrap());

    // The designated user is then shown a roster in which the members' signature keys are the forger's.
    let (site, forger) = (world.made.site.id(), [(); 2].map(|()| Identity::generate()));
    let (mut gathered, mut roster) = (world.holding(&deposit, 1, "g0a"), (*world.roster).clone());
    let members = roster.groups.values_mut().nth(1).unwrap().members.iter_mut();
    for ((name, member), forger) in members.zip(&forger) {
        let own = world.held(world.holding(&deposit, 1, name.as_str()));
        let release = world.officer(name.as_str()).release(&own, &real).unwrap().unwrap();
        gathered
            .releases
            .insert(name.clone(), Signed::sign(&release.unverified().unwrap(), site, forger).unwrap());
        member.identity = forger.public();
    }
    world.roster = world.certified(roster).1;
    let (held, mut faults) = (world.held(gathered), Vec::new());
    assert!(world.officer("g0a").rebuild(&held, &twin, &mut faults).unwrap().is_none());
    assert_eq!(Vec::from_iter(faults.drain(..).map(|fault| fault.flaw)), [Flaw::Foreign, Flaw::Foreign]);
    assert!(world.officer("g0a").rebuild(&held, &real, &mut faults).unwrap().is_some());
}

#[test]
fn a_roster_is_told_from_its_twin_of_the_same_id_and_number() {
    let world = World::new(&[(3, 2); 3]);
    let twin = world.twin();
    let verify = |order| CertifiedRoster::verify(order, &world.made.site, Some(world.roster.mark()));
    assert!(verify(&world.order).is_ok());
    assert!(verify(&twin).unwrap_err().to_string().contains("another of that number"));
}

#[test]
fn a_dealer_deals_for_no_other_group() {
    let world = World::new(&[(3, 2); 3]);
    let held = world.held(world.holding(&world.deposit("ada", &Identity::generate()), 1, "g0a"));
    let deal = |dealer| world.officer(dealer).deal(&held, &mut Vec::new()).map(drop);
    assert!(deal("g0a").unwrap_err().to_string().contains("whose dealer you are not"));
    deal("g1a").unwrap();
}

#[test]
fn shares_that_were_passed_on_under_one_roster_are_not_dealt_under_its_twin() {
    let mut world = World::new(&[(3, 2); 3]);
    let deposit = world.deposit("ada", &Identity::generate());
    world.roster = world.stricter(2).1;
    let mut gathered = world.holding(&deposit, 0, "g0a");
    for member in ["g0b", "g0c"] {
        let release = world.officer(member).pass_on(&world.held(world.holding(&deposit, 0, member)));
        gathered.releases.insert(member.parse().unwrap(), release.unwrap().unwrap());
    }
    let held = world.held(gathered);
    assert!(world.officer("g0a").deal(&held, &mut Vec::new()).unwrap().is_some());
    world.roster = CertifiedRoster::verify(&world.twin(), &world.made.site, None).unwrap();
    assert!(world.officer("g0a").deal(&held, &mut Vec::new()).unwrap().is_none());
}
