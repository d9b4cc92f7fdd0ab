//! Checking a vault, and giving up what is damaged.

use maud::{Markup, html};
use strongroom_app::{Done, Task};
use strongroom_common::{Result, SnapshotName, VaultRef, size, text};
use strongroom_engine::{Damage, Loss};
use strongroom_pages::widgets::name;
use strongroom_researcher::describe_loss;

use crate::{ResearcherApp, folders};

const MAX_SHOWN: usize = 200;

fn listed<T>(all: &[T], line: impl Fn(&T) -> Markup) -> Markup {
    html! {
        ul { @for one in all.iter().take(MAX_SHOWN) { li { (line(one)) } } }
        @if all.len() > MAX_SHOWN { p { "These are the first " (MAX_SHOWN) " of " (all.len()) "." } }
    }
}

fn within(snapshot: Option<&SnapshotName>) -> Markup {
    html! { @if let Some(snapshot) = snapshot { ", in the earlier version " (snapshot) } }
}

pub(crate) fn check(app: &ResearcherApp, task: &Task, vault: &VaultRef) -> Result<Done> {
    let report = app.researcher.check(vault)?;
    if report.findings.is_empty() {
        report.verdict()?;
        return task.back(format!("Nothing is damaged. All {} were verified.", size::show(report.bytes)));
    }
    let line = |Damage { path, snapshot, cause, .. }: &Damage| {
        html! { (name(&path.as_deref().map_or_else(|| cause.to_string(), text::from_name_bytes))) (within(snapshot.as_ref())) }
    };
    let content = html! {
        (listed(&report.findings, line))
        p { "Everything else in the vault still works. Choose Cancel, and tell the site's operator, who can bring these parts back from a backup." }
        p { "If no backup has them, you can go on without them. That closes the vault's folder, and first shows what would be lost." }
    };
    task.confirm("The vault is damaged", &content, "No backup has them")?;
    discard(app, task, vault)
}

fn discard(app: &ResearcherApp, task: &Task, vault: &VaultRef) -> Result<Done> {
    folders::unmount(app, task, vault)?;
    app.vaults.close(vault, |failure| app.warn(failure));
    let line = |Loss { path, snapshot, lost }: &Loss| {
        html! {
            @if let Some(path) = path { span.value { (name(&text::from_name_bytes(path))) } ": " }
            (describe_loss(*lost)) (within(snapshot.as_ref()))
        }
    };
    let consent = |losses: &[Loss]| match losses {
        [] => Ok(()),
        _ => {
            let content = html! { (listed(losses, line)) p.warning { "This cannot be undone." } };
            task.confirm("Give these up for good?", &content, "Give them up")
        }
    };
    app.researcher.discard_damaged(vault, &consent)?.afterwards?.verdict()?;
    task.back("The vault is sound again.")
}
