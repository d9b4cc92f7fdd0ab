//! Other machines that work in a vault in the user's name.

use maud::{Markup, html};
use strongroom_api::Listed;
use strongroom_app::listing::{Row, rows};
use strongroom_app::{Done, Request, Step, Task};
use strongroom_common::{DelegateName, Result, VaultRef, parse_span};
use strongroom_local::versioned::Format;
use strongroom_pages::widgets::{facts, local_time, name};
use strongroom_pages::{Form, Table};
use strongroom_researcher::{DelegationProposal, DelegationRequest, Revoked};

use crate::ResearcherApp;

const SPANS: [(&str, &str); 5] =
    [("8h", "8 hours"), ("1d", "1 day"), ("3d", "3 days"), ("7d", "7 days"), ("30d", "30 days")];

pub(crate) fn section(app: &ResearcherApp, request: &Request, vault: &VaultRef) -> Result<Markup> {
    let Some(listing) = app.list_if_offered(Listed::Delegations, &[&format!("vault={vault}")])? else {
        return Ok(html! {});
    };
    let cells = |row: Row| {
        let label = format!("Revoke {}", row.text("name"));
        let revoke = request.form("revoke").with("id", row.text("id")).with("delegate", row.text("name"));
        let is_revoked = row.text("state") == "revoked";
        let state = html! {
            span.badge.good[row.text("state") == "live"] { (row.text("state")) }
            @if is_revoked && row.is("has_key") { " A new key comes when the owner opens the vault." }
        };
        let button = html! { @if !is_revoked { (revoke.button(&label)) } };
        [row.show("name"), row.show("grantor"), row.show("access"), row.show("expires"), state, button]
    };
    Ok(html! {
        section.card {
            h2 { "Other machines" }
            p { "A delegation lets a machine such as a cluster work in this vault for a time, in your name and without your passphrase." }
            (Table::of(&["Name", "For", "May", "Until", "State"]).controls("Actions").rows(rows(&listing).map(cells))
                .or_else("You have given no delegation of this vault."))
            div.buttons { (request.form("delegate").button("Let another machine in")) }
        }
    })
}

pub(crate) fn give(app: &ResearcherApp, task: &Task) -> Result<Done> {
    let vault = app.vault_named(task.origin.query.get("vault"))?;
    let fields = |form: &Form| {
        html! {
            p { "On the other machine, " code { "strongroom delegation key" } " prints its public key. Its administrators may have given you one." }
            (form.text("Its public key", "key").required().first().example("age1…"))
            (form.text("A name for it", "delegate").example("cluster").hint("Auditors see this name beside yours."))
            (form.radios("It may", "access", &[("read", "Only read"), ("write", "Read and change")], "read"))
            (form.choice("For how long, from now", "span", SPANS, "8h"))
        }
    };
    let (DelegationProposal { vault, terms }, file) = task.ask(Step::new("Let another machine in", "Continue"), fields, |answer| {
        let request = DelegationRequest {
            receiver: answer.parsed("key").map_err(|failure| {
                failure.with_message("that is not a public key: one starts with age1; copy it whole")
            })?,
            name: answer.optional("delegate")?,
            write: answer.get("access") == "write",
            span: parse_span(answer.get("span"))?,
        };
        let prepared = app.researcher.prepare_delegation(&vault, request)?;
        let proposal = prepared.proposal().clone();
        let summary = html! {
            (facts(&[
                ("Vault", name(&proposal.vault.to_string())),
                ("It may", name(if proposal.terms.write { "read, change and delete everything" } else { "read everything" })),
                ("Its key", html! { code { (proposal.terms.receiver) } }),
                ("For", name(SPANS.iter().find(|(span, _)| *span == answer.get("span")).map_or("", |(_, words)| words))),
            ]))
            p.warning { "Whoever has that machine's key and the file can do this in your name." }
        };
        task.confirm(&format!("Let {} in?", proposal.terms.name), &summary, "Delegate")?;
        prepared.approve().map(|(_, file)| (proposal, file))
    })?;
    let file_name = format!("{}.delegation", vault.name);
    let content = html! {
        p { "Save the file now, since it cannot be made again, and copy it to that machine. It works until " (local_time(terms.expires)) "." }
        (task.offer(&file_name, file.to_json(), "Save the delegation"))
        p { "A job there runs like this:" }
        p { code { "strongroom run " (vault) " DIR --delegation " (file_name) " -- COMMAND" } }
    };
    Ok(Done::Last(format!("{} is let in", terms.name), content))
}

pub(crate) fn revoke(app: &ResearcherApp, task: &Task) -> Result<Done> {
    let warning = html! { p { "Any job that uses it loses the vault at once. It keeps whatever it has read or copied." } };
    task.confirm(&format!("Revoke {}?", task.sent.parsed::<DelegateName>("delegate")?), &warning, "Revoke")?;
    match app.researcher.revoke_delegation(task.sent.parsed("id")?)? {
        Revoked { awaits: None, .. } => task.back("It is revoked, and the vault has a new key."),
        Revoked { awaits: Some(owner), .. } => {
            task.back(format!("It is revoked. The group gets a new key as soon as {owner} has it open."))
        }
    }
}
