//! Ends a delegation at the main service, and then takes the key from it.

use strongroom_api::{Intent, RevokedDelegation, routes};
use strongroom_client::{Call, Client, Method};
use strongroom_common::{AccountName, Context, FailureKind, FullVaultName, RandomId, Result};
use strongroom_keys::Signed;
use strongroom_storage::Storage;
use strongroom_vault_format::{Delegation, Keyring};

use crate::found::Found;
use crate::group::GroupManager;
use crate::{Researcher, warn_of};

/// A delegation that the main service now refuses.
pub struct Revoked {
    /// Its vault.
    pub vault: FullVaultName,
    /// The group's owner, unless that is the user. The delegate may have the newest key until they next open it.
    pub awaits: Option<AccountName>,
}

impl Researcher {
    /// Revokes one of the user's delegations, or any in a group that they own. One that has expired loses its key too.
    pub fn revoke_delegation(&self, id: RandomId) -> Result<Revoked> {
        let client = self.client()?;
        let RevokedDelegation { vault, owner, has_key, signed } =
            client.call(Method::DELETE, &routes::fill(routes::DELEGATION, &[&id]), Call::receive_json)?;
        let (site, account) = (client.profile().site.id(), &client.profile().account);
        if let Some(signed) = &signed {
            check_is_of(signed, id, &vault, &client)?;
        }
        if owner != *account {
            return Ok(Revoked { vault, awaits: Some(owner) });
        }
        let start_epoch = || {
            let found = Found::ask(&self.home, client.clone(), &vault.clone().into(), Intent::default())?;
            let (reporter, found) = (found.reporter()?, Found { revoked: Some(id), ..found });
            // The service's word that it is shut out already is not enough.
            let keyring = Keyring::verify(&found.storage.keyring()?, site, found.id)?;
            let started = match found.group {
                _ if !has_key && signed.is_some_and(|signed| keyring.admit(&signed, site).is_err()) => Ok(()),
                Some(_) => GroupManager::of(&found, &reporter).and_then(|manager| manager.renew()),
                None => found.renew(&reporter, false),
            };
            warn_of(reporter.finish());
            started
        };
        start_epoch().context(|| {
            format!("the delegation is revoked, but keeps the key to {vault} until you run this again or open the vault")
        })?;
        Ok(Revoked { vault, awaits: None })
    }
}

/// Or the service could have the epoch started in another vault.
fn check_is_of(
    signed: &Signed<Delegation>,
    id: RandomId,
    vault: &FullVaultName,
    client: &Client,
) -> Result<()> {
    let (terms, site) = (signed.unverified()?, client.profile().site.id());
    if terms.account == client.profile().account {
        signed.verify(site, &client.identity()?.public().signing_key).context(|| {
            "the service refuses the delegation now; if you gave it before a recovery, that has taken its key too"
        })?;
    }
    match (terms.id, terms.vault) == (id, Keyring::vault_id(site, &vault.owner, &vault.name)) {
        true => Ok(()),
        false => Err(FailureKind::Integrity.because("the main service answers with another delegation")),
    }
}
