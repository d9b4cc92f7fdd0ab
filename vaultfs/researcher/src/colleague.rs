//! Other people's keys: pinned at first use, and changed only by the site key's order.

use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use strongroom_api::{AccountKeys, routes};
use strongroom_client::{Call, Client, Home, Method};
use strongroom_common::{AccountName, Context, FailureKind, Reason, Result, Timestamp};
use strongroom_keys::{Order, PublicIdentity, Signed, Site};
use strongroom_local::files::{self, Readers};
use strongroom_local::versioned::Format;

use crate::group::refusal_of;
use crate::report::Reporter;
use crate::{Researcher, warn_of};

#[derive(Serialize, Deserialize)]
struct Pin {
    identity: PublicIdentity,
    /// The keys that orders have led from, which older member lists name.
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
            return Err(Reason::WrongWords.because(format!(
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
                self.client.dialogue().notice(&format_args!(
                    "Pinned {account}'s key. Compare these words with their `strongroom status`, in person or by phone:"
                ));
                self.client.dialogue().notice(&format_args!("  {}", identity.words()));
            }
            return Ok(());
        };
        if pin.identity == *identity || pin.former.contains(identity) {
            return Ok(());
        }
        let orders = self.offered(account)?.orders;
        if identity.succession(account, &pin.identity, &orders).is_some() {
            pin.former.push(identity.clone());
        } else if !self.is_own(account) && self.follows(account, &pin, identity, &orders)? {
            pin.former.push(std::mem::replace(&mut pin.identity, identity.clone()));
            self.client.dialogue().notice(&format_args!(
                "{account}'s key was recovered by the site key's order. Its words are now: {}",
                identity.words()
            ));
        } else {
            return Err(Reason::ColleagueKeyChanged.because(format!(
                "{account}'s key has changed, and no recovery order vouches for that: it was \"{}\", and is now \"{}\". \
                 Ask {account} which is theirs; only if the pin is wrong, `strongroom colleague forget {account}` drops it",
                pin.identity.words(), identity.words()
            )));
        }
        self.keep(account, &pin)
    }

    /// Whether `orders` make `identity` the next key after the pinned one. One that was cancelled is refused.
    fn follows(
        &self,
        account: &AccountName,
        pin: &Pin,
        identity: &PublicIdentity,
        orders: &[Signed<Order>],
    ) -> Result<bool> {
        let from = |known: &PublicIdentity| known.succession(account, identity, orders);
        let direct = from(&pin.identity);
        let intake = self.client.profile().intake().as_user(&self.client.session()?.grant);
        let (is_direct, mut is_newest) = (direct.is_some(), false);
        // A restore undoes a recovery, and the next one starts from a former key. So would an old order that is
        // shown again, and only the audit service can tell them apart.
        for order in direct.or_else(|| pin.former.iter().find_map(from)).unwrap_or_default() {
            let record = intake.record_of(order.unverified()?.id)?;
            record.check_not_cancelled()?;
            is_newest = record.binds_key;
        }
        Ok(is_direct || is_newest)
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

/// A colleague whose key this home folder trusts.
pub struct PinnedColleague {
    /// Their account.
    pub account: AccountName,
    /// Their present key.
    pub identity: PublicIdentity,
    /// When their first key was pinned.
    pub pinned: Timestamp,
}

impl Researcher {
    /// The keys that the user has pinned, in the order of their accounts.
    pub fn colleagues(&self) -> Result<Vec<PinnedColleague>> {
        let entries = files::optional(folder(&self.home).read_dir().map_err(Into::into))?
            .into_iter()
            .flatten()
            .flatten();
        let mut accounts: Vec<AccountName> = entries
            .filter_map(|entry| entry.file_name().to_str()?.strip_suffix(".json")?.parse().ok())
            .collect();
        accounts.sort();
        let load = |account| {
            let Pin { identity, pinned, .. } = Pin::load(&file(&self.home, &account))?;
            Ok(PinnedColleague { account, identity, pinned })
        };
        accounts.into_iter().map(load).collect()
    }

    /// Pins a colleague's key, or checks it against its pin, and returns it. `words`, if given, must be the key's.
    pub fn pin_colleague(&self, account: &AccountName, words: Option<&str>) -> Result<PublicIdentity> {
        let client = self.client()?;
        let offered = Colleagues::of(&self.home, &client).present(account, words);
        warn_of(refusal_of(&offered).map_or(Ok(()), |event| Reporter::report(&self.home, &client, event)));
        Ok(offered?.identity)
    }

    /// Fails unless the main service offers keys for this account. Nothing is pinned.
    pub fn check_colleague_exists(&self, account: &AccountName) -> Result<()> {
        Colleagues::of(&self.home, &self.client()?).offered(account).map(drop)
    }

    /// Drops a pin that proved wrong. The next key that is offered is pinned.
    pub fn forget_colleague(&self, account: &AccountName) -> Result<()> {
        let removed = std::fs::remove_file(file(&self.home, account));
        files::optional(removed.context(|| format!("cannot drop the pin of {account}")))?
            .ok_or_else(|| FailureKind::NotFound.because(format!("no key of {account}'s is pinned here")))
    }
}
