//! The routes of escrow and recovery: who may call each, and the wait for the audit service.

use axum::extract::{FromRequest, Request};
use serde::de::DeserializeOwned;
use strongroom_api::escrow::{
    Certificates, Contribution, Escrowed, OfficerLogin, Oversight, Recovered, Status, Work, WorkQuery,
};
use strongroom_api::{Listing, ListingQuery};
use strongroom_audit_protocol::{Action, Event};
use strongroom_common::{AccountName, FailureKind, RandomId, Result, Token};
use strongroom_daemon::{Json, Path, Reply};
use strongroom_escrow::{Deposit, Transcript};
use strongroom_keys::Signed;
use strongroom_policy::{Caller, KeepOwnKeys, OverseeEscrow, OwnVaults, Permit};
use strongroom_store::Keyring;
use tokio::sync::OwnedSemaphorePermit;

use super::Call;
use crate::escrow::{Step, end_expired, roster_in_force};
use crate::registry::sessions::{self, Purpose};
use crate::{actions, listing};

/// Whose session a route takes.
#[derive(Clone, Copy)]
enum OpenTo {
    Officers,
    SuperAdmins,
    Both,
    Accounts,
    All,
}

enum Party {
    Officer,
    Account(Caller),
}

impl Call {
    /// Refusals are recorded as `action`.
    fn party(&self, open: OpenTo, action: &Action) -> Result<(AccountName, Party)> {
        let mut event = Event::now(action.clone());
        let identify = |db: &_| match sessions::officer(db, self.token.as_ref())? {
            Some(name) => Ok((name, Party::Officer)),
            None => sessions::caller(db, self.token.as_ref(), Purpose::Anything)
                .map(|caller| (caller.name.clone(), Party::Account(caller))),
        };
        let admitted = self.service.registry.read(identify).and_then(|(name, party)| {
            event.actor = Some(name.clone());
            self.service.limits.admin_requests.admit(&name)?;
            let refuse = |rule| Err(FailureKind::Denied.because(rule));
            match (&party, open) {
                (Party::Officer, OpenTo::Officers | OpenTo::Both | OpenTo::All) => Ok(()),
                (Party::Officer, _) => refuse("escrow users stand outside the main system"),
                (Party::Account(_), OpenTo::Officers) => {
                    refuse("only an escrow user handles shares, whatever an account's role")
                }
                (Party::Account(caller), OpenTo::SuperAdmins | OpenTo::Both) => {
                    self.authorize(caller, OverseeEscrow).map(drop)
                }
                (Party::Account(caller), _) => self.authorize(caller, KeepOwnKeys).map(drop),
            }
            .map(|()| (name, party))
        });
        admitted.map_err(|failure| self.service.refuse(self.peer, event, failure))
    }

    fn run<T>(
        &self,
        actor: AccountName,
        action: Action,
        work: impl FnOnce(&mut Step) -> Result<T>,
    ) -> Result<T> {
        self.service.audited(self.peer, action, |db, entry| {
            entry.note(|event| event.by(&actor));
            end_expired(db)?;
            work(&mut Step { service: &self.service, db, entry, actor })
        })
    }

    /// For what only tells where things stand.
    async fn look<T: Send + 'static>(
        self,
        open: OpenTo,
        action: Action,
        work: impl FnOnce(&mut Step) -> Result<T> + Send + 'static,
    ) -> Reply<Json<T>> {
        self.in_turn(move |call| call.run(call.party(open, &action)?.0, action, work)).await
    }

    /// For a step of a ceremony. It begins only once the audit service has its announcement, and is
    /// answered only once the audit service has its records.
    async fn step<T: Send + 'static>(
        self,
        open: OpenTo,
        action: Action,
        work: impl FnOnce(&mut Step, &Self, Party) -> Result<T> + Send + 'static,
    ) -> Reply<Json<T>> {
        self.in_turn(move |call| {
            let (actor, party) = call.party(open, &action)?;
            call.service.announced(call.peer, &actor, &action, || {
                call.run(actor.clone(), action.clone(), |step| work(step, call, party))
            })
        })
        .await
    }

    async fn large_body<T: DeserializeOwned>(&self, request: Request) -> Reply<(OwnedSemaphorePermit, T)> {
        let turn = self.service.limits.escrow_bodies.wait(self.peer).await;
        Ok((turn, Json::from_request(request, &()).await?.0))
    }

    fn own_vaults(&self, party: &Party) -> Result<Permit<OwnVaults>> {
        match party {
            Party::Account(caller) => self.authorize(caller, KeepOwnKeys),
            Party::Officer => Err(FailureKind::Denied.because("an escrow user has no vault")),
        }
    }
}

