//! What every page of the app works with.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use strongroom_api::{Listed, Listing};
use strongroom_app::listing::matching;
use strongroom_app::{Tasks, remedy};
use strongroom_client::{Home, Invited};
use strongroom_common::{AccountName, Failure, FailureKind, Result, VaultRef};
use strongroom_mount::{MountLink, Mounts};
use strongroom_pages::widgets::capital;
use strongroom_researcher::Researcher;

use crate::open_vaults::OpenVaults;
use crate::portals::Portals;

/// What the app needs to know of the user's session on this computer.
pub struct Desktop {
    /// `strongroom` itself, which serves each mount.
    pub program: PathBuf,
    /// The user's home folder, under which vaults are mounted.
    pub user_home: PathBuf,
    /// `$XDG_RUNTIME_DIR`.
    pub runtime_folder: Option<PathBuf>,
    /// `$PATH`.
    pub search_path: Option<OsString>,
    /// The invitation that is at hand for a first run, if there is one.
    pub invitation: Option<Invited>,
}

/// The researchers' app.
pub struct ResearcherApp {
    pub(crate) researcher: Researcher,
    pub(crate) tasks: Arc<Tasks>,
    pub(crate) desktop: Desktop,
    pub(crate) vaults: OpenVaults,
    pub(crate) portals: Portals,
    /// Set while the keys are unlocked.
    account: Mutex<Option<AccountName>>,
    awaits_activation: AtomicBool,
    must_lock: Arc<AtomicBool>,
}

impl ResearcherApp {
    /// For the Strongroom folder `home`, which need not exist yet.
    pub fn new(home: Home, tasks: Arc<Tasks>, desktop: Desktop) -> Self {
        let must_lock = Arc::<AtomicBool>::default();
        let ordered = must_lock.clone();
        let mounts = Arc::new(MountLink::new(move |_| ordered.store(true, Ordering::SeqCst)));
        let researcher = Researcher::new(home, tasks.clone(), mounts);
        let vaults = OpenVaults::new(researcher.clone());
        Self {
            researcher,
            tasks,
            desktop,
            vaults,
            portals: Portals::default(),
            account: Mutex::default(),
            awaits_activation: false.into(),
            must_lock,
        }
    }

    pub(crate) fn account(&self) -> Result<AccountName> {
        self.account.lock().clone().ok_or_else(|| FailureKind::LoginRequired.because("the app is locked"))
    }

    pub(crate) fn set_account(&self, account: Option<AccountName>) {
        *self.account.lock() = account;
    }

    pub(crate) fn note_waiting(&self, waits: bool) {
        self.awaits_activation.store(waits, Ordering::SeqCst);
    }

    pub(crate) fn is_known_to_wait(&self) -> bool {
        self.awaits_activation.load(Ordering::SeqCst)
    }

    pub(crate) fn take_order_to_lock(&self) -> bool {
        self.must_lock.swap(false, Ordering::SeqCst)
    }

    pub(crate) fn mounts(&self) -> Mounts<'_> {
        Mounts::of(&self.researcher)
    }

    pub(crate) fn list(&self, listed: Listed, filters: &[&str]) -> Result<Listing> {
        self.researcher.list(listed, &matching(filters))
    }

    pub(crate) fn list_if_offered(&self, listed: Listed, filters: &[&str]) -> Result<Option<Listing>> {
        self.researcher.list_if_offered(listed, &matching(filters))
    }

    /// The rows of a listing whose `column` is the user's name.
    pub(crate) fn list_own(&self, listed: Listed, column: &str) -> Result<Listing> {
        self.list(listed, &[&format!("{column}={}", self.account()?)])
    }

    /// The vault of this name, with its founder's even where that is the user.
    pub(crate) fn vault_named(&self, typed: &str) -> Result<VaultRef> {
        let full = typed.trim().parse::<VaultRef>()?.for_user(&self.account()?);
        Ok(VaultRef { owner: Some(full.owner), name: full.name })
    }

    /// The same vault, as the user calls it.
    pub(crate) fn short(&self, vault: &VaultRef) -> VaultRef {
        let own = self.account().ok();
        VaultRef {
            owner: vault.owner.clone().filter(|owner| Some(owner) != own.as_ref()),
            name: vault.name.clone(),
        }
    }

    pub(crate) fn warn(&self, failure: &Failure) {
        self.tasks.warn(capital(&remedy::plain(failure).to_string()) + ".");
    }
}
