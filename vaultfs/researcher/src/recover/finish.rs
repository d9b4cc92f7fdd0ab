//! The last step of a recovery: the new identity takes over the account, its vaults and its groups.

use std::sync::Arc;

use strongroom_access::Recorder;
use strongroom_api::escrow::StaleVault;
use strongroom_api::routes;
use strongroom_audit_protocol::{Action, Event};
use strongroom_client::{Call, Client, Home, Method};
use strongroom_common::{AccountName, Context, Failure, FailureKind, Reason, Result, Timestamp};
use strongroom_keys::{DecryptionKey, Identity, KeyFile, PublicIdentity};
use strongroom_local::files::{self, Readers};
use strongroom_local::versioned::Format;
use strongroom_vault_format::Keyring;

use super::keys::{collect, open};
use super::{NEW_IDENTITY, RECEIVING_KEY};
use crate::Researcher;
use crate::history::{self, History};
use crate::report::Reporter;

/// What to tell a user whose vault is older than their home folder has seen it.
pub const AFTER_A_RESTORE: &str =
    "If the operator confirms that a backup was restored, mount it with --accept-rollback.";
const RECOVERED: Action = Action::named("client.recover");

/// A new identity that is unlocked, and has not claimed its account yet.
#[must_use]
pub struct PreparedRecovery {
    researcher: Researcher,
    account: AccountName,
    identity: Arc<Identity>,
    is_resumed: bool,
}

/// An account whose old identity is retired, and whose own vaults are under the new one.
pub struct FinishedRecovery {
    /// Whether one of those vaults is older than this home folder has seen it.
    pub is_rolled_back: bool,
    /// The groups that could not be rejoined, and why. Each is tried again whenever it is opened.
    pub left_out: Vec<(String, Failure)>,
}

impl Researcher {
    /// Unlocks the new identity, once the escrow users are done.
    pub fn prepare_recovery(&self) -> Result<PreparedRecovery> {
        let (new, account) = (self.home.path().join(NEW_IDENTITY), self.home.profile()?.account);
        let is_resumed = !new.try_exists()?;
        let identity = if is_resumed {
            self.home.unlock(&self.dialogue, &account)?
        } else {
            self.check_nothing_is_mounted()?;
            Identity::unlock(&new, &*self.dialogue, &format!("{account}'s new identity"))?
        };
        Ok(PreparedRecovery { researcher: self.clone(), account, identity: Arc::new(identity), is_resumed })
    }

    /// A mount would be cut off, and its last events would come under a retired key, which alarms the auditors.
    fn check_nothing_is_mounted(&self) -> Result<()> {
        let Some(folder) = self.mounts.any_folder(&self.home)? else { return Ok(()) };
        Err(Reason::StillMounted.because(format!(
            "{} is mounted under your old key; once the order is finished, run `strongroom unmount --all` and then this again",
            folder.display()
        )))
    }
}

impl PreparedRecovery {
    /// The account that would be claimed.
    pub fn account(&self) -> &AccountName {
        &self.account
    }

    /// The keys that it would have from then on.
    pub fn identity(&self) -> PublicIdentity {
        self.identity.public()
    }

    /// Whether those are the home folder's identity already, as after an attempt that failed half way.
    pub fn is_resumed(&self) -> bool {
        self.is_resumed
    }

