//! One order's ceremony, with all that an escrow member may phone to check.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use axum::response::Response;
use maud::{Markup, html};
use rusqlite::Connection;
use strongroom_audit_protocol::Record;
use strongroom_common::{FailureKind, RandomId, Result};
use strongroom_escrow::{Act, Oversight, wording};
use strongroom_keys::{Order, Signed, Site};
use strongroom_pages::widgets::{name, number, problem, time};

use super::listing::Listing;
use crate::console::layout::{page, refused};
use crate::console::request::SessionRequest;
use crate::console::sentence::sentence;
use crate::console::widgets::field;
use crate::index::keywords::Field;
use crate::search::{self, Direction, Selection};

const MAX_STEPS: usize = 1000;
/// What became of an order is read from these, however many steps came after them.
const MILESTONES: [&str; 4] = ["order.execute", "order.request", "order.cancel", "escrow.roster"];
/// The parts of a long envelope are this near to their record.
const MAX_PARTS: u64 = 200;

/// The order that a record requests or executes, and its signed form if it has one.
fn order_in(db: &Connection, record: &Record) -> Result<Option<(Order, Option<Signed<Order>>)>> {
    let nearby = record.seq.saturating_sub(MAX_PARTS)..=record.seq + MAX_PARTS;
    let mut envelopes = BTreeMap::from([(None, record.details.get("signed").cloned().unwrap_or_default())]);
    for part in
        Selection::actions(&["admin.signature"]).page(db, nearby, Direction::OldestFirst, usize::MAX)?.records
    {
        *envelopes.entry(part.details.get("admin-action").cloned()).or_default() +=
            part.details.get("signed").map_or("", String::as_str);
    }
    let read =
        |json: String| match Signed::<Oversight>::from_json(json.as_bytes()).ok()?.unverified().ok()?.act {
            Act::Request(request) if record.action.as_str() == "order.request" => {
                Some((request.unverified().ok()?.order, None))
            }
            Act::Execute(signed) => Some((signed.unverified().ok()?, Some(signed))),
            _ => None,
        };
    Ok(envelopes
        .into_values()
        .filter_map(read)
        .find(|(order, _)| Some(order.id.to_string()) == record.object))
}

/// The signature is checked here, and not taken on the main service's word.
fn signature(site: &Site, signed: &Signed<Order>) -> Markup {
    html! {
        @if signed.verify(site.id(), &site.certificate().key).is_ok() { (site.certificate().holder) " had signed it with the site key" }
        @else if site.verify_past_order(signed).is_ok() { "An earlier site key had signed it" }
        @else { span.badge.critical { "not signed" } "No site key that this service knows has signed it" }
    }
}

/// Asks for an order by the start of its id.
pub(super) fn question(typed: &str) -> Markup {
    html! { form.card.ask action="/ceremony" {
        h2 { "Is an escrow member on the phone?" }
        (field("The order that they name", "order", typed, "its first eight digits"))
        button { "Show the order" }
    } }
}

fn whole_id(db: &Connection, typed: &str) -> Result<String> {
    match Vec::from_iter(
        search::with_orders_begun_by(db, typed)?.iter().filter_map(|id| id.parse::<RandomId>().ok()),
    )[..]
    {
        [only] => Ok(only.to_string()),
        [] => Err(FailureKind::NotFound
            .because("no order on record has an id that starts like that; give eight digits or more")),
        _ => Err(FailureKind::Conflict
            .because("several orders' ids start like that, which is no accident; ask for the whole id")),
    }
}

/// An order's newest steps and its milestones, newest first, and whether it has more steps than are read.
fn steps_of(db: &Connection, id: &str) -> Result<(Vec<Record>, bool)> {
    let newest = |actions: &[&str], limit: usize| {
        Selection::actions(actions)
            .with_any([(Field::Object, id), (Field::Order, id)])
            .with_any([(Field::Outcome, "ok")])
            .newest(db, limit)
    };
    let mut steps =
        newest(&["order", "recovery", "escrow.roster", "escrow.pass", "escrow.deal"], MAX_STEPS + 1)?;
    let is_cut_short = steps.len() > MAX_STEPS;
    if is_cut_short {
        steps.truncate(MAX_STEPS);
        for action in MILESTONES {
            steps.extend(newest(&[action], 1)?);
        }
        steps.sort_by_key(|step| Reverse(step.seq));
        steps.dedup_by_key(|step| step.seq);
    }
    Ok((steps, is_cut_short))
}

pub(crate) fn show(request: &SessionRequest) -> Result<Response> {
    let (log, typed) = (&request.recorder.log, request.fields.get("order"));
    // An id that is read out is often written down in groups.
    let id = match log.read(|db| whole_id(db, &typed.replace([' ', '-'], ""))) {
        Ok(id) => id,
        Err(failure) => {
            let content = html! { h1 { "Ceremony" } (problem(&failure)) (question(typed)) };
            return Ok(refused(Some(&failure), page(request, "Search", "Ceremony", &content)));
        }
    };
    let conditions = [("about", id.as_str())];
    let listing = Listing::of(request, &conditions)?;
    let (mut steps, is_cut_short) = log.read(|db| steps_of(db, &id))?;
    let decisive = ["order.execute", "order.request"]
        .iter()
        .find_map(|action| steps.iter().find(|step| step.action.as_str() == *action));
    let (order, signed) =
        decisive.map(|record| log.read(|db| order_in(db, record))).transpose()?.flatten().unzip();
    steps.reverse();
    steps.dedup_by(|next, one| {
        (&next.actor, &next.action, next.details.get("group"))
            == (&one.actor, &one.action, one.details.get("group"))
    });
    let detail = |key| steps.iter().find_map(|step| step.details.get(key));
    let has = |action| steps.iter().any(|step| step.action.as_str() == action);
    let content = html! {
        h1 { span.kind { "Ceremony" } span.titled { (name(detail("what").unwrap_or(&id))) } }
        @if has("order.cancel") { p.problem { "This order has been cancelled." } }
        @else if !has("order.execute") { p.warning { "Nobody has executed this order, so no member should act on it." } }
        section.card {
            h2 { "What the order says" }
            @match &order {
                Some(order) => {
                    p.quiet { "An escrow member who phones must have the same lines on their screen." }
                    ul.order { @for line in wording::order(order) { li { (name(line.trim())) } } }
                },
                None => p { "Order " code { (id) } ", whose text is not on record." },
            }
            @if let Some(changes) = detail("changes") { p { (name(changes)) } }
        }
        section.card {
            h2 { "Its steps" }
            @if is_cut_short { p.warning { "This order has more than " (number(MAX_STEPS as u64)) " steps, so some early ones may be left out here. The records below have them all." } }
            ol.steps { @for step in &steps {
                @if let Some(Some(signed)) = signed.as_ref().filter(|_| step.action.as_str() == "order.execute") { li { (signature(&log.site, signed)) } }
                li { (time(step.time)) " " (sentence(step)) }
            } }
        }
        (listing.show(request, "/ceremony", &[("order", &id)])?)
    };
    Ok(page(request, "Search", "Ceremony", &content))
}
