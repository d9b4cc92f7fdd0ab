//! A report for any period, laid out to be printed.

use axum::response::Response;
use maud::{Markup, html};
use strongroom_audit_protocol::Filter;
use strongroom_audit_protocol::auditor::MakeReport;
use strongroom_audit_protocol::report::{Activity, Count, Listed, Period, Report, Summary};
use strongroom_common::{Result, Timestamp, size};
use strongroom_pages::Table;
use strongroom_pages::chart::{Bar, bars};
use strongroom_pages::widgets::{link, name, number, problem, time};

use crate::console::layout::{page, refused};
use crate::console::record_table;
use crate::console::request::SessionRequest;
use crate::console::widgets::{self, field};
use crate::report;

const MAX_ROWS: usize = 100;
const PERIODS: [(&str, &str); 5] = [
    ("6d", "7 days"),
    ("29d", "30 days"),
    ("89d", "90 days"),
    ("364d", "365 days"),
    ("", "Since installation"),
];

pub(crate) fn show(request: &SessionRequest) -> Result<Response> {
    let since = if request.fields.pairs().any(|(key, _)| key == "since") {
        request.fields.get("since")
    } else {
        PERIODS[1].0
    };
    let until = request.fields.get("until");
    let made = Filter::from_pairs([("since", since), ("until", until)]).and_then(
        |Filter { since, until, .. }| {
            report::make(
                &request.recorder,
                request.peer,
                MakeReport { session: request.session.clone(), period: Period { since, until } },
            )
        },
    );
    let (since, until) =
        made.as_ref().map_or((since, until), |report| (&report.summary.first_day, &report.summary.last_day));
    request.show_address(link("/report", &[("since", since), ("until", until)]));
    let content = html! {
        h1 { span.kind { "Audit report" } (name(&request.recorder.log.site.certificate().name)) }
        form.card.ask.screen action="/report" {
            (field("From", "since", since, "YYYY-MM-DD")) (field("Until", "until", until, "YYYY-MM-DD"))
            button.primary { "Make the report" } button #print type="button" hidden { "Print" }
            p.wide { @for (index, (age, label)) in PERIODS.iter().enumerate() { @if index > 0 { " · " } a href={ "/report?since=" (age) } { (label) } } }
        }
        @match &made { Ok(report) => (body(request, report)), Err(failure) => (problem(failure)) }
    };
    Ok(refused(made.as_ref().err(), page(request, "Report", "Report", &content)))
}

fn body(
    request: &SessionRequest,
    Report { summary, users, teams, role_changes, escrow, violations, alerts }: &Report,
) -> Markup {
    let sum = |of: fn(&Count) -> u64| summary.actions.iter().map(of).sum::<u64>();
    let of_action =
        |action: &str| summary.actions.iter().find(|count| count.of == action).cloned().unwrap_or_default();
    let figures = [
        ("Records", sum(Count::total)),
        ("Active users", users.len() as u64),
        ("Files opened", of_action("file.open").ok),
        ("Refusals", sum(|count| count.denied)),
        ("Role changes", of_action("account.role").ok),
        ("Recoveries begun", of_action("recovery.begin").ok),
        ("Alerts", of_action("audit.alert").ok),
    ];
    let activity = summary.activity().into_iter().map(|part| Bar {
        value: part.total(),
        marked: part.denied,
        label: part.of,
        is_estimate: false,
    });
    html! {
        section.card {
            h2 { (summary.first_day) " to " (summary.last_day) }
            p.quiet { "Whole days in UTC, by the senders' clocks. Made by " (request.caller.name) " at " (time(Timestamp::now())) "." }
            dl.facts.figures { @for (label, value) in figures { div { dt { (label) } dd { (number(value)) } } }
                div { dt { "Violations and integrity failures" } dd { (violations.records.len()) @if violations.more { " or more" } } }
            }
            (bars("Records", "records", "refused", &Vec::from_iter(activity)))
        }
        (table("Activity by user", "User", users, widgets::user))
        (table("Activity by team", "Team", teams, name))
        (listed("Role changes", role_changes)) (listed("Escrow and recovery", escrow)) (listed("Violations and integrity failures", violations))
        (listed("Alerts", alerts))
        (growth(summary))
    }
}

fn counts<const N: usize>(first: Markup, values: [u64; N]) -> Vec<Markup> {
    [first].into_iter().chain(values.map(|value| html! { (number(value)) })).collect()
}

fn table(title: &str, of: &str, rows: &[Activity], show: fn(&str) -> Markup) -> Markup {
    let row = |row: &Activity| {
        [
            counts(show(&row.name), [row.records, row.opens, row.changes, row.denied]),
            vec![html! { (size::show(row.fetched)) }],
        ]
        .concat()
    };
    let table =
        Table::of(&[of]).numbers(&["Records", "Files opened", "Files changed", "Refusals", "Fetched"]);
    html! {
        section.card {
            h2 { (title) }
            (table.rows(rows.iter().take(MAX_ROWS).map(row)).or_else("None in this period."))
            @if rows.len() > MAX_ROWS { p.quiet { "These are the " (MAX_ROWS) " busiest of " (rows.len()) ". " code { "strongroom-audit report" } " lists all." } }
        }
    }
}

fn listed(title: &str, Listed { records, more }: &Listed) -> Markup {
    html! {
        section.card {
            h2 { (title) }
            @if records.is_empty() { p.quiet { "None in this period." } } @else { (record_table::table(records)) }
            @if *more { p.quiet { "These are the newest " (records.len()) ". A search, or a shorter period, shows the rest." } }
        }
    }
}

fn growth(Summary { growth, forecast, .. }: &Summary) -> Markup {
    let bar =
        |label: &String, value, is_estimate| Bar { label: label.clone(), value, marked: 0, is_estimate };
    // The forecast begins with the present month, which is only a part.
    let measured =
        growth.iter().filter(|month| forecast.iter().all(|estimate| estimate.month != month.month));
    let months: Vec<_> = measured
        .map(|month| bar(&month.month, month.records, false))
        .chain(forecast.iter().map(|month| bar(&month.month, month.records, true)))
        .collect();
    html! {
        section.card {
            h2 { "Growth since installation" }
            (bars("Records in each month", "records", "", &months))
            (Table::of(&["Month"]).numbers(&["Records", "Accounts so far", "Vaults so far", "Files made so far"])
                .rows(growth.iter().map(|month| counts(html! { (month.month) }, [month.records, month.accounts, month.vaults, month.files]))))
        }
        section.card {
            h2 { "Forecast" }
            @if forecast.is_empty() { p.quiet { "There is none until the log has three whole months." } } @else {
                p { "This is an estimate, not a measurement: a straight line through the last whole months, up to twelve." }
                (Table::of(&["Month"]).numbers(&["Records, if the trend holds"]).rows(forecast.iter().map(|month| counts(html! { (month.month) }, [month.records]))))
            }
        }
    }
}
