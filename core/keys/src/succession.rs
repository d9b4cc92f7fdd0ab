//! How an account comes to have another identity: only by the site key's orders to recover a lost key.

use strongroom_common::AccountName;

use crate::{Order, PublicIdentity, Recovery, Signed};

impl PublicIdentity {
    /// Those of `orders`, oldest first, that lead `account` from this identity to `later`.
    ///
    /// Their signatures are not checked here.
    pub fn succession<'a>(
        &self,
        account: &AccountName,
        later: &Self,
        orders: &'a [Signed<Order>],
    ) -> Option<Vec<&'a Signed<Order>>> {
        let (mut reached, mut path, mut seen) = (self.clone(), Vec::new(), Vec::<(_, _, Recovery)>::new());
        for signed in orders {
            let order = signed.unverified().ok()?;
            let is_theirs = |recovery: &&Recovery| recovery.replaces_key_of(account);
            let Some(recovery) = order.recovery().filter(is_theirs).filter(|_| reached != *later) else {
                continue;
            };
            // Until a recovery is finished the escrow holds the key before, which a further order then names.
            let unfinished = seen.iter().rfind(|(_, issued, earlier)| {
                earlier.receiver == reached && earlier.escrow == recovery.escrow && *issued < order.issued
            });
            if recovery.identity == reached || unfinished.is_some() {
                path.extend(unfinished.filter(|_| path.is_empty()).map(|(earlier, ..)| *earlier));
                path.push(signed);
                reached = recovery.receiver.clone();
            }
            seen.push((signed, order.issued, recovery.clone()));
        }
        (reached == *later).then_some(path)
    }
}

#[test]
fn a_key_that_is_lost_before_its_recovery_is_finished_is_followed_but_never_backwards() {
    use strongroom_common::{RandomId, SiteId, Timestamp};

    let (account, escrow, signer) =
        ("ada".parse::<AccountName>().unwrap(), RandomId::generate(), crate::Identity::generate());
    let [escrowed, lost_too, present] = [(); 3].map(|()| crate::Identity::generate().public());
    let mut orders = [(1, &lost_too), (2, &present)].map(|(time, receiver)| {
        let recovery = Recovery {
            account: account.clone(),
            identity: escrowed.clone(),
            escrow,
            designated: account.clone(),
            receiver: receiver.clone(),
            purpose: crate::Purpose::LostKey,
            reason: "lost".parse().unwrap(),
            wait_seconds: 0,
        };
        let (issued, instruction) =
            (Timestamp::from_micros(time).unwrap(), crate::Instruction::Recover(recovery.into()));
        let order = Order { id: RandomId::generate(), issued, expires: issued, instruction };
        Signed::sign(&order, SiteId::generate(), &signer.signing).unwrap()
    });
    for known in [&escrowed, &lost_too] {
        assert_eq!(known.succession(&account, &present, &orders).unwrap().len(), 2);
    }
    assert!(lost_too.succession(&account, &present, &orders[1..]).is_none());
    orders.reverse();
    assert!(present.succession(&account, &lost_too, &orders).is_none());
}
