//! The routes of escrow and recovery: who may call each, and the wait for the audit service.

use std::sync::Arc;

use axum::extract::{FromRequest, Request, State};
use rusqlite::Transaction;
use serde::de::DeserializeOwned;
use strongroom_api::escrow::{
    Certificates, Contribution, Cover, CoverQuery, EscrowUserLogin, Escrowed, Oversight, Prospect, Recovered,
    Status, Work, WorkQuery,
};
use strongroom_api::{Listing, ListingQuery};
use strongroom_audit_protocol::{Action, Event};
use strongroom_common::{AccountName, FailureKind, RandomId, Result, Token};
use strongroom_daemon::{Json, Path, Reply};
use strongroom_escrow::{Deposit, Transcript};
use strongroom_keys::Signed;
use strongroom_policy::{Caller, KeepOwnKeys, OverseeEscrow, OwnVaults, Permit};
use strongroom_vault_format::Keyring;
use tokio::sync::OwnedSemaphorePermit;

use super::call::Call;
use super::challenges::Challenges;
use crate::escrow::{Step, deposit, end_expired, roster_in_force};
use crate::recorder::AuditEntry;
use crate::registry::sessions::{self, Purpose};
use crate::stores::Stores;
use crate::{actions, listing};

/// Whose session a route takes.
#[derive(Clone, Copy)]
enum OpenTo {
    EscrowUsers,
    SuperAdmins,
    Both,
    Accounts,
    All,
}

enum Party {
    EscrowUser,
    Account(Caller),
}

/// A step by `actor`, in the transaction of `call`.
pub(super) fn step_by<'a>(
    actor: AccountName,
    call: &'a Call,
    db: &'a Transaction<'a>,
    entry: &'a mut AuditEntry,
) -> Step<'a> {
    Step { credentials: call.credentials(), registry: call.registry(), db, entry, actor }
}

impl Call {
    /// Refusals are recorded as `action`.
    fn party(&self, open: OpenTo, action: &Action) -> Result<(AccountName, Party)> {
        let mut event = Event::now(action.clone());
        let identify = |db: &_| match sessions::escrow_user(db, self.token.as_ref())? {
            Some(name) => Ok((name, Party::EscrowUser)),
            None => sessions::caller(db, self.token.as_ref(), Purpose::Anything)
                .map(|caller| (caller.name.clone(), Party::Account(caller))),
        };
        let admitted = self.registry().read(identify).and_then(|(name, party)| {
            event.actor = Some(name.clone());
            self.limits().admin_requests.admit(&name)?;
            let refuse = |rule| Err(FailureKind::Denied.because(rule));
            match (&party, open) {
                (Party::EscrowUser, OpenTo::EscrowUsers | OpenTo::Both | OpenTo::All) => Ok(()),
                (Party::EscrowUser, _) => refuse("escrow users stand outside the main system"),
                (Party::Account(_), OpenTo::EscrowUsers) => {
                    refuse("only an escrow user handles shares, whatever an account's role")
                }
                (Party::Account(caller), OpenTo::SuperAdmins | OpenTo::Both) => {
                    self.authorize(caller, OverseeEscrow).map(drop)
                }
                (Party::Account(caller), _) => self.authorize(caller, KeepOwnKeys).map(drop),
            }
            .map(|()| (name, party))
        });
        admitted.map_err(|failure| self.recorder().refuse(self.peer, event, failure))
    }

    fn run<T>(
        &self,
        actor: AccountName,
        action: Action,
        work: impl FnOnce(&mut Step) -> Result<T>,
    ) -> Result<T> {
        self.recorder().audited(self.peer, action, |db, entry| {
            entry.note(|event| event.by(&actor));
            end_expired(db)?;
            work(&mut step_by(actor, self, db, entry))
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
            call.recorder().announced(call.peer, &actor, &action, || {
                call.run(actor.clone(), action.clone(), |step| work(step, call, party))
            })
        })
        .await
    }

    async fn large_body<T: DeserializeOwned>(&self, request: Request) -> Reply<(OwnedSemaphorePermit, T)> {
        let turn = self.limits().escrow_bodies.wait(self.peer).await;
        Ok((turn, Json::from_request(request, &()).await?.0))
    }

