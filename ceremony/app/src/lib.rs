//! The ceremony app: `strongroom-ceremony`, as pages, with one step on the screen at a time.

mod enrolment;
mod escrow;
mod handover;
mod issuer;
mod key_place;
mod recovery;
mod site_key;
mod start;
mod vouching;

use std::sync::Arc;

use maud::{Markup, html};
use parking_lot::Mutex;
use strongroom_app::{Done, Face, Request, Shown, Task, Tasks, no_such_page};
use strongroom_ceremony::EscrowUser;
use strongroom_client::{Home, Invited};
use strongroom_common::{FailureKind, Result};
use strongroom_pages::Form;

/// The ceremony app. Only an escrow user's keys stay unlocked; the others are unlocked for one signature.
pub struct CeremonyApp {
    home: Home,
    tasks: Arc<Tasks>,
    /// The invitation that is at hand for an enrolment, if there is one.
    invitation: Option<Invited>,
    escrow_user: Mutex<Option<EscrowUser>>,
}

impl CeremonyApp {
    /// For whoever keeps their keys in the Strongroom folder `home`, which need not exist yet.
    pub fn new(home: Home, tasks: Arc<Tasks>, invitation: Option<Invited>) -> Self {
        Self { home, tasks, invitation, escrow_user: Mutex::default() }
    }

    fn escrow_user(&self) -> Result<EscrowUser> {
        self.escrow_user.lock().clone().ok_or_else(|| FailureKind::LoginRequired.because("the app is locked"))
    }

    fn has_escrow_users(&self) -> bool {
        !EscrowUser::names_in(&self.home).is_empty()
    }
}

impl Face for CeremonyApp {
    fn product(&self) -> &'static str {
        "ceremonies"
    }

    fn sections(&self) -> Vec<(&'static str, &'static str)> {
        let escrow = if self.has_escrow_users() { "./" } else { "enrol" };
        vec![
            ("start", "Start"),
            (escrow, "Escrow"),
            ("site-key", "Site key"),
            ("issuer", "Issuer"),
            ("tokens", "YubiKeys"),
        ]
    }

    fn unlocked_for(&self) -> Option<String> {
        self.escrow_user().ok().map(|user| user.name().to_string())
    }

    /// The first page is that of whoever uses this computer.
    fn detour(&self, page: &str) -> Option<&'static str> {
        match page {
            "" if self.has_escrow_users() => None,
            "" if key_place::SITE.is_known(&self.home) => Some("site-key"),
            "" if key_place::ISSUER.is_known(&self.home) => Some("issuer"),
            "" => Some("start"),
            _ => None,
        }
    }

    fn needs_keys(&self, page: &str) -> bool {
        page.is_empty()
    }

    fn unlock_page(&self, form: &Form) -> Markup {
        let names = EscrowUser::names_in(&self.home);
        form.show("stack", &html! {
            @match &names[..] {
                [only] => p { "This computer is set up for the escrow member " strong { (only) } ". Have your YubiKey or your passphrase at hand." },
                _ => (form.choice("Who are you?", "name", names.iter().map(|name| (name, name)), "")),
            }
            div.buttons { button.primary autofocus { "Unlock" } a href="start" { "Something else" } }
            p { a href="words" { "I am in no group yet, and need my twelve words" } }
        })
    }

    fn unlock(&self, task: &Task) -> Result<()> {
        let user = EscrowUser::open(&self.home, task.sent.optional("name")?.as_ref(), self.tasks.clone())?;
        // Logging in uses the key, so a token's PIN is asked for here.
        escrow::status(&user)?;
        *self.escrow_user.lock() = Some(user);
        Ok(())
    }

    fn lock(&self) {
        self.escrow_user.lock().take();
    }

    fn show(&self, request: &Request) -> Result<Shown> {
        (match request.page.as_str() {
            "" => escrow::show,
            "start" => start::show,
            "tokens" => start::tokens,
            "transcript" => start::transcript_page,
            "enrol" => enrolment::show,
            "words" => enrolment::words_page,
            "site-key" => site_key::show,
            "issuer" => issuer::show,
            _ => return Err(no_such_page()),
        })(self, request)
    }

    fn act(&self, _: &str, task: &Task) -> Result<Done> {
        (match task.origin.page.as_str() {
            "" => escrow::act,
            "tokens" => start::set_up_token,
            "transcript" => start::check_transcript,
            "enrol" => enrolment::enrol,
            "words" => enrolment::show_words,
            "site-key" => site_key::act,
            "issuer" => issuer::act,
            _ => return Err(no_such_page()),
        })(self, task)
    }
}
