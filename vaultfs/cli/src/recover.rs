//! `strongroom recover`, and the keys that a lawful access has delivered.

use std::sync::Arc;

use strongroom_api::escrow::{Delivered, Recovered, StaleVault};
use strongroom_api::routes;
use strongroom_audit_protocol::{Action, Event};
use strongroom_client::{Call, Client, Credentials, Home, Joining, Method};
use strongroom_common::files::{self, Readers};
use strongroom_common::process::{note, say};
use strongroom_common::versioned::Format;
use strongroom_common::{AccountName, Context, FailureKind, Result, Timestamp};
use strongroom_escrow::Delivery;
use strongroom_fuse::Recorder;
use strongroom_keys::{
    Algorithm, DecryptionKey, Identity, KeyFile, LockStrength, PublicIdentity, PublicKey, Recovery,
    SigningKey,
};
use strongroom_store::Keyring;

use crate::account::PUBLIC_KEYS;
use crate::history::{self, History};
use crate::report::Reporter;

const NEW_IDENTITY: &str = "identity.new.age";
const RECEIVING_KEY: &str = "receiving-key.json";
const RECOVERED: Action = Action::named("client.recover");

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a new identity for your old key to be recovered to
    Start(Box<Start>),
    /// Once the escrow users are done, take over your account and your vaults with it
    Finish,
}

#[derive(clap::Args)]
pub(crate) struct Start {
    /// Your account, if your whole Strongroom folder is lost too
    name: Option<AccountName>,
    #[command(flatten)]
    joining: Joining,
    #[command(flatten)]
    strength: LockStrength,
}

impl Command {
    pub(crate) fn run(self, home: &Home, credentials: &Credentials) -> Result<()> {
        match self {
            Self::Start(start) => start.run(home, credentials),
            Self::Finish => finish(home, credentials),
        }
    }
}

impl Start {
    /// Run again, it shows the same words. Nothing of the old identity is touched.
    fn run(self, home: &Home, credentials: &Credentials) -> Result<()> {
        let account = match (home.registered_profile()?, self.name) {
            (Some(profile), name) if name.as_ref().is_none_or(|name| *name == profile.account) => {
                profile.account
            }
            (None, Some(name)) => {
                let profile = self.joining.profile(name)?;
                files::create_private_folder(home.path())
                    .and_then(|()| home.save_profile(&profile))
                    .map(|()| profile.account)?
            }
            (Some(profile), ..) => {
                return Err(FailureKind::Conflict.because(format!(
                    "{} is {}'s",
                    home.path().display(),
                    profile.account
                )));
            }
            (None, ..) => {
                return Err(FailureKind::Usage
                    .because("there is no account in this folder; give your name and --invitation"));
            }
        };
        let (file, public, whose) = (
            home.path().join(NEW_IDENTITY),
            home.path().join(RECEIVING_KEY),
            format!("{account}'s new identity"),
        );
        let identity = match file.try_exists()? {
            true => Identity::unlock(&file, &credentials.passphrase, &whose)?,
            false => {
                let identity = Identity::generate();
                files::create(
                    &file,
                    &identity.lock(credentials.passphrase.fresh(&whose)?, self.strength)?,
                    Readers::Owner,
                )?;
                identity
            }
        };
        identity.public().replace(&public)?;
        say("You have a new identity. These words are its fingerprint. They are no secret:")?;
        say(format_args!("  {}", identity.public().words()))?;
        say(format_args!("Next, give {} to a super-admin, who requests the order.", public.display()))?;
        say("The site-key admin and each escrow user must hear the words from you, in person or by phone.")?;
        say("When they are done, run `strongroom recover finish`.")
    }
}

/// Each part is skipped if it is done, so it can be run again after any failure.
fn finish(home: &Home, credentials: &Credentials) -> Result<()> {
    let client = Arc::new(take_over(home, credentials)?);
    let (deliveries, vaults) = collect(home, &client)?;
    let keys = open(&client, &deliveries)?;
    // This is also what moves the audit service's pin to the new key.
    let reporter = Reporter::start(home, &client, client.session()?.grant, None)?;
    reporter.record(Event::now(RECOVERED).with("vaults", vaults.len()));
    reporter.deliver().and(reporter.finish())?;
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
    outcomes.into_iter().collect::<Result<()>>().inspect_err(|_| note(advice))?;
    rejoined?;
    if client.call(Method::DELETE, routes::RECOVERED, Call::receive_json)? {
        client.escrow_key(&client.session()?);
    }
    say(format_args!(
        "Your old identity is retired, and your vaults open with the new one. Back up {}.",
        home.identity_file().display()
    ))?;
    say("Next, mount them as before.")
}

