//! "Why can't she open this?"

use maud::{Markup, html};
use strongroom_app::{Request, Shown, remedy};
use strongroom_common::Result;
use strongroom_pages::widgets::{capital, name};
use strongroom_pages::{Fields, Input, Table};
use strongroom_policy::{Explain, Permission};

use crate::context::Session;
use crate::wording;

const TITLE: &str = "Why can’t they?";
const LOGIN: &str = "login";

pub(crate) fn show(session: &Session, request: &Request) -> Result<Shown> {
    let typed = &request.query;
    let chosen = Some(typed.get("action"))
        .filter(|action| !action.is_empty())
        .unwrap_or(Permission::VaultRead.as_str());
    let actions = [(LOGIN, "Log in")].into_iter().chain(
        Permission::ALL.iter().map(|permission| (permission.as_str(), wording::permission(*permission))),
    );
    let content = html! {
        h1 { (TITLE) }
        form.card.ask action="why" role="search" {
            (Input::new("Who", "account", Some(typed.get("account"))).example("account name").required())
            label { span { "Wants to" } select name="action" { @for (value, label) in actions { option value=(value) selected[value == chosen] { (label) } } } }
            (Input::new("Which vault, account, team or project", "object", Some(typed.get("object"))).example("owner/vault"))
            div.buttons { button.primary { "Explain" } }
        }
        @if typed.has("account") && typed.has("action") { section.card { (answer(session, typed).unwrap_or_else(|failure| remedy::problem(&wording::refusal(&failure)))) } }
        @else { p.quiet { "This runs the very checks that decide, and shows each. With no vault named, it is about their own home vault." } }
    };
    Shown::page("Why not?", TITLE, content)
}

fn answer(session: &Session, typed: &Fields) -> Result<Markup> {
    let action = (typed.get("action") != LOGIN).then(|| typed.parsed("action")).transpose()?;
    let object = typed.has("object").then(|| typed.get("object").trim().to_owned());
    let question = Explain { account: typed.parsed("account")?, action, object };
    let explanation = session.admin.why(&question)?;
    let rows = explanation.findings.iter().map(|finding| {
        let badge = html! { @if finding.holds { span.badge.good { "holds" } } @else { span.badge.critical { "fails" } } };
        [badge, name(&wording::plain(&finding.fact)), name(&capital(&wording::plain(&finding.rule)))]
    });
    Ok(html! {
        @match explanation.findings.iter().find(|finding| !finding.holds).filter(|_| !explanation.allowed) {
            Some(finding) => p.problem { (question.account) " may not, because " (name(&wording::plain(&finding.fact))) "." },
            None if explanation.allowed => p.news { (question.account) " may. If it still does not work, ask them to open Check-up in their app." },
            None => p.problem { (question.account) " may not." },
        }
        (Table::of(&["Result", "What was found", "The rule"]).rows(rows))
    })
}
