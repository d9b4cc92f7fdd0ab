//! Passing a group's keys on after it has changed, and the drill.

use maud::html;
use strongroom_app::{Done, Task, ceremonies};
use strongroom_ceremony::{EscrowUser, ShareTask, Tally};
use strongroom_common::{FailureKind, Result};
use strongroom_pages::widgets::count;

use crate::vouching;

pub(crate) fn run(user: &EscrowUser, task: &Task, step: ShareTask) -> Result<Done> {
    let work = user.prepare_share_work(step)?;
    if work.gives_shares_away() {
        let ((name, group), keys) = (work.group(), count(work.escrows(), "key"));
        let members = ceremonies::listed(&Vec::from_iter(group.members.keys().cloned()), "and");
        let signed = format!(
            "Group {name} is now any {} of {members}, and {} splits its keys afresh.",
            group.quorum, group.dealer
        );
        let (title, what) = match step {
            ShareTask::Pass => (
                "Pass your shares on",
                format!(
                    "Your shares of {keys} go to {}. They open nothing without the other groups' shares.",
                    group.dealer
                ),
            ),
            _ => (
                "Split the keys afresh",
                format!(
                    "Your group's part of {keys} is rebuilt in memory, and split among its members as they are now. None is shown."
                ),
            ),
        };
        task.confirm(title, &html! { p { "The site key has signed this change: " (signed) } p { (what) } p { "First you phone an auditor, and each member who gets shares." } }, "Start the checks")?;
        vouching::check_with_auditor(task, work.roster().mark().order, &[signed])?;
        for (member, keys) in work.recipients().filter(|(member, _)| *member != user.name()) {
            vouching::check_member(task, member, keys)?;
        }
        task.confirm(title, &html! { p { "Every check has passed. " (what) } }, "Do it")?;
    }
    let Tally { done, failed } = work.approve()?;
    if failed > 0 {
        return Err(FailureKind::Integrity.because(format!(
            "it was done for {}, and failed for {failed}. Tell a super-admin, who can have those keys put in escrow afresh", count(done as u64, "key")
        )));
    }
    let keys = count(done as u64, "key");
    task.back(match step {
        ShareTask::Pass => format!("Your shares of {keys} are passed on."),
        ShareTask::Deal => {
            format!("Your group's part of {keys} is split afresh. Each member now accepts their new shares.")
        }
        ShareTask::Accept => format!("Your new shares of {keys} are accepted."),
        ShareTask::Drill => format!("The drill is done. Your shares of {keys} all open."),
    })
}
