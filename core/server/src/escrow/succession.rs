//! After a recovery: the new key takes the account, and then its vaults.

use rusqlite::Connection;
use strongroom_api::escrow::{Delivered, Recovered, StaleVault};
use strongroom_audit_protocol::Event;
use strongroom_common::{AccountName, FailureKind, Result, Timestamp};
use strongroom_daemon::database::Sql;
use strongroom_escrow::Stage;
use strongroom_keys::{Order, PublicKey, Purpose, Recovery, Signed};
use strongroom_policy::{OwnVaults, Permit};
use strongroom_vault_format::Keyring;

use super::checks::{denied, require};
use super::orders::{self, OrderRow};
use super::step::Step;
use super::{shares, shut_out};
use crate::actions;
use crate::registry::{accounts, sessions, vaults};
use crate::stores::Stores;

/// The latest order at `stage` that recovers `account`'s lost key.
fn lost_key_order(db: &Connection, account: &AccountName, stage: Stage) -> Result<Option<Signed<Order>>> {
    Ok(orders::about(db, account)?
        .into_iter()
        .rfind(|found| is_for_a_lost_key(found, stage))
        .and_then(|found| found.signed))
}

fn is_for_a_lost_key(found: &OrderRow, stage: Stage) -> bool {
    found.stage == stage
        && found.order.recovery().is_some_and(|recovery| recovery.purpose == Purpose::LostKey)
}

/// The order that gave an account its present key, which lets the audit service follow.
pub(crate) fn last_succession(db: &Connection, account: &AccountName) -> Result<Option<Signed<Order>>> {
    lost_key_order(db, account, Stage::Completed)
}

/// Every such order, oldest first, which lets colleagues follow.
pub(crate) fn all_of(db: &Connection, account: &AccountName) -> Result<Vec<Signed<Order>>> {
    let completed =
        orders::about(db, account)?.into_iter().filter(|found| is_for_a_lost_key(found, Stage::Completed));
    Ok(completed.filter_map(|found| found.signed).collect())
}

/// The key that a delivered recovery claims to be for.
pub(crate) fn receiver(db: &Connection, account: &AccountName) -> Result<Option<PublicKey>> {
    let order = lost_key_order(db, account, Stage::Delivered)?.and_then(|signed| signed.unverified().ok());
    Ok(order.and_then(|order| Claim(order).key().ok()))
}

/// A recovery that has been delivered, and waits for its receiver to log in.
pub(crate) struct Claim(Order);

impl Claim {
    fn recovery(&self) -> Result<&Recovery> {
        self.0.recovery().ok_or_else(|| denied("that order is not a recovery"))
    }

    pub(crate) fn key(&self) -> Result<PublicKey> {
        Ok(self.recovery()?.receiver.signing_key.clone())
    }
}

