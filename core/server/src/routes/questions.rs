//! Listings, `why` and the summary report. All are worked out apart from the registry's lock, and recorded before they are sent.

use std::sync::Arc;

use axum::extract::State;
use strongroom_api::{Listed, Listing, ListingQuery};
use strongroom_audit_protocol::report::{Period, Summary};
use strongroom_audit_protocol::{Event, Intake};
use strongroom_common::Result;
use strongroom_daemon::{Json, Path, Reply};
use strongroom_policy::{AskForSummary, Caller, Explain, Explanation, Look, Permission};

use super::call::Call;
use crate::escrow::shut_out;
use crate::hosts::Hosts;
use crate::stores::Stores;
use crate::{actions, listing};

pub(super) async fn list(
    call: Call,
    State(stores): State<Arc<Stores>>,
    State(hosts): State<Arc<Hosts>>,
    Path(listed): Path<Listed>,
    Json(query): Json<ListingQuery>,
) -> Reply<Json<Listing>> {
    let event = Event::now(actions::LIST).on(listed).with("filters", query.filters.join(" "));
    let event = query.about.iter().fold(event, |event, about| event.with("about", about));
    answer(call, event, move |call, caller, event| {
        let (directory, quotas) = (call.registry().directory(), &stores.quotas);
        let view = call.authorize(caller, Look)?;
        let sources = listing::Sources {
            view: &view,
            caller: &caller.name,
            registry: call.registry(),
            quotas,
            site: call.site(),
            hosts: &hosts,
            charges: &|| quotas.charges(&directory),
        };
        let listing = listing::make(listed, &sources, &query)?;
        *event = event.clone().with("rows", listing.rows.len());
        Ok(listing)
    })
    .await
}

pub(super) async fn why(call: Call, Json(question): Json<Explain>) -> Reply<Json<Explanation>> {
    let event = Event::now(actions::WHY)
        .on(&question.account)
        .with("asked", question.action.map_or("login", Permission::as_str));
    let event = question.object.iter().fold(event, |event, object| event.with("about", object));
    answer(call, event, move |call, caller, event| {
        let account = question.account.clone();
        let mut explanation = call.authorize(caller, question)?.into_inner();
        if call.registry().read(|db| shut_out::order_against(db, &account))?.is_some() {
            let rule = "a key that a recovery calls lost cannot log in";
            explanation.refuse_first(rule, format!("{account}'s key was reported lost"));
        }
        *event = event.clone().with("allowed", explanation.allowed);
        Ok(explanation)
    })
    .await
}

pub(super) async fn summary(
    call: Call,
    State(intake): State<Arc<Intake>>,
    Json(period): Json<Period>,
) -> Reply<Json<Summary>> {
    answer(call, Event::now(actions::REPORT), move |call, caller, _| {
        call.authorize(caller, AskForSummary)?;
        intake.summary(&caller.name, period, &call.credentials().identity.signing)
    })
    .await
}

async fn answer<T: Send + 'static>(
    call: Call,
    event: Event,
    work: impl FnOnce(&Call, &Caller, &mut Event) -> Result<T> + Send + 'static,
) -> Reply<Json<T>> {
    let caller = call.logged_in(event.action.clone()).await?;
    call.in_turn(move |call| {
        let mut event = event.by(&caller.name).with("peer", call.peer);
        let outcome = work(call, &caller, &mut event);
        call.recorder().audited(call.peer, event.action.clone(), |_, entry| {
            entry.event = event;
            outcome
        })
    })
    .await
}
