//! How accounts begin: a registration, and the order for the first super-admin.

use strongroom_api::{Registration, Standing};
use strongroom_common::{FailureKind, Timestamp};
use strongroom_daemon::{Json, Reply};
use strongroom_keys::{Instruction, Order, Roster, Signed};
use strongroom_policy::Amendment;

use super::call::Call;
use super::signed::verify;
use crate::registry::{self, accounts};
use crate::{actions, differences, escrow};

/// Anyone may register. The account can do nothing until it is activated.
pub(super) async fn register(call: Call, Json(signed): Json<Signed<Registration>>) -> Reply<Json<Standing>> {
    call.audited(actions::REGISTER, move |call, db, entry| {
        let (site, registry) = (call.site(), call.registry());
        call.limits().registrations.admit(&call.peer.origin())?;
        let request = signed.verify_by_own_key(site.id(), |request| request.identity.signing_key)?;
        let (name, fingerprint) = (&request.account, request.identity.fingerprint());
        entry.note(|event| event.on(name).with("fingerprint", &fingerprint));
        let order = escrow::roster_in_force(db)?.map(|signed| signed.unverified()).transpose()?;
        let escrow_users =
            order.iter().filter_map(Order::roster).flat_map(Roster::members).map(|(_, name, _)| name);
        let outsiders: Vec<_> = escrow_users.chain([&site.certificate().holder]).collect();
        let amendment = registry.directory().register(name, fingerprint, &outsiders, Timestamp::now())?;
        accounts::insert(db, name, &request.identity)?;
        registry.amend(db, &amendment)?;
        entry.note(|event| event.by(name));
        standing(&amendment, name)
    })
    .await
}

/// The order for the first super-admin needs no session, since nobody can log in before it.
pub(super) async fn execute_order(call: Call, Json(signed): Json<Signed<Order>>) -> Reply<Json<Standing>> {
    call.audited(actions::ORDER, move |call, db, entry| {
        if call.token.is_some() {
            call.caller(db, entry)?;
        }
        let (certificate, registry) = (call.site().certificate(), call.registry());
        let order = verify(call, entry, &signed, &certificate.key)?;
        entry.note(|event| event.on(order.id));
        registry::spend(db, "order", order.id, order.expires)?;
        let Instruction::FirstSuperAdmin { account, identity } = &order.instruction else {
            return Err(FailureKind::Denied.because("only a super-admin executes that order"));
        };
        let amendment = registry.directory().appoint_first_super_admin(account, &identity.fingerprint())?;
        registry.amend(db, &amendment)?;
        let events = differences::of_all(db, &amendment)?.into_iter();
        entry.consequences.extend(events.map(|event| event.by(&certificate.holder).with("order", order.id)));
        standing(&amendment, account)
    })
    .await
}

fn standing(
    amendment: &Amendment,
    name: &strongroom_common::AccountName,
) -> strongroom_common::Result<Standing> {
    let (role, state) = amendment.directory().standing(name)?;
    Ok(Standing { name: name.clone(), role, state })
}
