//! An escrow user's folder, keys and session.

use std::cell::RefCell;

use serde::Serialize;
use serde::de::DeserializeOwned;
use strongroom_api::escrow::OfficerLogin;
use strongroom_api::{Challenge, routes};
use strongroom_client::{Home, Profile};
use strongroom_common::passphrase::PassphraseSource;
use strongroom_common::{AccountName, FailureKind, Result, Token};
use strongroom_keys::{Identity, KeyFile, Keyholder, Signed};
use strongroom_transport::{Call, Endpoint, Method};

use crate::keys::token_of;

/// In the Strongroom folder, it has a folder for each escrow user, so that they can share a laptop.
pub(super) const SEATS: &str = "escrow";
pub(super) const KEY: &str = "key";

#[derive(clap::Args)]
pub(crate) struct Who {
    /// Which escrow user you are, if several use this computer
    #[arg(long = "as", value_name = "NAME", global = true, id = "officer")]
    name: Option<AccountName>,
}

fn seats(home: &Home) -> Vec<String> {
    let entries = home.path().join(SEATS).read_dir().into_iter().flatten().flatten();
    let mut names: Vec<_> = entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
    names.sort();
    names
}

impl Who {
    pub(crate) fn is_nobody(&self, home: &Home) -> bool {
        self.name.is_none() && seats(home).is_empty()
    }

    fn seat(&self) -> Result<Home> {
        let home = Home::locate()?;
        let mut seats = seats(&home);
        seats.retain(|seat| self.name.as_ref().is_none_or(|name| name.as_str() == seat));
        match &seats[..] {
            [only] => Ok(home.within(SEATS).within(only)),
            [] => Err(FailureKind::LoginRequired.because(
                "this computer is not set up for that escrow user; run `strongroom-ceremony escrow init`",
            )),
            _ => Err(FailureKind::Usage.because(format!("say who you are with --as: {}", seats.join(", ")))),
        }
    }
}

/// Its session stays in memory, so that the next person at the laptop inherits nothing.
pub(crate) struct Connection {
    pub(super) home: Home,
    pub(crate) profile: Profile,
    pub(super) keys: Box<dyn Keyholder>,
    endpoint: Endpoint,
    session: RefCell<Option<Token>>,
}

pub(super) fn open_keys(
    seat: &Home,
    name: &AccountName,
    passphrase: &PassphraseSource,
) -> Result<Box<dyn Keyholder>> {
    let file = seat.path().join(KEY);
    Ok(match token_of(&file, passphrase)? {
        Some(token) => Box::new(token),
        None => Box::new(Identity::unlock(&file, passphrase, name.as_str())?),
    })
}

impl Connection {
    pub(crate) fn open(who: &Who, passphrase: &PassphraseSource) -> Result<Self> {
        let home = who.seat()?;
        let profile = home.profile()?;
        let (keys, endpoint) = (open_keys(&home, &profile.account, passphrase)?, profile.endpoint());
        Ok(Self { home, profile, keys, endpoint, session: RefCell::default() })
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.call(|| self.endpoint.call(Method::GET, path))
    }

    pub(super) fn post<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T> {
        self.call(|| self.endpoint.call(Method::POST, path).json(body))
    }

    fn call<'a, T: DeserializeOwned>(&self, call: impl Fn() -> Call<'a>) -> Result<T> {
        let attempt = || {
            let token = self.session.take().map_or_else(|| self.log_in(), Ok)?;
            let answer = call().bearer(&token).receive_json();
            self.session.replace(Some(token).filter(|_| !has_lapsed(&answer)));
            answer
        };
        // A session ends within a long sitting, and a challenge while someone looks for their PIN.
        Some(attempt()).filter(|answer| !has_lapsed(answer)).unwrap_or_else(attempt)
    }

    fn log_in(&self) -> Result<Token> {
        let Challenge { challenge } = self.endpoint.call(Method::POST, routes::CHALLENGES).receive_json()?;
        let login = Signed::sign(
            &OfficerLogin { name: self.profile.account.clone(), challenge },
            self.profile.site.id(),
            &*self.keys,
        )?;
        self.endpoint.call(Method::POST, routes::OFFICER_SESSION).json(&login).receive_json()
    }
}

fn has_lapsed<T>(answer: &Result<T>) -> bool {
    answer.as_ref().is_err_and(|failure| failure.kind() == FailureKind::LoginRequired)
}
