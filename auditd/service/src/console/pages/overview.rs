//! The first page: is the log sound, and does anything need attention?

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};
use rusqlite::Connection;
use strongroom_audit_protocol::{Alert, Record};
use strongroom_common::{Result, Timestamp};
use strongroom_pages::chart::{Bar, bars};
use strongroom_pages::widgets::{name, number, problem, time};

use crate::calendar::{date, day_of};
use crate::console::layout::page;
use crate::console::request::SessionRequest;
use crate::console::widgets;
use crate::forwarders::Forwarder;
use crate::index::keywords::Field;
use crate::index::tallies::{self, Measure};
use crate::search::Selection;
use crate::verify::background::{Soundness, Verifier};
use crate::{actions, alerts, proofs};

const DAYS: i64 = 30;
const SHOWN: usize = 5;
const USER_QUIET_DAYS: i64 = 7;
const SERVICE_QUIET: Duration = Duration::from_hours(24);

struct Recent {
    /// All records, refusals and openings of files.
    days: BTreeMap<i64, [u64; 3]>,
    /// The last day on which each user's client reported, and the last on which they used a vault.
    users: BTreeMap<String, [Option<i64>; 2]>,
    /// The main service's last record.
    main_service: Option<Record>,
}

impl Recent {
    fn read(db: &Connection, today: i64) -> Result<Self> {
        let mut recent = Self {
            days: (today - DAYS + 1..=today).map(|day| (day, [0; 3])).collect(),
            users: BTreeMap::new(),
            main_service: Selection::default()
                .with_any([(Field::Sender, "main-service")])
                .newest(db, 1)?
                .pop(),
        };
        tallies::each_day(db, today - DAYS + 1, |day, counts| {
            let Some([all, denied, opens]) = recent.days.get_mut(&day) else { return };
            *all += counts.actions.values().flatten().sum::<u64>();
            *denied += counts.actions.values().map(|outcomes| outcomes[1]).sum::<u64>();
            *opens += counts.actions.get("file.open").map_or(0, |outcomes| outcomes[0]);
            for (user, sums) in &counts.users {
                let seen = [Measure::Reported, Measure::VaultUses]
                    .map(|measure| (sums[measure as usize] > 0).then_some(day));
                tallies::update(&mut recent.users, user, |last| {
                    *last = [last[0].max(seen[0]), last[1].max(seen[1])]
                });
            }
        })?;
        Ok(recent)
    }

    fn chart(&self, title: &str, unit: &str, of: impl Fn(&[u64; 3]) -> (u64, u64)) -> Markup {
        let bar = |(day, counts)| Bar {
            label: date(day).to_string(),
            value: of(&counts).0,
            marked: of(&counts).1,
            is_estimate: false,
        };
        let days: Vec<_> = self.days.iter().map(|(day, counts)| bar((*day, *counts))).collect();
        html! { section.card { h2 { (title) } (bars(title, unit, "refused", &days)) } }
    }
}

pub(crate) fn show(
    request: &SessionRequest,
    verifier: &Verifier,
    forwarders: &[Forwarder],
) -> Result<Response> {
    request.record_view("overview")?;
    let (log, today) = (&request.recorder.log, day_of(Timestamp::now()));
    let (size, open, recent) = log.read(|db| {
        Ok((
            proofs::checkpoint(log, db).map(|checkpoint| checkpoint.size()),
            alerts::newest(db, false)?,
            Recent::read(db, today),
        ))
    })?;
    request.show_address("/".to_owned());
    let content = html! {
        h1 { "Overview" }
        (integrity(request, verifier, &size))
        form.card.ask action="/search" role="search" {
            h2 { "Who opened a file?" }
            input type="hidden" name="action" value="file.open";
            (widgets::field("File name or path", "path", "", "results.csv"))
            (widgets::field("From", "since", "", "YYYY-MM-DD or 30d"))
            (widgets::field("Until", "until", "", "YYYY-MM-DD"))
            button.primary { "Search" }
        }
        (super::ceremony::question(""))
        div.columns {
            @match &recent {
                Ok(recent) => {
                    (recent.chart("Records, last 30 days", "records", |counts| (counts[0], counts[1])))
                    (recent.chart("Files opened, last 30 days", "openings", |counts| (counts[2], 0)))
                    (open_alerts(open))
                    (quiet_senders(forwarders, recent, today))
                },
                // Damage must not take away the page that tells of it.
                Err(failure) => { section.card { (problem(failure)) } (open_alerts(open)) },
            }
        }
    };
    Ok(page(request, "Overview", "Overview", &content))
}

