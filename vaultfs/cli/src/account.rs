//! Commands about the user's account and identity.

use std::path::PathBuf;
use std::sync::Arc;

use strongroom_api::{Registration, Standing, routes};
use strongroom_audit_protocol::{Action, Event};
use strongroom_client::{Client, Credentials, Home, Joining, Method};
use strongroom_common::files::{self, Readers};
use strongroom_common::passphrase::PassphraseSource;
use strongroom_common::process::{note, say};
use strongroom_common::versioned::Format;
use strongroom_common::{AccountName, Context, FailureKind, Result, Timestamp};
use strongroom_keys::{Identity, KeyFile, Keyholder, LockStrength, PublicIdentity};
use strongroom_token::HardwareToken;

use crate::mount;
use crate::report::{Reporter, Spool};

pub(crate) const PUBLIC_KEYS: &str = "public.json";
const PASSPHRASE_CHANGED: Action = Action::named("client.passphrase");

#[derive(clap::Args)]
pub(crate) struct Register {
    /// The account name that you want
    name: AccountName,
    #[command(flatten)]
    joining: Joining,
    #[command(flatten)]
    strength: LockStrength,
}

impl Register {
    /// An identity that is in the home folder already is used, never replaced.
    pub(crate) fn run(self, home: &Home, passphrase: &PassphraseSource) -> Result<()> {
        let offered = self.joining.profile(self.name.clone())?;
        let earlier = home.registered_profile()?;
        if let Some(other) =
            earlier.as_ref().filter(|old| old.account != self.name || old.site.id() != offered.site.id())
        {
            return Err(FailureKind::Conflict.because(format!(
                "{} belongs to {} at \"{}\"; for another account, set STRONGROOM_HOME to another folder",
                home.path().display(),
                other.account,
                other.site.certificate().name
            )));
        }
        let profile = match earlier {
            Some(earlier) => earlier.updated_by(offered)?,
            None => offered,
        };
        note(format_args!(
            "Joining \"{}\", whose issuer is {}.",
            profile.site.certificate().name,
            profile.site.issuer()
        ));
        let identity = match home.identity_file().try_exists()? {
            true => home.unlock(passphrase, &self.name)?,
            false => {
                let identity = Identity::generate();
                let locked = identity.lock(passphrase.fresh(self.name.as_str())?, self.strength)?;
                files::create_private_folder(home.path())?;
                files::create(&home.identity_file(), &locked, Readers::Owner)?;
                identity
            }
        };
        let request = Registration { account: self.name.clone(), identity: identity.public() };
        request.identity.replace(&home.path().join(PUBLIC_KEYS))?;
        let client = Client::without_home(profile, Arc::new(identity));
        let account: Standing =
            client.anonymous(Method::POST, routes::ACCOUNTS).json(&client.sign(&request)?).receive_json()?;
        home.save_profile(client.profile())?;

        say(format_args!(
            "Registered {} at \"{}\". Its state is {}.",
            account.name,
            client.profile().site.certificate().name,
            account.state
        ))?;
        say(format_args!(
            "An administrator activates a new account, after checking its fingerprint with you: {}",
            request.identity.fingerprint()
        ))?;
        say(format_args!(
            "Back up {}. Unless it is escrowed, nobody can open your vault without it and its passphrase.",
            home.identity_file().display()
        ))
    }
}

pub(crate) fn log_in(home: Home, credentials: Credentials) -> Result<()> {
    let client = Client::at_home(home, credentials)?;
    let expires = client.log_in_afresh()?.expires;
    say(format_args!("Logged in as {} until {expires}.", client.profile().account))
}

pub(crate) fn log_out(home: Home, credentials: Credentials) -> Result<()> {
    Client::at_home(home, credentials)?.log_out()?;
    say("Logged out.")
}

#[derive(clap::Args)]
pub(crate) struct ChangePassphrase {
    /// Lock the identity to this YubiKey, in place of a passphrase
    #[arg(long, value_name = "SERIAL", conflicts_with = "work_factor")]
    token: Option<u32>,
    /// Read the new passphrase, or that YubiKey's PIN, from the first line of FILE instead of asking
    #[arg(long, value_name = "FILE")]
    new_passphrase_file: Option<PathBuf>,
    #[command(flatten)]
    strength: LockStrength,
}

impl ChangePassphrase {
    pub(crate) fn run(self, home: &Home, passphrase: &PassphraseSource) -> Result<()> {
        let profile = home.profile()?;
        let identity = Arc::new(home.unlock(passphrase, &profile.account)?);
        let new = PassphraseSource::new(self.new_passphrase_file);
        if let Some(serial) = self.token {
            lock_to_token(home, &identity, serial, &new)?;
        } else {
            let locked = identity.lock(new.fresh(profile.account.as_str())?, self.strength)?;
            files::replace(&home.identity_file(), &locked, Readers::Owner)?;
            say("Changed the passphrase. Copies of the identity made before still open with the old one.")?;
        }

        // A passphrase that has leaked must be changeable whatever state the services are in.
        let client = Client::without_home(profile, identity);
        let record = || {
            let grant = home.session().map_or_else(|| client.session(), Ok)?.grant;
            let reporter = Reporter::start(home, &client, grant, None)?;
            reporter.record_durably(Event::now(PASSPHRASE_CHANGED)).and(reporter.finish())
        };
        if let Err(failure) = record().and(client.log_out()) {
            note(format_args!("The change could not be recorded: {failure}"));
        }
        Ok(())
    }
}

fn lock_to_token(home: &Home, identity: &Identity, serial: u32, pin: &PassphraseSource) -> Result<()> {
    let token = HardwareToken::open(serial, pin)?;
    note(format_args!(
        "If YubiKey {serial} is lost, broken or reset, so are your identity and your vaults, unless the identity \
         is in escrow or you keep a copy of it under a passphrase."
    ));
    let locked = identity.lock_to_token(&token.public_identity().recipient, serial)?;
    // The old file goes only once the token has opened the new one.
    token.decrypt(&locked).context(|| "the identity was left as it was")?;
    files::replace(&home.identity_file(), &locked, Readers::Owner)?;
    say(format_args!(
        "Locked your identity to YubiKey {serial}. Copies made before still open as they did. \
         `strongroom passphrase` goes back to a passphrase."
    ))
}

pub(crate) fn status(home: &Home) -> Result<()> {
    let profile = home.profile()?;
    say(format_args!("Account:     {} at \"{}\"", profile.account, profile.site.certificate().name))?;
    if let Some(identity) = files::optional(PublicIdentity::load(&home.path().join(PUBLIC_KEYS)))? {
        say(format_args!("Fingerprint: {}", identity.fingerprint()))?;
        say(format_args!("In words:    {}", identity.words()))?;
    }
    match home.session().filter(|session| session.expires > Timestamp::now()) {
        Some(session) => say(format_args!("Session:     until {}", session.expires))?,
        None => say("Session:     none")?,
    }
    for (folder, condition) in mount::conditions(home)? {
        say(format_args!("Mount:       {}: {condition}", folder.display()))?;
    }
    for writer in mount::writers_with_no_folder(home)? {
        say(format_args!("Writing:     {writer}"))?;
    }
    let mut spool = Spool::of(home)?;
    let waiting = spool.bytes()?;
    spool.refused().iter().try_for_each(|refused| say(format_args!("Audit:       {refused}")))?;
    match waiting {
        0 => say("Audit:       no events are waiting"),
        bytes => say(format_args!(
            "Audit:       {} KiB of events are waiting, of {} allowed",
            bytes.div_ceil(1024),
            profile.audit_backlog_kib
        )),
    }
}
