//! An escrow user's folder, keys and session.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use strongroom_api::escrow::{EscrowUserLogin, Status};
use strongroom_api::{Challenge, Listing, ListingQuery, routes};
use strongroom_client::{Home, Profile};
use strongroom_common::{AccountName, Dialogue, FailureKind, Result, Token};
use strongroom_keys::{Identity, Keyholder, LockStrength, PublicIdentity, Signed};
use strongroom_local::versioned::Format;
use strongroom_transport::{Call, Endpoint, Method};

use crate::key_file::KeptKey;

/// In the Strongroom folder, it has a folder for each escrow user, so that they can share a laptop.
const ESCROW_USERS: &str = "escrow";
const KEY: &str = "key";

/// Keys in a file or on a token.
pub(super) type Keys = Box<dyn Keyholder + Send + Sync>;

/// An escrow user, with their keys at hand. Its clones share those, and one session.
///
/// The session stays in memory, so that the next person at the laptop inherits nothing.
#[derive(Clone)]
pub struct EscrowUser(Arc<Shared>);

struct Shared {
    folder: Home,
    profile: Profile,
    keys: Keys,
    dialogue: Arc<dyn Dialogue>,
    endpoint: Endpoint,
    session: Mutex<Option<Token>>,
}

impl EscrowUser {
    /// The names of the escrow users for whom `home` is set up, in order.
    pub fn names_in(home: &Home) -> Vec<String> {
        let entries = home.path().join(ESCROW_USERS).read_dir().into_iter().flatten().flatten();
        let mut names: Vec<_> = entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
        names.sort();
        names
    }

    /// Unlocks the keys, or finds the token, of the escrow user `name`, or of the only one in `home`.
    pub fn open(home: &Home, name: Option<&AccountName>, dialogue: Arc<dyn Dialogue>) -> Result<Self> {
        let folder = find_folder(home, name)?;
        let profile = folder.profile()?;
        let kept = key_in(&folder, &profile.account, dialogue.clone());
        let keys: Keys = match kept.token()? {
            Some(token) => Box::new(token),
            None => Box::new(kept.unlock::<Identity>()?),
        };
        let endpoint = profile.endpoint();
        Ok(Self(Shared { folder, profile, keys, dialogue, endpoint, session: Mutex::default() }.into()))
    }

    /// Changes the passphrase of an escrow user's keys, and returns the file that they are in.
    pub fn change_passphrase(
        home: &Home,
        name: Option<&AccountName>,
        strength: LockStrength,
        dialogue: Arc<dyn Dialogue>,
    ) -> Result<PathBuf> {
        let folder = find_folder(home, name)?;
        let kept = key_in(&folder, &folder.profile()?.account, dialogue);
        kept.change_passphrase::<Identity>(strength).map(|()| kept.file)
    }

    /// Their name.
    pub fn name(&self) -> &AccountName {
        &self.0.profile.account
    }

    /// Whether their keys are on a token, and not in a file.
    pub fn is_on_token(&self) -> bool {
        let Shared { folder, profile, dialogue, .. } = &*self.0;
        crate::TokenKeys::load(&key_in(folder, &profile.account, dialogue.clone()).file).is_ok()
    }

    /// Who held the site key when this computer last heard of it.
    pub fn site_key_holder(&self) -> &AccountName {
        &self.0.profile.site.certificate().holder
    }

    /// Their public keys, whose words a colleague checks.
    pub fn identity(&self) -> PublicIdentity {
        self.0.keys.public_identity()
    }

    /// Where the escrow groups and every ceremony stand.
    pub fn status(&self) -> Result<Status> {
        self.get(routes::ESCROW_STATUS)
    }

    /// Lists who is escrowed.
    pub fn list_escrows(&self, query: &ListingQuery) -> Result<Listing> {
        self.post(routes::ESCROWS, query)
    }

    pub(crate) fn profile(&self) -> &Profile {
        &self.0.profile
    }

    pub(super) fn folder(&self) -> &Home {
        &self.0.folder
    }

    pub(super) fn keys(&self) -> &dyn Keyholder {
        &*self.0.keys
    }

    pub(super) fn dialogue(&self) -> &dyn Dialogue {
        &*self.0.dialogue
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.call(|| self.0.endpoint.call(Method::GET, path))
    }

    pub(super) fn post<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T> {
        self.call(|| self.0.endpoint.call(Method::POST, path).json(body))
    }

    fn call<'a, T: DeserializeOwned>(&self, call: impl Fn() -> Call<'a>) -> Result<T> {
        let attempt = || {
            let mut session = self.0.session.lock();
            let token = session.take().map_or_else(|| self.log_in(), Ok)?;
            let answer = call().bearer(&token).receive_json();
            *session = Some(token).filter(|_| !has_lapsed(&answer));
            answer
        };
        // A session ends during long work, and a challenge while someone looks for their PIN.
        Some(attempt()).filter(|answer| !has_lapsed(answer)).unwrap_or_else(attempt)
    }

    fn log_in(&self) -> Result<Token> {
        let endpoint = &self.0.endpoint;
        let Challenge { challenge } = endpoint.call(Method::POST, routes::CHALLENGES).receive_json()?;
        let login = EscrowUserLogin { name: self.name().clone(), challenge };
        let login = Signed::sign(&login, self.profile().site.id(), self.keys())?;
        endpoint.call(Method::POST, routes::OFFICER_SESSION).json(&login).receive_json()
    }
}

pub(super) fn folder_of(home: &Home, name: &str) -> Home {
    home.within(ESCROW_USERS).within(name)
}

pub(super) fn key_in(folder: &Home, name: &AccountName, dialogue: Arc<dyn Dialogue>) -> KeptKey {
    KeptKey { file: folder.path().join(KEY), whose: name.to_string(), dialogue }
}

fn find_folder(home: &Home, name: Option<&AccountName>) -> Result<Home> {
    let mut names = EscrowUser::names_in(home);
    names.retain(|found| name.is_none_or(|name| name.as_str() == found));
    match &names[..] {
        [only] => Ok(folder_of(home, only)),
        [] => Err(FailureKind::LoginRequired.because(
            "this computer is not set up for that escrow user; run `strongroom-ceremony escrow init`",
        )),
        _ => Err(FailureKind::Usage.because(format!("say who you are with --as: {}", names.join(", ")))),
    }
}

fn has_lapsed<T>(answer: &Result<T>) -> bool {
    answer.as_ref().is_err_and(|failure| failure.kind() == FailureKind::LoginRequired)
}