fn integrity(request: &SessionRequest, verifier: &Verifier, size: &Result<u64>) -> Markup {
    // In this order, a run that ends in between is not missed.
    let (is_running, soundness) = (verifier.is_running(), Soundness::of(&request.recorder.log));
    let (state, headline) = match &soundness.last_run {
        _ if soundness.has_failed() => ("bad", "The log has been damaged or tampered with"),
        Some(_) if soundness.unproved.is_some() => ("bad", "The log has been damaged or tampered with"),
        _ if soundness.is_in_doubt() || size.is_err() => ("bad", "The log's history is in doubt"),
        Some(_) => ("good", "The log was intact when it was last verified"),
        None => ("unknown", "The log has not been verified here yet"),
    };
    html! {
        section.card.integrity.(state) data-reload[is_running] {
            div {
                h2 { span role="status" { @if is_running { "Verifying the whole log…" } @else { (headline) } } }
                @if let Some(last) = &soundness.last_run {
                    p { @match last.details.get("reason") {
                        Some(reason) => { "At " (time(last.time)) " UTC, verification found that " (name(reason)) "." },
                        None if soundness.unproved.is_some() => { "The record of the verification at " (time(last.time)) " UTC names no fault." },
                        None => { "Every hash and signature held at " (time(last.time)) " UTC." },
                    } }
                }
                @if let Some(failure) = soundness.unproved.as_ref().filter(|_| !soundness.has_failed()) {
                    p { "That record cannot be proved now: " (name(&failure.to_string())) ". Verify again to find the very record that is at fault." }
                }
                @if let Some(doubt) = &soundness.alert { p { (name(&doubt.message)) } }
                @match size {
                    Ok(size) => p.quiet { (number(*size)) " records. Only a witness on another host shows that the service's own key has not rewritten them." },
                    Err(failure) => (problem(failure)),
                }
            }
            (request.form("/verify", "verify").show("", &html! { button disabled[is_running] { "Verify now" } }))
        }
    }
}

fn open_alerts(mut open: Vec<Alert>) -> Markup {
    open.sort_by_key(|alert| std::cmp::Reverse(alert.severity));
    html! {
        section.card {
            h2 { "Open alerts " span.count { (open.len()) @if open.len() == alerts::MAX_ALERTS { "+" } } }
            @if open.is_empty() { p.quiet { "Nothing needs attention." } } @else {
                ul.alerts { @for alert in open.iter().take(SHOWN) { li { div { (widgets::alert(alert)) } } } }
                p { a href="/alerts" { "Review and acknowledge" } }
            }
        }
    }
}

fn quiet_senders(forwarders: &[Forwarder], recent: &Recent, today: i64) -> Markup {
    let main_service = recent.main_service.as_ref();
    let silent_service = main_service.is_none_or(|last| last.received.plus(SERVICE_QUIET) < Timestamp::now());
    let is_quiet = |[reported, used]: &[Option<i64>; 2]| {
        used > reported || reported.is_some_and(|day| today - day >= USER_QUIET_DAYS)
    };
    let mut quiet: Vec<_> = recent.users.iter().filter(|(_, last)| is_quiet(last)).collect();
    quiet.sort_by_key(|(_, [reported, used])| (used <= reported, std::cmp::Reverse(*reported)));
    let behind: Vec<_> = forwarders
        .iter()
        .filter_map(|forwarder| Some((&forwarder.name, forwarder.last_failure.lock().clone()?)))
        .collect();
    html! {
        section.card {
            h2 { "Senders that have gone quiet " span.count { (quiet.len() + usize::from(silent_service)) } }
            @if quiet.is_empty() && !silent_service { p.quiet { "The main service has reported within a day, and so has every client that used a vault." } }
            ul.alerts {
                @if silent_service {
                    li { div { strong { "The main service" } p { @match main_service { Some(last) => { "Last heard at " (time(last.received)) " UTC." }, None => "It has never reported." } } } }
                }
                @for (user, [reported, used]) in quiet.iter().take(2 * SHOWN) {
                    li { div {
                        @if used > reported { span.badge.high { "unreported use" } } strong { (widgets::user(user)) }
                        p {
                            @if let Some(used) = used.filter(|_| used > reported) { "Used a vault on " (date(used)) ". " }
                            @match reported { Some(day) => { "Their client last reported on " (date(*day)) "." }, None => "Their client has not reported in 30 days." }
                        }
                    } }
                }
            }
            @for (forwarder, failure) in behind { p.problem { "Nothing is reaching " (name(forwarder)) ": " (name(&failure.to_string())) } }
        }
    }
}

pub(crate) fn verify(request: &SessionRequest, verifier: &Arc<Verifier>) -> Result<Response> {
    request.caller.change(&request.recorder, request.caller.event(actions::UNVERIFIED), |_| {
        verifier.start(request.caller.event(actions::VERIFY));
        Ok(Redirect::to("/").into_response())
    })
}
