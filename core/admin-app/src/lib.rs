//! The administrators' app: `strongroom-admin`, as pages. The main service decides what each sees and may do.

mod accounts;
mod context;
mod escrow;
mod import;
mod inbox;
mod plan;
mod projects;
mod report;
mod site;
mod table;
mod teams;
mod vms;
mod why;
mod wording;

use maud::{Markup, html};
use strongroom_app::{Done, Face, Request, Shown, Task, no_such_page};
use strongroom_common::Result;
use strongroom_pages::Form;
use strongroom_pages::widgets::name;
use strongroom_policy::{Permission, Role};

pub use crate::context::AdminApp;
use crate::table::TablePage;

const TABLES: [&TablePage; 18] = [
    &accounts::ACCOUNTS,
    &accounts::FLAGS,
    &teams::TEAMS,
    &teams::MEMBERS,
    &projects::PROJECTS,
    &projects::MEMBERS,
    &projects::CERTIFICATIONS,
    &projects::VAULTS,
    &vms::VMS,
    &vms::QUOTAS,
    &vms::HOSTS,
    &vms::IMAGES,
    &vms::SIZES,
    &site::LEVELS,
    &site::REQUIREMENTS,
    &site::PROFILES,
    &site::ANNOUNCEMENTS,
    &escrow::ESCROWS,
];

fn table(page: &str) -> Result<&'static TablePage> {
    TABLES.into_iter().find(|table| table.page == page).ok_or_else(no_such_page)
}

impl Face for AdminApp {
    fn product(&self) -> &'static str {
        "admin"
    }

    fn sections(&self) -> Vec<(&'static str, &'static str)> {
        let session = self.session().ok();
        let may_announce = session.as_ref().is_some_and(|own| own.may(Some(Permission::AnnouncementSend)));
        let all = [
            ("./", "To do", Role::User),
            ("accounts", "Accounts", Role::SubAdmin),
            ("teams", "Teams", Role::SubAdmin),
            ("projects", "Projects", Role::User),
            ("vms", "VMs", Role::SubAdmin),
            ("why", "Why not?", Role::User),
            ("announcements", "Site", if may_announce { Role::User } else { Role::Admin }),
            ("escrow", "Escrow", Role::SuperAdmin),
            ("report", "Report", Role::SuperAdmin),
        ];
        let role = session.map(|session| session.role);
        all.into_iter()
            .filter(|(.., least)| role >= Some(*least))
            .map(|(page, label, _)| (page, label))
            .collect()
    }

    fn unlocked_for(&self) -> Option<String> {
        self.session().ok().map(|session| session.admin.account().to_string())
    }

    fn detour(&self, page: &str) -> Option<&'static str> {
        (self.needs_keys(page)
            && self.session().is_err()
            && matches!(self.home.registered_profile(), Ok(None)))
        .then_some("unregistered")
    }

    fn needs_keys(&self, page: &str) -> bool {
        !["unregistered", "first-order"].contains(&page)
    }

    fn unlock_page(&self, form: &Form) -> Markup {
        let is_typed = !self.tasks.has_passphrase_file() && !self.home.is_locked_to_token();
        html! {
            @if let Ok(profile) = self.home.profile() { p { (profile.account) " at " (name(&profile.site.certificate().name)) } }
            (form.show("stack", &html! {
                @if is_typed { (form.secret("Passphrase", "passphrase", "current-password").first()) }
                button.primary autofocus[!is_typed] { "Unlock" }
            }))
            p.quiet { a href="first-order" { "I am to be a new site's first super-admin" } }
        }
    }

    fn unlock(&self, _: &Task) -> Result<()> {
        self.log_in()
    }

    fn lock(&self) {
        self.forget_keys();
    }

    fn tick(&self) -> bool {
        // Locking all vaults ends that session, and should leave no key in any app.
        self.session().is_ok() && self.home.session().is_none()
    }

    fn show(&self, request: &Request) -> Result<Shown> {
        match request.page.as_str() {
            "unregistered" => {
                let content = html! { section.card.step {
                    h1 { "This computer has no account yet" }
                    p { "An administrator uses the same account as for their own vaults. Open the app called Strongroom, join your site there, and then come back." }
                    div.buttons { a.button.primary href="./" { "I have done that" } }
                } };
                Shown::page("", "No account yet", content)
            }
            "first-order" => escrow::first_order_page(self, request),
            page => {
                let session = self.session()?;
                let shown = match page {
                    "" => inbox::show(self, request),
                    "account" => accounts::show(&session, request),
                    "import" => import::show(request),
                    "why" => why::show(&session, request),
                    "settings" => site::settings(&session, request),
                    "escrow" => escrow::show(self, request),
                    "report" => report::show(&session, request),
                    _ => table(page)?.show(&session, request),
                };
                shown.map_err(|failure| wording::refusal(&failure))
            }
        }
    }

    fn act(&self, form: &str, task: &Task) -> Result<Done> {
        if task.origin.page == "first-order" {
            return escrow::execute_first_order(self, task);
        }
        let session = self.session()?;
        match (task.origin.page.as_str(), form) {
            ("import", _) => import::run(&session, task),
            ("settings", _) => site::change_settings(&session, task),
            ("escrow", _) => escrow::act(self, task),
            ("account", _) => accounts::ACCOUNTS.act(&session, task),
            (page, _) => table(page)?.act(&session, task),
        }
    }
}
