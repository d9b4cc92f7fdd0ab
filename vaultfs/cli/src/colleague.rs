//! Other people's keys: pinned at first use, and changed only by the site key's order.

use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;
use strongroom_api::{AccountKeys, routes};
use strongroom_client::{Call, Client, Credentials, Home, Method};
use strongroom_common::files::{self, Readers};
use strongroom_common::process::{note, say, say_json};
use strongroom_common::versioned::Format;
use strongroom_common::{AccountName, Context, FailureKind, Result, Timestamp};
use strongroom_keys::{Order, PublicIdentity, Signed, Site};

use crate::group::refusal_of;
use crate::output::warn_of;
use crate::report::Reporter;

#[derive(Serialize, Deserialize)]
struct Pin {
    identity: PublicIdentity,
    /// The keys that orders have led from, which older rosters name.
    former: Vec<PublicIdentity>,
    pinned: Timestamp,
}

impl Format for Pin {
    const NAME: &'static str = "strongroom-colleague";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Owner;
}

#[derive(Clone)]
pub(crate) struct Colleagues {
    home: Home,
    client: Arc<Client>,
}

/// An account's keys as the main service offers them, with orders whose signatures hold.
pub(crate) struct Offered {
    pub(crate) identity: PublicIdentity,
    pub(crate) orders: Vec<Signed<Order>>,
    pub(crate) site: Site,
}

fn folder(home: &Home) -> PathBuf {
    home.path().join("colleagues")
}

fn file(home: &Home, account: &AccountName) -> PathBuf {
    folder(home).join(format!("{account}.json"))
}

impl Colleagues {
    pub(crate) fn of(home: &Home, client: &Arc<Client>) -> Self {
        Self { home: home.clone(), client: client.clone() }
    }

    pub(crate) fn offered(&self, account: &AccountName) -> Result<Offered> {
        let AccountKeys { identity, orders, site } = self.client.call(
            Method::GET,
            &routes::fill(routes::ACCOUNT_KEYS, &[account]),
            Call::receive_json,
        )?;
        let site = self.home.follow_site(&self.client.profile().site, &site)?;
        orders.iter().try_for_each(|order| site.verify_past_order(order).map(drop))?;
        Ok(Offered { identity, orders, site })
    }

    /// The keys to share with. They are the pinned ones or follow from those; `words`, if given, must be theirs.
    pub(crate) fn present(&self, account: &AccountName, words: Option<&str>) -> Result<Offered> {
        let offered = self.offered(account)?;
        let spelt = |words: &str| {
            words
                .split(|c: char| !c.is_alphabetic())
                .filter(|word| !word.is_empty())
                .map(str::to_lowercase)
                .collect::<Vec<_>>()
        };
        if words.is_some_and(|words| spelt(words) != spelt(&offered.identity.words())) {
            return Err(FailureKind::Integrity.because(format!(
                "the key that the main service offers for {account} has other words: {}",
                offered.identity.words()
            )));
        }
        self.check(account, &offered.identity, true)?;
        match self.pin_of(account)?.is_some_and(|pin| pin.identity == offered.identity) {
            true => Ok(offered),
            false => Err(FailureKind::Integrity
                .because(format!("the main service offers a key of {account}'s that has been retired"))),
        }
    }

