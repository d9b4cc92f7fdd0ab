//! What this computer lacks, and how to mend it.

use maud::html;
use strongroom_app::{Request, Shown};
use strongroom_common::Result;
use strongroom_mount::examine_fuse;
use strongroom_pages::Table;
use strongroom_pages::widgets::{capital, name};
use strongroom_researcher::doctor::{Finding, Status};

use crate::ResearcherApp;

fn title(check: &str) -> String {
    capital(match check {
        "fuse" => "opening vaults as folders",
        "identity" => "your identity",
        "pcscd" => "YubiKeys",
        "mounts" => "open folders",
        "pins" => "your site's certificates",
        other => return capital(&other.replace('-', " ")),
    })
}

pub(crate) fn show(app: &ResearcherApp, _: &Request) -> Result<Shown> {
    let mut findings = vec![examine_fuse(app.desktop.search_path.as_deref())];
    let is_registered = !matches!(app.researcher.home().registered_profile(), Ok(None));
    if is_registered {
        findings.extend(app.researcher.examine_identity().into_iter().chain([app.mounts().examine()]));
    }
    let invitation = app.desktop.invitation.clone().filter(|_| !is_registered);
    if is_registered || invitation.is_some() {
        findings.extend(app.researcher.examine_site(invitation.map(Ok)));
    }
    let failed = findings.iter().filter(|finding| finding.status == Status::Failed).count();
    let row = |Finding { check, status, found, remedy }| {
        let badge = match status {
            Status::Ok => html! { span.badge.good { "fine" } },
            Status::Note => html! { span.badge.medium { "note" } },
            Status::Failed => html! { span.badge.critical { "fault" } },
        };
        [
            html! { (title(check)) },
            badge,
            html! { (name(&capital(&found))) @if let Some(remedy) = remedy { p { strong { (name(&remedy)) } } } },
        ]
    };
    let content = html! {
        div.heading { h1 { "Check-up" } a.button href="checkup" { "Check again" } }
        @if failed == 0 { p.news { "This computer has what Strongroom needs." } }
        @else { p.problem { "Something needs mending. If a remedy names a command, pass it on to whoever looks after this computer." } }
        section.card { (Table::of(&["Check", "Result", "What was found"]).rows(findings.into_iter().map(row))) }
    };
    Shown::page("Check-up", "Check-up", content)
}
