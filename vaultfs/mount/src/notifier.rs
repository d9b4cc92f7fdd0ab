//! Tells the user on their desktop when their work is not being saved, since a mount has no window.

use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use strongroom_common::{Failure, FailureKind, Timestamp, text};
use strongroom_engine::Merged;
use strongroom_researcher::front_end::{OpenVault, describe_merge};
use strongroom_researcher::warn_of;

use crate::saving::{SHORTAGE_LASTS, Shortage, Unsaved};

/// The mount may be about to end, and systemd then kills what it has started.
const DELIVERY_WAIT: Duration = Duration::from_secs(2);
const DELEGATION_WARNING: Duration = Duration::from_mins(15);

/// Remembers what has been told, so that each trouble is told once.
#[derive(Default)]
pub(crate) struct Notifier {
    pub(crate) has_desktop: bool,
    /// What keeps the mount from saving.
    obstacle: Option<FailureKind>,
    is_outage_awaited: bool,
    /// When the refusal was that was told last.
    shortage: Option<Timestamp>,
    has_warned_of_expiry: bool,
}

impl Notifier {
    /// Tells what has changed since the last call. `awaited` is the outage that a program is waiting out.
    pub(crate) fn observe(&mut self, opened: &OpenVault, awaited: Option<Failure>) {
        let vault = opened.name();
        match opened.vault().local_journal_condition().and(opened.vault().condition()) {
            // Taking in another mount's work mostly takes a moment, and its end is told.
            Err(_) if opened.vault().is_merging() => {}
            Err(failure) => self.cannot_save(opened, &failure),
            Ok(()) if self.obstacle.take().is_some() => {
                self.show(
                    &format!("Your work in {vault} is saved"),
                    "Strongroom has caught up.",
                    Urgency::Normal,
                );
            }
            Ok(()) => {}
        }
        let was_awaited = std::mem::replace(&mut self.is_outage_awaited, awaited.is_some());
        if let Some(outage) = awaited.filter(|_| !was_awaited && Unsaved::of(opened).is_none()) {
            let body = format!("It goes on when the service is back. Leave it open. Cause: {outage}");
            self.show(&format!("A program is waiting for {vault}"), &body, Urgency::Normal);
        }
        if let Some(Shortage { time, cause }) = Shortage::of(opened)
            && self.shortage.is_none_or(|told| time >= told.plus(SHORTAGE_LASTS))
        {
            self.shortage = Some(time);
            let body = format!("A change was refused, because {cause}. Delete files, or ask for more room.");
            self.show(&format!("No room is left in {vault}"), &body, Urgency::Critical);
        }
    }

    /// Also in the log, which is a job's standard error, since a cluster's node has no desktop.
    pub(crate) fn warn_of_expiry(&mut self, opened: &OpenVault) {
        if let Some(expires) = opened.delegation().map(|delegation| delegation.expires)
            && expires <= Timestamp::now().plus(DELEGATION_WARNING)
            && !std::mem::replace(&mut self.has_warned_of_expiry, true)
        {
            let warning = format!("the delegation runs out at {expires}, and {} then closes", opened.name());
            self.show(
                &format!("{} closes soon", opened.name()),
                &format!("Cause: {warning}"),
                Urgency::Critical,
            );
            warn_of(Err(FailureKind::Denied.because(warning)));
        }
    }

    pub(crate) fn cannot_save(&mut self, opened: &OpenVault, failure: &Failure) {
        if self.obstacle != Some(failure.kind())
            && let Some(unsaved) = Unsaved::of(opened)
        {
            self.obstacle = Some(failure.kind());
            let body = match opened.vault().keep_locally() {
                Ok(()) => format!(
                    "This computer keeps {unsaved}, encrypted, until they can be saved. Cause: {failure}"
                ),
                Err(_) => {
                    format!("Leave this computer on and stay logged in. It holds {unsaved}. Cause: {failure}")
                }
            };
            self.show(&format!("Your work in {} is not saved yet", opened.name()), &body, Urgency::Critical);
        }
    }

    /// Tells how the last attempt to save ended, if the user was waiting for it or has lost something.
    pub(crate) fn finish(&self, opened: &OpenVault, failure: Option<&Failure>) {
        let vault = opened.name();
        match failure.zip(Unsaved::of(opened)) {
            Some((failure, unsaved)) if unsaved.is_kept => {
                let body = format!(
                    "This computer keeps {unsaved}, encrypted. Open the vault here again to save them. Cause: {failure}"
                );
                self.show(&format!("Some work in {vault} is not saved yet"), &body, Urgency::Critical);
            }
            Some((failure, unsaved)) => {
                let body = format!("The mount ended while it held {unsaved}. Cause: {failure}");
                self.show(&format!("Some work in {vault} was not saved"), &body, Urgency::Critical);
            }
            None if failure.is_none() && self.obstacle.is_some() => {
                self.show(&format!("Your work in {vault} is saved"), "The vault is closed.", Urgency::Normal);
            }
            None => {}
        }
    }

    /// A merge that met no conflict is told only as the end of an obstacle that was told.
    pub(crate) fn tell_of_merge(&mut self, opened: &OpenVault, merged: &Merged) {
        if !merged.conflicts.is_empty() || merged.is_incomplete {
            self.obstacle = None;
            let title = format!("Your work in {} met changes from elsewhere", opened.name());
            self.show(&title, &describe_merge(merged, opened.name()), Urgency::Critical);
        }
    }

    pub(crate) fn tell_of_cut_off(&self, opened: &OpenVault, refusal: &Failure) {
        self.show(&format!("{} was locked", opened.name()), &format!("Cause: {refusal}"), Urgency::Critical);
    }

    /// Does nothing without a desktop. `status` and the mount's log say the same.
    fn show(&self, title: &str, body: &str, urgency: Urgency) {
        if !self.has_desktop {
            return;
        }
        let urgency = match urgency {
            Urgency::Normal => "--urgency=normal",
            Urgency::Critical => "--urgency=critical",
        };
        // notify-send expands a body's backslashes, and the desktop reads it as markup.
        let body = text::inert(body).replace('\\', r"\\").replace('&', "&amp;").replace('<', "&lt;");
        let mut command = Command::new("notify-send");
        command.args(["--app-name=Strongroom", urgency, "--", &text::inert(title), &body]);
        if let Ok(mut sender) =
            command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()
        {
            let (ended, end) = mpsc::channel();
            thread::spawn(move || ended.send(sender.wait()));
            // One that takes longer goes on by itself.
            let _ = end.recv_timeout(DELIVERY_WAIT);
        }
    }
}

#[derive(Clone, Copy)]
enum Urgency {
    Normal,
    /// Stays on the screen until it is dismissed.
    Critical,
}