impl Step<'_> {
    pub(crate) fn claim(&mut self) -> Result<Option<Claim>> {
        let Some(signed) = lost_key_order(self.db, &self.actor, Stage::Delivered)? else { return Ok(None) };
        let claim = Claim(self.authentic(self.site().verify_order(&signed))?.into_inner());
        let is_it = claim.recovery()?.replaces_key_of(&self.actor) && claim.0.expires > Timestamp::now();
        require(is_it, "the registry holds another order under that account").map(|()| Some(claim))
    }

    /// Retires the old key. The caller has checked the new one, and the second factor.
    pub(crate) fn succeed(&mut self, claim: &Claim) -> Result<()> {
        let (Recovery { account, receiver, .. }, order) = (claim.recovery()?, claim.0.id);
        accounts::replace_keys(self.db, account, receiver)?;
        sessions::end_all_of(self.db, account)?.into_iter().for_each(|event| self.also(event));
        shut_out::lift(self.db, account)?;
        self.db.execute("UPDATE escrows SET stale = 1 WHERE account = ?", [account.as_str()]).sql()?;
        self.also(Event::now(actions::RECOVERY_COMPLETE).on(account).with("order", order));
        self.amend(&self.registry.directory().succeeded(account, receiver.fingerprint())?)?;
        orders::set_stage(self.db, order, Stage::Completed)?;
        self.did(order, "logged in with the receiving key, which retired the old one")
    }

    pub(crate) fn recovered(&mut self, stores: &Stores, permit: &Permit<OwnVaults>) -> Result<Recovered> {
        self.is(actions::RECOVERY_COLLECT, self.actor.clone());
        let is_theirs = |found: &OrderRow| {
            found.stage == Stage::Completed
                && found.order.recovery().is_some_and(|recovery| match &recovery.purpose {
                    Purpose::LostKey => recovery.account == self.actor,
                    Purpose::LawfulAccess { reader, until } => {
                        *reader == self.actor && *until > Timestamp::now()
                    }
                })
        };
        let theirs = orders::select(self.db, "delivery IS NOT NULL", [])?.into_iter().filter(is_theirs);
        let deliveries: Vec<_> = theirs
            .rev()
            .filter_map(|found| Some(Delivered { order: found.signed?, delivery: found.delivery? }))
            .collect();

        let stale = self.stale_vaults(stores, permit)?;
        self.entry.note(|event| event.with("deliveries", deliveries.len()).with("vaults", stale.len()));
        Ok(Recovered { site: self.site().bundle().clone(), deliveries, vaults: stale })
    }

    fn stale_vaults(&self, stores: &Stores, permit: &Permit<OwnVaults>) -> Result<Vec<StaleVault>> {
        let (keys, mut stale) = (accounts::keys(self.db, &self.actor)?, Vec::new());
        for vault in vaults::owned_by(self.db, &self.actor)? {
            let store = stores.for_its_keyring(permit, &vault)?;
            let found = store.soundest_keyring().and_then(|(signed, keyring)| {
                let stale = |head| StaleVault { id: vault.id, keyring: signed, head };
                (keyring.identity != keys && keyring.group.is_none())
                    .then(|| store.soundest_head(&keyring).map(stale))
                    .transpose()
            });
            match found {
                // Only a backup brings such a vault back, and the delivery is kept for that day.
                Err(failure) if failure.kind() == FailureKind::Integrity => {}
                other => stale.extend(other?),
            }
        }
        Ok(stale)
    }

    /// Deletes the escrow of the retired key, once no vault needs it. Returns whether the new key is to be escrowed.
    pub(crate) fn conclude(&mut self, stores: &Stores, permit: &Permit<OwnVaults>) -> Result<bool> {
        self.is(actions::RECOVERY_CONCLUDE, self.actor.clone());
        if shares::holds_retired_key(self.db, &self.actor)? {
            let retired = self.escrowed(&self.actor.clone())?.identity;
            let needs_it = |vault: &StaleVault| {
                vault.keyring.unverified().is_ok_and(|keyring| keyring.identity == retired)
            };
            require(
                !self.stale_vaults(stores, permit)?.iter().any(needs_it),
                "a vault is still under the key that was lost",
            )?;
            shares::remove_escrow(self.db, &self.actor)?;
            self.also(Event::now(actions::ESCROW_REMOVE).on(&self.actor));
        }
        let state = self.registry.directory().standing(&self.actor)?.1;
        super::deposit::is_wanted(self.db, &self.actor, state)
    }

    pub(crate) fn rekey(
        &mut self,
        stores: &Stores,
        permit: &Permit<OwnVaults>,
        signed: &Signed<Keyring>,
    ) -> Result<()> {
        self.entry.event.action = actions::REKEY;
        let keys = accounts::keys(self.db, &self.actor)?;
        let keyring = self.authentic(signed.verify(self.site().id(), &keys.signing_key))?;
        let vault = vaults::get(self.db, keyring.vault)?;
        self.entry.note(|event| event.on(&vault.name).in_vault(vault.id));
        let store = stores.for_its_keyring(permit, &vault)?;
        let order = last_succession(self.db, &self.actor)?.filter(|_| keyring.identity == keys);
        let order =
            order.ok_or_else(|| denied("a vault is given new keys only after a recovery"))?.unverified()?.id;
        store.rekey(signed)?;
        self.did(order, "gave their vaults new keys")
    }
}
