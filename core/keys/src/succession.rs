//! How an account comes to have another identity: only by the site key's orders to recover a lost key.

use strongroom_common::AccountName;

use crate::{Order, PublicIdentity, Purpose, Signed};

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
        let (mut reached, mut path) = (self.clone(), Vec::new());
        for signed in orders {
            let order = signed.unverified().ok()?;
            let step = order.recovery().filter(|recovery| {
                recovery.purpose == Purpose::LostKey
                    && recovery.account == *account
                    && recovery.identity == reached
            });
            if let Some(recovery) = step.filter(|_| reached != *later) {
                reached = recovery.receiver.clone();
                path.push(signed);
            }
        }
        (reached == *later).then_some(path)
    }
}