    /// Checks that `identity` is, or was, `account`'s. With `pins`, one that is new here is pinned.
    pub(crate) fn check(&self, account: &AccountName, identity: &PublicIdentity, pins: bool) -> Result<()> {
        let Some(mut pin) = self.pin_of(account)? else {
            if pins {
                self.keep(
                    account,
                    &Pin { identity: identity.clone(), former: Vec::new(), pinned: Timestamp::now() },
                )?;
                note(format_args!(
                    "Pinned {account}'s key. Compare these words with their `strongroom status`, in person or by phone:"
                ));
                note(format_args!("  {}", identity.words()));
            }
            return Ok(());
        };
        if pin.identity == *identity || pin.former.contains(identity) {
            return Ok(());
        }
        let orders = self.offered(account)?.orders;
        if identity.succession(account, &pin.identity, &orders).is_some() {
            pin.former.push(identity.clone());
        } else if pin.identity.succession(account, identity, &orders).is_some() && !self.is_own(account) {
            pin.former.push(std::mem::replace(&mut pin.identity, identity.clone()));
            note(format_args!(
                "{account}'s key was recovered by the site key's order. Its words are now: {}",
                identity.words()
            ));
        } else {
            return Err(FailureKind::Integrity.because(format!(
                "{account}'s key has changed, and no recovery order vouches for that: it was \"{}\", and is now \"{}\". \
                 Ask {account} which is theirs; only if the pin is wrong, `strongroom colleague forget {account}` drops it",
                pin.identity.words(), identity.words()
            )));
        }
        self.keep(account, &pin)
    }

    /// Whether it is known here that `account` has had a later key than this.
    pub(crate) fn is_retired(&self, account: &AccountName, identity: &PublicIdentity) -> Result<bool> {
        Ok(self.pin_of(account)?.is_some_and(|pin| pin.former.contains(identity)))
    }

    fn is_own(&self, account: &AccountName) -> bool {
        *account == self.client.profile().account
    }

    /// The user's own present key needs no pin.
    fn pin_of(&self, account: &AccountName) -> Result<Option<Pin>> {
        let stored = files::optional(Pin::load(&file(&self.home, account)))?;
        if !self.is_own(account) {
            return Ok(stored);
        }
        let former = stored.map(|pin| pin.former).unwrap_or_default();
        Ok(Some(Pin { identity: self.client.identity()?.public(), former, pinned: Timestamp::now() }))
    }

    fn keep(&self, account: &AccountName, pin: &Pin) -> Result<()> {
        files::create_private_folder(&folder(&self.home))
            .and_then(|()| pin.replace(&file(&self.home, account)))
    }
}

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the keys that you have pinned
    List {
        /// Print one JSON object a line
        #[arg(long)]
        json: bool,
    },
    /// Pin a colleague's key before you first share with them, or check it
    Pin {
        /// Their account
        name: AccountName,
        /// The words that they read to you from `strongroom status`
        #[arg(long)]
        words: Option<String>,
    },
    /// Drop a pin that proved wrong; the next key that is offered is pinned
    Forget {
        /// Their account
        name: AccountName,
    },
}

impl Command {
    pub(crate) fn run(self, home: &Home, credentials: &Credentials) -> Result<()> {
        match self {
            Self::List { json } => list(home, json),
            Self::Pin { name, words } => {
                let client = Arc::new(Client::at_home(home.clone(), credentials.clone())?);
                let offered = Colleagues::of(home, &client).present(&name, words.as_deref());
                warn_of(refusal_of(&offered).map_or(Ok(()), |event| Reporter::report(home, &client, event)));
                say(format_args!("{name}: {}", offered?.identity.words()))
            }
            Self::Forget { name } => {
                files::optional(
                    std::fs::remove_file(file(home, &name))
                        .context(|| format!("cannot drop the pin of {name}")),
                )?
                .ok_or_else(|| FailureKind::NotFound.because(format!("no key of {name}'s is pinned here")))?;
                say(format_args!("Dropped the pin of {name}."))
            }
        }
    }
}

fn list(home: &Home, json: bool) -> Result<()> {
    let entries =
        files::optional(folder(home).read_dir().map_err(Into::into))?.into_iter().flatten().flatten();
    let mut names: Vec<AccountName> =
        entries.filter_map(|entry| entry.file_name().to_str()?.strip_suffix(".json")?.parse().ok()).collect();
    names.sort();
    names.iter().try_for_each(|name| {
        let Pin { identity, pinned, .. } = Pin::load(&file(home, name))?;
        match json {
            true => say_json(&json!({ "account": name, "words": identity.words(), "pinned": pinned })),
            false => say(format_args!("{name:<20} {}", identity.words())),
        }
    })
}