/// Logs in with the receiving key, and makes that the folder's identity.
fn take_over(home: &Home, credentials: &Credentials) -> Result<Client> {
    let (new, account) = (home.path().join(NEW_IDENTITY), home.profile()?.account);
    let claim = |identity| {
        Client::claim(home, credentials, Arc::new(identity))
            .context(|| "your new identity cannot take over (has the order been finished?)")
    };
    if !new.try_exists()? {
        return claim(home.unlock(&credentials.passphrase, &account)?);
    }
    // It would be cut off, and its last events refused, which alarms the auditors.
    if let Some(folder) = crate::mount::any_folder(home)? {
        return Err(FailureKind::Conflict.because(format!(
            "{} is mounted under your old key; once the order is finished, run `strongroom unmount --all` and then this again",
            folder.display()
        )));
    }
    let client =
        claim(Identity::unlock(&new, &credentials.passphrase, &format!("{account}'s new identity"))?)?;
    // The passphrase of the old one may yet be remembered, and it opens old backups.
    let retired = home.path().join(format!("identity.retired-{}.age", Timestamp::now().micros()));
    files::optional(std::fs::rename(home.identity_file(), retired).map_err(Into::into))?;
    files::replace(&home.identity_file(), &std::fs::read(&new)?, Readers::Owner)?;
    client.identity()?.public().replace(&home.path().join(PUBLIC_KEYS))?;
    [RECEIVING_KEY, NEW_IDENTITY].iter().try_for_each(|name| files::remove(&home.path().join(name)))?;
    Ok(client)
}

/// The account's lost keys. The newest delivery must open, and an older one that does not is passed over.
fn open(client: &Client, deliveries: &Deliveries) -> Result<Vec<(PublicIdentity, DecryptionKey)>> {
    let (account, mut keys) = (&client.profile().account, Vec::<(PublicIdentity, DecryptionKey)>::new());
    for (recovery, delivery) in deliveries.iter().filter(|(recovery, _)| recovery.replaces_key_of(account)) {
        // A key that was lost in turn, before every vault had followed it, leads on to the one before.
        let earlier = keys.iter().find(|(public, _)| *public == recovery.receiver);
        match delivery.open(recovery, earlier.map_or(&client.identity()?.decryption, |(_, key)| key)) {
            Ok(key) => keys.push((recovery.identity.clone(), key)),
            Err(failure) if keys.is_empty() => {
                return Err(FailureKind::Integrity.because(format!(
                    "{failure}. Your old key is still in escrow: give your {PUBLIC_KEYS} to a super-admin, for another order with another designated user"
                )));
            }
            Err(_) => {}
        }
    }
    if keys.is_empty() {
        return Err(FailureKind::NotFound
            .because("no key of yours has been recovered; begin with `strongroom recover start`"));
    }
    Ok(keys)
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

/// The private half of an identity that the user has lost, and that has been recovered to them.
pub(crate) fn lost_key(home: &Home, client: &Client, lost: &PublicIdentity) -> Result<DecryptionKey> {
    let found = open(client, &collect(home, client)?.0)?.into_iter().find(|(public, _)| public == lost);
    found.map(|(_, key)| key).ok_or_else(|| {
        FailureKind::Denied.because(
            "the group knows you by a key that has not been recovered to you; its owner can add you again",
        )
    })
}

type Deliveries = Vec<(Recovery, Delivery)>;

/// The recoveries that the site key ordered for this account, newest first, and its vaults under an old key.
fn collect(home: &Home, client: &Client) -> Result<(Deliveries, Vec<StaleVault>)> {
    let Recovered { site, deliveries, vaults } =
        client.call(Method::GET, routes::RECOVERED, Call::receive_json)?;
    let (site, mut checked) = (home.follow_site(&client.profile().site, &site)?, Vec::new());
    for Delivered { order, delivery } in deliveries {
        checked.extend(site.verify_past_order(&order)?.recovery().cloned().zip(Some(delivery.unverified()?)));
    }
    Ok((checked, vaults))
}

/// The key that signs `owner`'s keyrings, and an identity that opens them and can sign nothing of theirs.
pub(crate) fn lawful_keys(
    home: &Home,
    client: &Client,
    owner: &AccountName,
) -> Result<(PublicKey, Arc<Identity>)> {
    let found = collect(home, client)?.0.into_iter().find(|(recovery, _)| recovery.account == *owner);
    let (recovery, delivery) = found
        .ok_or_else(|| FailureKind::Denied.because(format!("no order has delivered {owner}'s key to you")))?;
    let decryption = delivery.open(&recovery, &client.identity()?.decryption)?;
    Ok((
        recovery.identity.signing_key,
        Arc::new(Identity { signing: SigningKey::generate(Algorithm::Ed25519), decryption }),
    ))
}
