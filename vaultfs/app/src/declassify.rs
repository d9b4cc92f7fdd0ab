//! A project manager's recorded copy out of a tagged vault.

use std::path::Path;

use maud::html;
use strongroom_app::{Done, Step, Task};
use strongroom_common::{Remark, Result, VaultRef};
use strongroom_pages::Form;
use strongroom_pages::widgets::{count, name};

use crate::ResearcherApp;

const MAX_NAMED: usize = 200;

pub(crate) fn copy_out(app: &ResearcherApp, task: &Task, vault: &VaultRef) -> Result<Done> {
    let fields = |form: &Form| {
        html! {
            p { "Only the project's manager can do this. The audit log keeps your reason, and each file's name and hash." }
            (form.text("The file or folder in the vault", "path").required().first().example("results/table.csv"))
            (form.text("The name of the copy", "to").required().hint("It goes into your home folder, unless you give a whole path. It must not exist yet."))
            (form.text("Why it may leave the project", "reason").required())
        }
    };
    let (files, copy) = task.ask(Step::new("Copy files out of the project", "Continue"), fields, |answer| {
        let (reason, to): (Remark, _) = (answer.parsed("reason")?, answer.get("to").trim());
        let copy = app.desktop.user_home.join(to.strip_prefix("~/").unwrap_or(to));
        let prepared = app.researcher.prepare_declassification(vault, Path::new(answer.get("path").trim()), &copy)?;
        let files = prepared.files().count();
        let content = html! {
            ul { @for (path, _) in prepared.files().take(MAX_NAMED) { li { span.value { (name(&path.to_string_lossy())) } } } }
            @if files > MAX_NAMED { p { "These are the first " (MAX_NAMED) "." } }
            p.warning { "The copy in " (name(&copy.to_string_lossy())) " is not encrypted, unless that is in another vault." }
        };
        task.confirm(&format!("Let {} leave the project?", count(files as u64, "file")), &content, "Sign and copy")?;
        prepared.approve(reason).map(|files| (files, copy))
    })?;
    task.back(format!("{} copied to {}.", count(files, "file"), copy.display()))
}
