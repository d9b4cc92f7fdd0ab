//! Ends a delegation at the main service, and then takes the key from it.

use strongroom_api::{Intent, RevokedDelegation, routes};
use strongroom_client::{Call, Method};
use strongroom_common::{AccountName, Context, FullVaultName, RandomId, Result};

use crate::found::Found;
use crate::group::GroupManager;
use crate::{Researcher, warn_of};

/// A delegation that the main service now refuses.
pub struct Revoked {
    /// Its vault.
    pub vault: FullVaultName,
    /// The group's owner, if the delegate keeps the newest key until they next open it.
    pub awaits: Option<AccountName>,
}

impl Researcher {
    /// Revokes one of the user's delegations, or any in a group that they own. One that has expired loses its key too.
    pub fn revoke_delegation(&self, id: RandomId) -> Result<Revoked> {
        let client = self.client()?;
        let RevokedDelegation { vault, owner, has_key } =
            client.call(Method::DELETE, &routes::fill(routes::DELEGATION, &[&id]), Call::receive_json)?;
        if !has_key || owner != client.profile().account {
            return Ok(Revoked { vault, awaits: has_key.then_some(owner) });
        }
        let start_epoch = || {
            let found = Found::ask(&self.home, client.clone(), &vault.clone().into(), Intent::default())?;
            let (reporter, found) = (found.reporter()?, Found { revoked: Some(id), ..found });
            let started = match found.group {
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
