//! Changes that come signed: by an administrator, or by the site key.

use strongroom_api::{Account, AdminAction, Change};
use strongroom_audit_protocol::Event;
use strongroom_common::{Context, FailureKind, Result};
use strongroom_daemon::{Json, Reply};
use strongroom_keys::{Order, PublicKey, Signed, Statement, Verified};
use strongroom_policy::{ActivateAccount, authorize};

use super::Call;
use crate::actions;
use crate::registry::{self, accounts};
use crate::service::Entry;

pub(super) async fn act(call: Call, Json(signed): Json<Signed<AdminAction>>) -> Reply<Json<Account>> {
    call.audited(actions::ADMIN, move |call, db, entry| {
        let actor = call.actor(db, entry)?;
        let action = verify(call, entry, &signed, &accounts::get(db, &actor.name)?.identity.signing_key)?;
        registry::spend(db, "action", action.id, action.expires)?;
        let Change::Activate { account } = &action.change else {
            return Err(FailureKind::Invalid.because("this release cannot make that change"));
        };
        entry.event.action = actions::ACTIVATE;
        entry.note(|event| event.on(account));
        let before = accounts::activate(db, authorize(&actor, ActivateAccount(account.clone()))?)?;
        let after = accounts::get(db, account)?;
        entry.note(|event| event.with("before", before.state).with("after", after.state));
        Ok(after)
    })
    .await
}

/// The order for the first super-admin needs no session, since nobody can log in before it.
pub(super) async fn execute_order(call: Call, Json(signed): Json<Signed<Order>>) -> Reply<Json<Account>> {
    call.audited(actions::ORDER, move |call, db, entry| {
        if call.token.is_some() {
            call.actor(db, entry)?;
        }
        let certificate = call.service.site.certificate();
        let order = verify(call, entry, &signed, &certificate.key)?;
        entry.note(|event| event.on(order.id));
        registry::spend(db, "order", order.id, order.expires)?;
        let before = accounts::appoint_first_super_admin(db, &order)?;
        let after = accounts::get(db, &before.name)?;

        let changed =
            |action| Event::now(action).by(&certificate.holder).on(&after.name).with("order", order.id);
        entry.consequences.push(changed(actions::ROLE).with("before", before.role).with("after", after.role));
        entry
            .consequences
            .push(changed(actions::ACTIVATE).with("before", before.state).with("after", after.state));
        Ok(after)
    })
    .await
}

/// Keeps the envelope in the record. A signature that does not hold is a security violation.
fn verify<T: Statement>(
    call: &Call,
    entry: &mut Entry,
    signed: &Signed<T>,
    key: &PublicKey,
) -> Result<Verified<T>> {
    entry.note(|event| event.with("signed", signed.to_json()));
    signed.verify(call.service.site.id(), key).or_else(|failure| match failure.kind() {
        FailureKind::Integrity => {
            entry.event.action = actions::VIOLATION;
            Err(failure.with_kind(FailureKind::Denied))
                .context(|| "refused and recorded as a security violation")
        }
        _ => Err(failure),
    })
}
