//! Changing what the identity file is locked with.

use std::sync::Arc;

use strongroom_audit_protocol::{Action, Event};
use strongroom_client::Client;
use strongroom_common::{AccountName, Context, Dialogue, Result};
use strongroom_keys::{Identity, KeyFile, Keyholder, LockStrength};
use strongroom_local::files::{self, Readers};
use strongroom_token::HardwareToken;

use crate::Researcher;
use crate::report::Reporter;

const PASSPHRASE_CHANGED: Action = Action::named("client.passphrase");

impl Researcher {
    /// Asks for the present passphrase or PIN, and locks the identity with the passphrase that `new` gives.
    ///
    /// `when_changed` is called before the change is recorded, which can take long if a service is away.
    pub fn change_passphrase(
        &self,
        new: &dyn Dialogue,
        strength: LockStrength,
        when_changed: impl FnOnce(),
    ) -> Result<()> {
        self.lock_again(when_changed, |identity, account| {
            identity.lock(new.new_passphrase(account.as_str())?, strength)
        })
    }

    /// Asks for the present passphrase or PIN, and locks the identity to a YubiKey, whose PIN `pin` gives.
    ///
    /// `when_changed` is called before the change is recorded, which can take long if a service is away.
    pub fn lock_to_token(
        &self,
        serial: u32,
        pin: Arc<dyn Dialogue>,
        when_changed: impl FnOnce(),
    ) -> Result<()> {
        self.lock_again(when_changed, |identity, _| {
            let token = HardwareToken::open(serial, pin)?;
            self.notice(format_args!(
                "If YubiKey {serial} is lost, broken or reset, so are your identity and your vaults, unless the identity \
                 is in escrow or you keep a copy of it under a passphrase."
            ));
            let locked = identity.lock_to_token(&token.public_identity().recipient, serial)?;
            // The old file goes only once the token has opened the new one.
            token.decrypt(&locked).context(|| "the identity was left as it was")?;
            Ok(locked)
        })
    }

    /// The identity under a passphrase, for the user to keep elsewhere. If a YubiKey locks it, a passphrase is chosen for this.
    pub fn identity_backup(&self, strength: LockStrength) -> Result<Vec<u8>> {
        let Self { home, dialogue, .. } = self;
        if !home.is_locked_to_token() {
            return files::read(&home.identity_file(), 16 << 10);
        }
        home.unlock(dialogue, &home.profile()?.account)?
            .lock(dialogue.new_passphrase("the backup")?, strength)
    }

    fn lock_again(
        &self,
        when_changed: impl FnOnce(),
        lock: impl FnOnce(&Identity, &AccountName) -> Result<Vec<u8>>,
    ) -> Result<()> {
        let Self { home, dialogue, .. } = self;
        let profile = home.profile()?;
        let identity = Arc::new(home.unlock(dialogue, &profile.account)?);
        files::replace(&home.identity_file(), &lock(&identity, &profile.account)?, Readers::Owner)?;
        when_changed();

        // A passphrase that has leaked must be changeable whatever state the services are in.
        let client = Client::without_home(profile, identity, dialogue.clone());
        let record = || {
            let grant = home.session().map_or_else(|| client.session(), Ok)?.grant;
            let reporter = Reporter::start(home, &client, grant, None)?;
            reporter.record_durably(Event::now(PASSPHRASE_CHANGED)).and(reporter.finish())
        };
        if let Err(failure) = record().and(client.log_out()) {
            self.notice(format_args!("The change could not be recorded: {failure}"));
        }
        Ok(())
    }
}