    fn own_vaults(&self, party: &Party) -> Result<Permit<OwnVaults>> {
        match party {
            Party::Account(caller) => self.authorize(caller, KeepOwnKeys),
            Party::EscrowUser => Err(FailureKind::Denied.because("an escrow user has no vault")),
        }
    }
}

pub(super) async fn log_in(
    call: Call,
    State(challenges): State<Arc<Challenges>>,
    Json(signed): Json<Signed<EscrowUserLogin>>,
) -> Reply<Json<Token>> {
    call.audited(actions::ESCROW_LOGIN, move |call, db, entry| {
        let EscrowUserLogin { name, challenge } = signed.unverified()?;
        entry.note(|event| event.on(&name));
        challenges.take(challenge)?;
        let roster = step_by(name.clone(), call, db, entry).roster()?;
        let key = &roster.member(&name)?.1.identity.signing_key;
        let other_key = |_| {
            FailureKind::Denied
                .because(format!("that is not the key that the site key has certified for {name}"))
        };
        signed.verify(call.site().id(), key).map_err(other_key)?;
        entry.note(|event| event.by(&name));
        sessions::start_for_escrow_user(db, &name)
    })
    .await
}

/// It is passed on as it is stored: checking it is the caller's part.
pub(super) async fn certificates(call: Call) -> Reply<Json<Certificates>> {
    call.look(OpenTo::All, actions::ESCROW_CERTIFICATES, |step| {
        Ok(Certificates { site: step.credentials.site.bundle().clone(), roster: roster_in_force(step.db)? })
    })
    .await
}

/// It takes no session, since it is asked by those who have lost their key.
pub(super) async fn cover(call: Call, Json(query): Json<CoverQuery>) -> Reply<Json<Cover>> {
    call.in_turn(move |call| {
        let cover = call.registry().read(|db| deposit::cover(db, &call.registry().directory(), &query));
        call.recorder().record_rationed(
            call.peer,
            Event::now(actions::ESCROW_COVER).on(&query.account).ending_in(&cover),
        );
        cover
    })
    .await
}

/// It takes no session, since it is asked by those who cannot log in yet.
pub(super) async fn prospect(call: Call, Json(query): Json<CoverQuery>) -> Reply<Json<Prospect>> {
    call.in_turn(move |call| {
        call.limits().prospects.admit(&call.peer.origin())?;
        let event = Event::now(actions::ESCROW_PROSPECT).on(&query.account);
        let mut entry = AuditEntry { event, consequences: Vec::new() };
        let prospect = call.registry().write(|db| {
            end_expired(db)?;
            step_by(query.account.clone(), call, db, &mut entry).prospect(&query)
        });
        call.recorder().record_rationed(call.peer, entry.event.ending_in(&prospect));
        prospect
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
    call.step(OpenTo::EscrowUsers, actions::ESCROW_FETCH, move |step, _, _| step.work(query)).await
}

pub(super) async fn contribute(call: Call, request: Request) -> Reply<Json<()>> {
    let (_turn, contribution) = call.large_body::<Contribution>(request).await?;
    call.step(OpenTo::EscrowUsers, actions::ESCROW_CONTRIBUTE, move |step, _, _| {
        step.contribute(contribution)
    })
    .await
}

pub(super) async fn recovered(call: Call, State(stores): State<Arc<Stores>>) -> Reply<Json<Recovered>> {
    call.step(OpenTo::Accounts, actions::RECOVERY_COLLECT, move |step, call, party| {
        step.recovered(&stores, &call.own_vaults(&party)?)
    })
    .await
}

pub(super) async fn rekey(
    call: Call,
    State(stores): State<Arc<Stores>>,
    Json(keyring): Json<Signed<Keyring>>,
) -> Reply<Json<()>> {
    call.step(OpenTo::Accounts, actions::REKEY, move |step, call, party| {
        step.rekey(&stores, &call.own_vaults(&party)?, &keyring)
    })
    .await
}

pub(super) async fn conclude(call: Call, State(stores): State<Arc<Stores>>) -> Reply<Json<bool>> {
    call.step(OpenTo::Accounts, actions::RECOVERY_CONCLUDE, move |step, call, party| {
        step.conclude(&stores, &call.own_vaults(&party)?)
    })
    .await
}
