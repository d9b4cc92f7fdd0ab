//! What every page of the app works with.

use std::sync::Arc;

use parking_lot::Mutex;
use strongroom_admin::Admin;
use strongroom_api::{Listed, Listing, ListingQuery};
use strongroom_app::Tasks;
use strongroom_app::listing::{matching, rows};
use strongroom_client::Home;
use strongroom_common::{FailureKind, Result};
use strongroom_policy::{Permission, Role};

/// The administrators' app.
pub struct AdminApp {
    pub(crate) home: Home,
    pub(crate) tasks: Arc<Tasks>,
    session: Mutex<Option<Session>>,
}

/// An administrator whose keys are unlocked. Their role and permissions only decide which buttons are offered.
#[derive(Clone)]
pub(crate) struct Session {
    pub(crate) admin: Admin,
    pub(crate) role: Role,
    permissions: Vec<String>,
}

impl AdminApp {
    /// For the account in the Strongroom folder `home`.
    pub fn new(home: Home, tasks: Arc<Tasks>) -> Self {
        Self { home, tasks, session: Mutex::default() }
    }

    pub(crate) fn session(&self) -> Result<Session> {
        self.session.lock().clone().ok_or_else(|| FailureKind::LoginRequired.because("the app is locked"))
    }

    pub(crate) fn log_in(&self) -> Result<()> {
        let admin = Admin::open(self.home.clone(), self.tasks.clone())?;
        // A session that was kept would otherwise let anyone in without the passphrase.
        admin.client().identity()?;
        *self.session.lock() = Some(Session::of(admin)?);
        Ok(())
    }

    /// Learns of a change to the administrator's own role or permissions.
    pub(crate) fn refresh(&self) -> Result<Session> {
        let fresh = Session::of(self.session()?.admin)?;
        self.session.lock().iter_mut().for_each(|session| *session = fresh.clone());
        Ok(fresh)
    }

    pub(crate) fn forget_keys(&self) {
        *self.session.lock() = None;
    }
}

impl Session {
    fn of(admin: Admin) -> Result<Self> {
        let query = ListingQuery {
            about: Some(admin.account().to_string()),
            columns: vec!["role".into(), "permissions".into()],
            ..ListingQuery::default()
        };
        let listed = admin.list(Listed::Accounts, &query)?;
        let own = rows(&listed)
            .next()
            .ok_or_else(|| FailureKind::NotFound.because("your account is not listed"))?;
        let permissions = own.names("permissions").into_iter().map(str::to_owned).collect();
        Ok(Self { role: own.text("role").parse()?, permissions, admin })
    }

    /// With no permission named, it is for super-admins.
    pub(crate) fn may(&self, permission: Option<Permission>) -> bool {
        self.role == Role::SuperAdmin
            || permission.is_some_and(|wanted| self.permissions.iter().any(|held| held == wanted.as_str()))
    }

    pub(crate) fn list(&self, listed: Listed, filters: &[&str]) -> Result<Listing> {
        self.admin.list(listed, &matching(filters))
    }

    pub(crate) fn list_about(&self, listed: Listed, name: &str) -> Result<Listing> {
        self.admin.list(listed, &ListingQuery { about: Some(name.to_owned()), ..ListingQuery::default() })
    }

    /// The names in a listing, each as an option's value and label.
    pub(crate) fn options(&self, listed: Listed) -> Result<Vec<(String, String)>> {
        let listing = self
            .admin
            .list(listed, &ListingQuery { columns: vec!["name".into()], ..ListingQuery::default() })?;
        Ok(rows(&listing).map(|row| (row.text("name").to_owned(), row.text("name").to_owned())).collect())
    }

    /// The same after one that stands for none.
    pub(crate) fn options_or(&self, none: &str, listed: Listed) -> Result<Vec<(String, String)>> {
        Ok([vec![(String::new(), none.to_owned())], self.options(listed)?].concat())
    }
}
