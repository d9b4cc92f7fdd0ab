//! What an app gives the server: its pages, its actions and its keys.

use maud::Markup;
use strongroom_common::{Failure, FailureKind, Result};
use strongroom_pages::{Fields, Form, Refused};

use crate::{Done, Download, Task};

/// An audience's library, as pages. Pages are named without a slash, and link to each other by those names.
pub trait Face: Send + Sync + 'static {
    /// What follows "Strongroom" in its name.
    fn product(&self) -> &'static str;

    /// The menu: each entry's page and name. It must not wait for a service.
    fn sections(&self) -> Vec<(&'static str, &'static str)>;

    /// Whose keys are unlocked, if anyone's are. It must not wait for a service.
    fn unlocked_for(&self) -> Option<String>;

    /// The page to go to instead of this one, such as the first run's.
    fn detour(&self, _page: &str) -> Option<&'static str> {
        None
    }

    /// Whether this page and its forms need the keys.
    fn needs_keys(&self, page: &str) -> bool;

    /// The form that unlocks the keys. A field called `passphrase` answers the first prompt for one.
    fn unlock_page(&self, form: &Form) -> Markup;

    /// Unlocks the keys.
    fn unlock(&self, task: &Task) -> Result<()>;

    /// Closes whatever is open, and forgets the keys.
    fn lock(&self);

    /// Is called every second. Returns whether the app must lock now.
    fn tick(&self) -> bool {
        false
    }

    /// Makes a page.
    fn show(&self, request: &Request) -> Result<Shown>;

    /// Does what the form called `form` asks for.
    fn act(&self, form: &str, task: &Task) -> Result<Done>;

    /// Takes bytes that a page's script has sent, and answers in JSON.
    fn receive(&self, _request: &Request, _bytes: &[u8]) -> Result<serde_json::Value> {
        Err(no_such_page())
    }

    /// The app's own script.
    fn script(&self) -> Option<&'static str> {
        None
    }
}

/// The failure for a page or a form that an app does not have.
pub fn no_such_page() -> Failure {
    FailureKind::NotFound.because("there is no such page")
}

/// A request for a page.
#[derive(Clone)]
pub struct Request {
    /// The page's name, which is empty for the first.
    pub page: String,
    /// Its query.
    pub query: Fields,
    /// Both, as a link.
    pub address: String,
    /// The task whose form was refused, with that refusal.
    pub(crate) refused: Option<(String, Refused)>,
}

impl Request {
    /// The field by which a form that was refused passes on its files.
    pub(crate) const EARLIER_TASK: &str = "earlier-task";

    /// The same without `key`, if a script has added that as the last field of its query.
    #[must_use]
    pub fn without(&self, key: &str) -> Self {
        let address =
            self.address.rsplit_once(&format!("&{key}=")).map_or(&*self.address, |(before, _)| before);
        Self { address: address.to_owned(), ..self.clone() }
    }

    /// One of this page's forms. [`Face::act`] is told its `name`.
    pub fn form(&self, name: &str) -> Form<'_> {
        match &self.refused {
            Some((task, refused)) => {
                Form::new(&self.address, name, Some(refused)).with(Self::EARLIER_TASK, task)
            }
            None => Form::new(&self.address, name, None),
        }
    }
}

/// What a page turns out to be.
pub enum Shown {
    /// A page under the menu's entry of that name, with its title and its content.
    Page(&'static str, String, Markup),
    /// Another page.
    Redirect(String),
    /// What the page's script has shown already.
    Unchanged,
    /// A file to save.
    Download(Download),
}

impl Shown {
    /// A page under the menu's entry `section`.
    pub fn page(section: &'static str, title: impl Into<String>, content: Markup) -> Result<Self> {
        Ok(Self::Page(section, title.into(), content))
    }
}
