//! Which key an account reports under. Intake and `verify` apply the same rule.
//!
//! The sender's stored batches are themselves the key binding, so that there is no second table to tamper with.
//! One under a retired key comes straight after a record that says so, and leaves the binding as it is.

use std::collections::HashSet;
use std::ops::ControlFlow;

use rusqlite::Connection;
use strongroom_audit_protocol::{Origin, SenderGrant};
use strongroom_common::{AccountName, Hash, RandomId, Result, Timestamp};
use strongroom_daemon::database::Sql;
use strongroom_keys::{PublicKey, Signed, Site};

use crate::actions;
use crate::batch::Acceptable;

/// How a batch's key compares with the keys of its sender's stored batches.
#[derive(PartialEq, Eq)]
pub(crate) enum KeyBinding {
    Holds,
    FirstUse,
    /// The site key has ordered that this key follow the bound one.
    Moved,
    /// It was the account's before a recovery. What it did belongs on record, and nothing may rest on its word.
    Retired,
    Broken,
}

/// An SQL condition: that the batch whose first record has the number `start` is under a retired key.
pub(crate) fn retired(start: &str) -> String {
    let action = actions::RETIRED_KEY;
    format!(
        "EXISTS (SELECT 1 FROM records AS mark WHERE mark.seq = {start} - 1 AND mark.action = '{action}')"
    )
}

pub(crate) fn is_marked_retired(db: &Connection, start: u64) -> Result<bool> {
    db.prepare_cached(&format!("SELECT {}", retired("?"))).sql()?.query_row([start], |row| row.get(0)).sql()
}

impl KeyBinding {
    /// `stored_at` is the batch's own place, if it is in the log already; then an earlier site key's order counts too.
    pub(crate) fn of(
        batch: &Acceptable,
        db: &Connection,
        site: &Site,
        stored_at: Option<u64>,
    ) -> Result<Self> {
        // The site key vouches for the main service's key.
        let Some(signed) = &batch.batch().grant else { return Ok(Self::Holds) };
        let (own, key, mut past) = (signed.to_json(), batch.key(), Past::default());
        // It ends at once for the bound key, and for a retired one at that grant's last batch.
        let settled = each_grant(db, &batch.span().sender, stored_at, |json, is_retired| {
            if is_retired {
                return Ok(if json == own {
                    ControlFlow::Break(Self::Retired)
                } else {
                    ControlFlow::Continue(())
                });
            }
            if past.keys.is_empty() && stored_grant(json)?.key == *key {
                return Ok(ControlFlow::Break(Self::Holds));
            }
            past.add(json, site).map(ControlFlow::Continue)
        })?;
        if let Some(binding) = settled.or(past.keys.is_empty().then_some(Self::FirstUse)) {
            return Ok(binding);
        }
        let grant = signed.unverified()?;
        // An earlier order must not lead back to a key that has been lost since.
        let follows = Succession::of(&grant, site)
            .is_some_and(|order| order.receiver == *key && Some(order.issued) > past.newest_order);
        let is_in_force = || grant.succession.as_ref().is_some_and(|order| site.verify_order(order).is_ok());
        Ok(match follows {
            true if stored_at.is_some() || is_in_force() => Self::Moved,
            false if past.keys.contains(key) => Self::Retired,
            _ => Self::Broken,
        })
    }
}

/// Whether the key that `account` is bound to is the one that `order` gave it.
pub(crate) fn rests_on(db: &Connection, site: &Site, account: AccountName, order: RandomId) -> Result<bool> {
    let bound = each_grant(db, &Origin::User(account), None, |json, is_retired| {
        if is_retired { Ok(ControlFlow::Continue(())) } else { stored_grant(json).map(ControlFlow::Break) }
    })?;
    Ok(bound.is_some_and(|grant| {
        Succession::of(&grant, site).is_some_and(|found| found.order == order && found.receiver == grant.key)
    }))
}

/// What a sender's earlier grants show. The last may leave its order out.
#[derive(Default)]
struct Past {
    grants: HashSet<Hash>,
    /// Those that have been bound, or that an order has replaced.
    keys: Vec<PublicKey>,
    newest_order: Option<Timestamp>,
}

impl Past {
    fn add(&mut self, json: &str, site: &Site) -> Result<()> {
        if self.grants.insert(Hash::of(json.as_bytes())) {
            let grant = stored_grant(json)?;
            if let Some(Succession { issued, lost, .. }) = Succession::of(&grant, site) {
                self.newest_order = self.newest_order.max(Some(issued));
                self.keys.push(lost);
            }
            self.keys.push(grant.key);
        }
        Ok(())
    }
}

/// An order of the site key's, present or past, that replaces a lost key.
struct Succession {
    order: RandomId,
    issued: Timestamp,
    lost: PublicKey,
    receiver: PublicKey,
}

impl Succession {
    /// The main service can put any order in a grant, so only one for that account's lost key counts.
    fn of(grant: &SenderGrant, site: &Site) -> Option<Self> {
        let order = site.verify_past_order(grant.succession.as_ref()?).ok()?;
        let recovery = order.recovery().filter(|recovery| recovery.replaces_key_of(&grant.account))?;
        let (lost, receiver) = (recovery.identity.signing_key.clone(), recovery.receiver.signing_key.clone());
        Some(Self { order: order.id, issued: order.issued, lost, receiver })
    }
}

/// Passes `take` the grant of each of `sender`'s batches, newest first, and whether it is under a retired key.
fn each_grant<T>(
    db: &Connection,
    sender: &Origin,
    before: Option<u64>,
    mut take: impl FnMut(&str, bool) -> Result<ControlFlow<T>>,
) -> Result<Option<T>> {
    let query = format!(
        "SELECT sender_grant, {} FROM batches WHERE sender = ? AND seq < ? ORDER BY seq DESC",
        retired("batches.seq")
    );
    let wanted = (sender.to_string(), before.unwrap_or(i64::MAX.cast_unsigned()));
    let mut select = db.prepare_cached(&query).sql()?;
    for row in select.query_map(wanted, |row| Ok((row.get::<_, String>(0)?, row.get(1)?))).sql()? {
        let (json, is_retired) = row.sql()?;
        if let ControlFlow::Break(found) = take(&json, is_retired)? {
            return Ok(Some(found));
        }
    }
    Ok(None)
}

fn stored_grant(json: &str) -> Result<SenderGrant> {
    Signed::<SenderGrant>::from_json(json.as_bytes())?.unverified()
}
