//! The researchers' app: `strongroom-researcher` and `strongroom-mount`, as pages.

mod account;
mod checkup;
mod context;
mod damage;
mod declassify;
mod delegations;
mod files;
mod first_run;
mod folders;
mod groups;
mod home;
mod open_vaults;
mod portals;
mod recovery;
mod shares;
mod vault;
mod vms;

use maud::{Markup, html};
use strongroom_app::{Done, Face, Request, Shown, Task, no_such_page};
use strongroom_common::{Reason, Result};
use strongroom_pages::Form;
use strongroom_pages::widgets::name;

pub use crate::context::{Desktop, ResearcherApp};

/// The pages for someone who cannot log in yet, or any more.
const WITHOUT_KEYS: [&str; 7] =
    ["welcome", "join", "add-computer", "waiting", "recover", "recovery", "checkup"];

impl Face for ResearcherApp {
    fn product(&self) -> &'static str {
        ""
    }

    fn sections(&self) -> Vec<(&'static str, &'static str)> {
        match self.unlocked_for() {
            Some(_) => vec![
                ("./", "Home"),
                ("vms", "VMs"),
                ("shares", "Shared copies"),
                ("account", "Account"),
                ("checkup", "Check-up"),
            ],
            None => vec![("./", "Start"), ("checkup", "Check-up")],
        }
    }

    fn unlocked_for(&self) -> Option<String> {
        self.account().ok().map(|account| account.to_string())
    }

    fn detour(&self, page: &str) -> Option<&'static str> {
        let home = self.researcher.home();
        match page {
            _ if !self.needs_keys(page) || self.unlocked_for().is_some() => None,
            _ if self.researcher.recovery_under_way().is_some() && !home.identity_file().exists() => {
                Some("recovery")
            }
            _ if matches!(home.registered_profile(), Ok(None)) || !home.identity_file().exists() => {
                Some("welcome")
            }
            _ => self.is_known_to_wait().then_some("waiting"),
        }
    }

    fn needs_keys(&self, page: &str) -> bool {
        !WITHOUT_KEYS.contains(&page)
    }

    fn unlock_page(&self, form: &Form) -> Markup {
        let profile = self.researcher.home().profile();
        let is_typed = !self.tasks.has_passphrase_file() && !self.researcher.home().is_locked_to_token();
        html! {
            @if let Ok(profile) = profile { p { (profile.account) " at " (name(&profile.site.certificate().name)) } }
            (form.show("stack", &html! {
                @if is_typed { (form.secret("Passphrase", "passphrase", "current-password").first()) }
                button.primary autofocus[!is_typed] { "Unlock" }
            }))
            p.quiet { "Locking the app does not close vaults that are open as folders." }
            p {
                @if self.researcher.recovery_under_way().is_some() { a href="recovery" { "See how far your recovery has come" } }
                @else { a href="recover" { "I have lost my passphrase or my YubiKey" } }
                " · " a href="checkup" { "Check-up" }
            }
        }
    }

    fn unlock(&self, task: &Task) -> Result<()> {
        let logged_in = self.researcher.log_in().inspect_err(|_| self.researcher.forget_keys());
        self.note_waiting(
            logged_in.as_ref().is_err_and(|failure| failure.reason() == Reason::AccountInactive),
        );
        match logged_in {
            Err(failure) if failure.reason() == Reason::SecondFactorMissing => {
                account::enrol_second_factor(self, task).and_then(|()| self.researcher.log_in())
            }
            other => other,
        }
        .inspect_err(|_| self.researcher.forget_keys())?;
        self.set_account(Some(self.researcher.home().profile()?.account));
        vault::make_home_if_new(self).unwrap_or_else(|failure| self.warn(&failure));
        Ok(())
    }

    fn lock(&self) {
        self.set_account(None);
        self.portals.close_all();
        self.vaults.close_all(|failure| self.warn(failure));
        self.researcher.forget_keys();
    }

    fn tick(&self) -> bool {
        self.vaults.close_unused(|failure| self.warn(failure));
        if self.portals.close_unused() {
            self.tasks.note_activity();
        }
        // Locking all vaults, from anywhere, ends that session.
        self.take_order_to_lock()
            || self.unlocked_for().is_some() && self.researcher.home().session().is_none()
    }

    fn show(&self, request: &Request) -> Result<Shown> {
        (match request.page.as_str() {
            "" => home::show,
            "welcome" => first_run::welcome,
            "join" => first_run::join_page,
            "add-computer" => first_run::add_computer_page,
            "waiting" => first_run::waiting,
            "recover" => recovery::start_page,
            "recovery" => recovery::progress,
            "files" => files::show,
            "download" => files::download,
            "versions" => files::versions::show,
            "vault" => vault::show,
            "vms" => vms::list,
            "vm" => vms::page::show,
            "vm-view" => vms::ways::view,
            "shares" => shares::show,
            "account" => account::show,
            "checkup" => checkup::show,
            _ => return Err(no_such_page()),
        })(self, request)
    }

    fn act(&self, form: &str, task: &Task) -> Result<Done> {
        // The page decides whether the keys are needed, so only its own forms can be sent to it.
        (match (task.origin.page.as_str(), form) {
            ("join", _) => first_run::join,
            ("add-computer", _) => first_run::add_computer,
            ("recover", _) => recovery::start,
            ("recovery", _) => recovery::finish,
            ("" | "vault" | "shares", "open-folder") => folders::open,
            ("" | "vault" | "shares", "lock-vault") => folders::lock,
            ("" | "waiting", "backup") => first_run::make_up_for_backup,
            ("", "lock-all") => folders::lock_all,
            ("", "discard-unsaved") => folders::discard_unsaved,
            ("", "new-vault") => vault::create,
            ("", "new-group") => groups::create,
            ("files", _) => files::act,
            ("versions", _) => files::versions::act,
            ("vault", "add-member" | "change-member" | "leave") => groups::act,
            ("vault", "delegate") => delegations::give,
            ("vault", "revoke") => delegations::revoke,
            ("vault", _) => vault::act,
            ("vms", "new-vm") => vms::create,
            ("vm", "forward" | "close-port") => vms::ways::act,
            ("vms" | "vm", _) => vms::changes::act,
            ("shares", _) => shares::act,
            ("account", _) => account::act,
            _ => return Err(no_such_page()),
        })(self, task)
    }

    fn receive(&self, request: &Request, bytes: &[u8]) -> Result<serde_json::Value> {
        if request.page == "upload" {
            files::upload::receive(self, request, bytes)
        } else {
            Err(no_such_page())
        }
    }

    fn script(&self) -> Option<&'static str> {
        Some(include_str!("../assets/upload.js"))
    }
}