    /// Retires the old identity, and brings the user's vaults and groups under the new one.
    ///
    /// Each part is skipped if it is done, so it can be prepared and approved again after any failure.
    pub fn approve(self) -> Result<FinishedRecovery> {
        let (home, client) = (&self.researcher.home, Arc::new(self.take_over()?));
        let (deliveries, vaults) = collect(home, &client)?;
        let keys = open(&client, &deliveries)?;
        // This is also what moves the audit service's key binding to the new key.
        let reporter = Reporter::start(home, &client, client.session()?.grant, None)?;
        reporter.record(Event::now(RECOVERED).with("vaults", vaults.len()));
        reporter.deliver().and(reporter.finish())?;
        let has_lost_commits = |vault: &StaleVault| {
            let seen = History::of(home, vault.id).and_then(|history| history.last_seen_head());
            seen.is_ok_and(|seen| seen.is_some_and(|seen| seen.sequence > vault.head.sequence))
        };
        let is_rolled_back = vaults.iter().any(has_lost_commits);
        // One vault that fails must not keep the others shut.
        let outcomes: Vec<_> = vaults
            .iter()
            .map(|vault| {
                rekey(home, &client, vault, &keys)
                    .context(|| format!("cannot bring vault {} under your new identity", vault.id))
            })
            .collect();
        let rejoined = crate::group::rejoin_all(home, &client);
        let is_lasting = |outcome: &Result<()>| {
            outcome
                .as_ref()
                .err()
                .is_none_or(|failure| matches!(failure.kind(), FailureKind::Integrity | FailureKind::Invalid))
        };
        let advice = match outcomes.iter().all(is_lasting) {
            true => {
                "Any other vaults open with your new identity. It is not in escrow until this is mended, or a super-admin replaces your escrow."
            }
            false => "Your recovery is not finished. Run this again once the cause is gone.",
        };
        outcomes.into_iter().collect::<Result<()>>().inspect_err(|_| self.researcher.notice(advice))?;
        let left_out = rejoined?;
        if client.call(Method::DELETE, routes::RECOVERED, Call::receive_json)? {
            client.escrow_key(&client.session()?);
        }
        Ok(FinishedRecovery { is_rolled_back, left_out })
    }

    /// Logs in with the receiving key, and makes that the folder's identity.
    fn take_over(&self) -> Result<Client> {
        let Researcher { home, dialogue, .. } = &self.researcher;
        if !self.is_resumed {
            // Again, since the user may have taken any time to approve.
            self.researcher.check_nothing_is_mounted()?;
        }
        let client =
            Client::claim(home, dialogue.clone(), self.identity.clone(), &self.researcher.has_told_news)
                .context(|| "your new identity cannot take over (has the order been finished?)")?;
        self.researcher.forget_keys();
        if self.is_resumed {
            return Ok(client);
        }
        // Read first, so that the old one stays in place if another program has finished meanwhile.
        let new = std::fs::read(home.path().join(NEW_IDENTITY))?;
        // The passphrase of the old one may yet be remembered, and it opens old backups.
        let retired = home.path().join(format!("identity.retired-{}.age", Timestamp::now().micros()));
        files::optional(std::fs::rename(home.identity_file(), retired).map_err(Into::into))?;
        files::replace(&home.identity_file(), &new, Readers::Owner)?;
        client.identity()?.public().replace(&home.public_keys_file())?;
        [RECEIVING_KEY, NEW_IDENTITY].iter().try_for_each(|name| files::remove(&home.path().join(name)))?;
        Ok(client)
    }
}

impl FinishedRecovery {
    /// Fails if a group was left out, unless that is closed to the user, say for a lapsed certification.
    pub fn verdict(&self) -> Result<()> {
        let mut failed: Vec<_> =
            self.left_out.iter().filter(|(_, failure)| failure.kind() != FailureKind::Denied).collect();
        failed.sort_by_key(|(_, failure)| failure.kind() != FailureKind::Integrity);
        let Some(kind) = failed.first().map(|(_, failure)| failure.kind()) else { return Ok(()) };
        let names: Vec<_> = failed.iter().map(|(name, _)| name.as_str()).collect();
        let advice = match kind {
            FailureKind::Integrity => format!("{AFTER_A_RESTORE} A group's owner does so first"),
            _ => "Run this again once the cause is gone".to_owned(),
        };
        Err(kind.because(format!("your new identity has not been given back {}. {advice}", names.join(", "))))
    }
}

fn rekey(
    home: &Home,
    client: &Client,
    vault: &StaleVault,
    keys: &[(PublicIdentity, DecryptionKey)],
) -> Result<()> {
    let (profile, identity) = (client.profile(), client.identity()?);
    let old = Keyring::verify(&vault.keyring, profile.site.id(), vault.id)?;
    let recovered = keys.iter().find(|(public, _)| *public == old.identity && old.owner == profile.account);
    let (_, key) = recovered.ok_or_else(|| {
        FailureKind::Integrity.because("its keyring is not under any key that has been recovered to you")
    })?;
    history::check_possible(vault.head)?;
    // Remembered, so that a service which names a later commit than it has gains nothing.
    History::of(home, vault.id)?.remember(vault.head)?;
    let keyring =
        strongroom_engine::keyring_after_recovery(profile.site.id(), &old, vault.head, key, identity)?;
    client.call(Method::PUT, routes::RECOVERED, |call| call.json(&keyring).send())
}
