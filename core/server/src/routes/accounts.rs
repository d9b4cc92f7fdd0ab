//! Registering, and looking at accounts.

use strongroom_api::{Account, AccountsPage, Registration};
use strongroom_common::{AccountName, FailureKind};
use strongroom_daemon::{Json, Path, Query, Reply};
use strongroom_keys::Signed;
use strongroom_policy::{ListAccounts, ViewAccount, authorize};

use super::Call;
use crate::actions;
use crate::registry::accounts;

/// Anyone may register. The account can do nothing until it is activated.
pub(super) async fn register(call: Call, Json(signed): Json<Signed<Registration>>) -> Reply<Json<Account>> {
    call.audited(actions::REGISTER, move |call, db, entry| {
        let site = &call.service.site;
        call.service.limits.registrations.admit(&call.peer)?;
        let request = signed.verify(site.id(), &signed.unverified()?.identity.signing_key)?;
        entry.note(|event| event.on(&request.account).with("fingerprint", request.identity.fingerprint()));
        if request.account == site.certificate().holder {
            return Err(FailureKind::Conflict
                .because(format!("the name {} is the site-key admin's", request.account)));
        }
        let account = accounts::register(db, &request.account, &request.identity)?;
        entry.note(|event| event.by(&account.name));
        Ok(account)
    })
    .await
}

pub(super) async fn view(call: Call, Path(name): Path<AccountName>) -> Reply<Json<Account>> {
    call.audited(actions::VIEW, move |call, db, entry| {
        entry.note(|event| event.on(&name));
        accounts::get(db, &authorize(&call.actor(db, entry)?, ViewAccount(name))?.0)
    })
    .await
}

pub(super) async fn list(call: Call, Query(page): Query<AccountsPage>) -> Reply<Json<Vec<Account>>> {
    call.audited(actions::LIST, move |call, db, entry| {
        let found =
            accounts::page(db, authorize(&call.actor(db, entry)?, ListAccounts)?, page.after.as_ref())?;
        entry.note(|event| event.with("count", found.len()));
        Ok(found)
    })
    .await
}