pub(super) async fn log_in(call: Call, Json(signed): Json<Signed<OfficerLogin>>) -> Reply<Json<Token>> {
    call.audited(actions::ESCROW_LOGIN, move |call, db, entry| {
        let OfficerLogin { name, challenge } = signed.unverified()?;
        entry.note(|event| event.on(&name));
        call.service.limits.challenges.take(challenge)?;
        let roster = Step { service: &call.service, db, entry, actor: name.clone() }.roster()?;
        let key = &roster.member(&name)?.1.identity.signing_key;
        let other_key = |_| {
            FailureKind::Denied
                .because(format!("that is not the key that the site key has certified for {name}"))
        };
        signed.verify(call.service.site.id(), key).map_err(other_key)?;
        entry.note(|event| event.by(&name));
        sessions::start_officer(db, &name)
    })
    .await
}

/// It is passed on as it is stored: checking it is the caller's part.
pub(super) async fn certificates(call: Call) -> Reply<Json<Certificates>> {
    call.look(OpenTo::All, actions::ESCROW_CERTIFICATES, |step| {
        Ok(Certificates { site: step.service.site.bundle().clone(), roster: roster_in_force(step.db)? })
    })
    .await
}

pub(super) async fn status(call: Call) -> Reply<Json<Status>> {
    call.look(OpenTo::Both, actions::ESCROW_STATUS, |step| step.status()).await
}

pub(super) async fn list(call: Call, Json(query): Json<ListingQuery>) -> Reply<Json<Listing>> {
    call.look(OpenTo::Both, actions::ESCROW_LIST, move |step| listing::escrows(&step.escrows()?, &query))
        .await
}

pub(super) async fn escrowed(call: Call, Path(account): Path<AccountName>) -> Reply<Json<Escrowed>> {
    call.look(OpenTo::SuperAdmins, actions::ESCROW_LIST, move |step| {
        step.entry.note(|event| event.on(&account));
        let found = step.escrowed(&account);
        step.authentic(found)
    })
    .await
}

pub(super) async fn transcript(call: Call, Path(order): Path<RandomId>) -> Reply<Json<Signed<Transcript>>> {
    call.look(OpenTo::Both, actions::ESCROW_TRANSCRIPT, move |step| step.transcript(order)).await
}

pub(super) async fn oversee(call: Call, request: Request) -> Reply<Json<()>> {
    let (_turn, signed) = call.large_body::<Signed<Oversight>>(request).await?;
    call.step(OpenTo::SuperAdmins, actions::ESCROW_OVERSEE, move |step, _, _| step.oversee(&signed)).await
}

pub(super) async fn deposit(call: Call, request: Request) -> Reply<Json<()>> {
    let (_turn, deposit) = call.large_body::<Deposit>(request).await?;
    call.step(OpenTo::Accounts, actions::ESCROW_DEPOSIT, move |step, _, _| step.deposit(deposit)).await
}

pub(super) async fn work(call: Call, Json(query): Json<WorkQuery>) -> Reply<Json<Work>> {
    call.step(OpenTo::Officers, actions::ESCROW_FETCH, move |step, _, _| step.work(query)).await
}

pub(super) async fn contribute(call: Call, request: Request) -> Reply<Json<()>> {
    let (_turn, contribution) = call.large_body::<Contribution>(request).await?;
    call.step(OpenTo::Officers, actions::ESCROW_CONTRIBUTE, move |step, _, _| step.contribute(contribution))
        .await
}

pub(super) async fn recovered(call: Call) -> Reply<Json<Recovered>> {
    call.step(OpenTo::Accounts, actions::RECOVERY_COLLECT, |step, call, party| {
        step.recovered(&call.own_vaults(&party)?)
    })
    .await
}

pub(super) async fn rekey(call: Call, Json(keyring): Json<Signed<Keyring>>) -> Reply<Json<()>> {
    call.step(OpenTo::Accounts, actions::REKEY, move |step, call, party| {
        step.rekey(&call.own_vaults(&party)?, &keyring)
    })
    .await
}

pub(super) async fn conclude(call: Call) -> Reply<Json<bool>> {
    call.step(OpenTo::Accounts, actions::RECOVERY_CONCLUDE, |step, call, party| {
        step.conclude(&call.own_vaults(&party)?)
    })
    .await
}
