//! Brings a vault under its owner's new identity.

use strongroom_common::{Result, SiteId, Timestamp};
use strongroom_keys::{DecryptionKey, Identity, Signed};
use strongroom_vault_format::{FormerKey, Head, Keyring, SoundKeyring};

use crate::epoch_keys::EpochKeys;

/// The keyring that follows `old`, whose key signed the commits up to `last` and counts for no later one.
///
/// It starts an epoch, so that the `recovered` key opens nothing that is written from now on.
pub fn keyring_after_recovery(
    site: SiteId,
    old: &SoundKeyring,
    last: Head,
    recovered: &DecryptionKey,
    owner: &Identity,
) -> Result<Signed<Keyring>> {
    let keys = EpochKeys::unwrap(old, None, recovered)?;
    let (mut keyring, identity) = (Keyring::clone(old), owner.public());
    keys.start_epoch();
    // They get no key, and the lost key that signed them counts for no later commit.
    keyring.delegates.values_mut().for_each(|keys| keys.0.clear());
    keyring.former.push(FormerKey {
        key: keyring.identity.signing_key.clone(),
        last,
        keyring: Some(old.digest()),
    });
    let keyring = Keyring {
        epoch_keys: keys.wrap(&identity.recipient)?,
        identity,
        issued: Timestamp::now(),
        ..keyring
    };
    Signed::sign(&keyring, site, owner)
}
