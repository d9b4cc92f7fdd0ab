//! The super-admin's report: counts and trends from the audit log, which name no person or file.

use std::time::Duration;

use maud::{Markup, html};
use strongroom_app::{Request, Shown, remedy};
use strongroom_audit_protocol::report::{Count, Period, Summary};
use strongroom_audit_protocol::when;
use strongroom_common::{Result, Timestamp};
use strongroom_pages::chart::{Bar, bars};
use strongroom_pages::widgets::{facts, name, number};
use strongroom_pages::{Input, Table};

use crate::context::Session;

const USUAL_PERIOD: Duration = Duration::from_hours(29 * 24);
const FIGURES: [(&str, &str); 6] = [
    ("Logins", "session.login"),
    ("Accounts registered", "account.register"),
    ("Vaults made", "vault.create"),
    ("Files opened", "file.open"),
    ("Role changes", "account.role"),
    ("Recoveries begun", "recovery.begin"),
];

pub(crate) fn show(session: &Session, request: &Request) -> Result<Shown> {
    let typed = &request.query;
    let made = || {
        let since = if typed.has("since") {
            when::since(typed.get("since"))?
        } else {
            Timestamp::now().minus(USUAL_PERIOD)
        };
        let until = typed.has("until").then(|| when::until(typed.get("until"))).transpose()?;
        session.admin.audit_summary(Period { since: Some(since), until })
    };
    let made = made();
    let (since, until) = made
        .as_ref()
        .map_or((typed.get("since"), typed.get("until")), |summary| (&summary.first_day, &summary.last_day));
    let content = html! {
        h1 { span.kind { "Report" } (name(&session.admin.client().profile().site.certificate().name)) }
        form.card.ask.screen action="report" {
            (Input::new("From", "since", Some(since)).date()) (Input::new("Until", "until", Some(until)).date())
            button.primary { "Make the report" } button #print type="button" hidden { "Print" }
        }
        @match &made { Ok(summary) => (body(summary)), Err(failure) => (remedy::problem(failure)) }
    };
    Shown::page("Report", "Report", content)
}

fn body(summary: &Summary) -> Markup {
    let shown = |value: u64| html! { (number(value)) };
    let sum = |of: fn(&Count) -> u64| summary.actions.iter().map(of).sum::<u64>();
    let done =
        |action: &str| summary.actions.iter().find(|count| count.of == action).map_or(0, |count| count.ok);
    let figures = [("Records", sum(Count::total)), ("Refusals", sum(|count| count.denied))]
        .into_iter()
        .chain(FIGURES.map(|(label, action)| (label, done(action))));
    let activity = summary.activity().into_iter().map(|part| Bar {
        value: part.total(),
        marked: part.denied,
        label: part.of,
        is_estimate: false,
    });
    let months = summary.growth.iter().map(|month| {
        [
            html! { (month.month) },
            shown(month.records),
            shown(month.accounts),
            shown(month.vaults),
            shown(month.files),
        ]
    });
    let forecast = summary.forecast.iter().map(|month| [html! { (month.month) }, shown(month.records)]);
    let actions = summary.actions.iter().map(|count| {
        [html! { code { (name(&count.of)) } }, shown(count.ok), shown(count.denied), shown(count.failed)]
    });
    html! {
        section.card {
            h2 { (summary.first_day) " to " (summary.last_day) }
            p.quiet { "Whole days in UTC. Only auditors see who did what." }
            div.figures { (facts(&Vec::from_iter(figures.map(|(label, value)| (label, shown(value)))))) }
            (bars("Records", "records", "refused", &Vec::from_iter(activity)))
        }
        section.card { h2 { "Growth since installation" } (Table::of(&["Month"]).numbers(&["Records", "Accounts so far", "Vaults so far", "Files made so far"]).rows(months)) }
        section.card { h2 { "Forecast" } (Table::of(&["Month"]).numbers(&["Records, if the trend holds"]).rows(forecast).or_else("There is none until the log has three whole months.")) }
        section.card { details { summary { "Every kind of record, as the audit log names it" } (Table::of(&["Action"]).numbers(&["Done", "Refused", "Failed"]).rows(actions)) } }
    }
}
