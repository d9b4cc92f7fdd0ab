//! The lost keys that the site key's orders have delivered to this account.

use std::sync::Arc;

use strongroom_api::escrow::{Delivered, Recovered, StaleVault};
use strongroom_api::routes;
use strongroom_client::{Call, Client, Home, Method};
use strongroom_common::{AccountName, FailureKind, Result};
use strongroom_escrow::Delivery;
use strongroom_keys::{Algorithm, DecryptionKey, Identity, PublicIdentity, PublicKey, Recovery, SigningKey};
use strongroom_vault_format::Membership;

use crate::account::PUBLIC_KEYS;

/// The account's lost keys. The newest delivery must open, and an older one that does not is passed over.
pub(super) fn open(client: &Client, deliveries: &Deliveries) -> Result<Vec<(PublicIdentity, DecryptionKey)>> {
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

/// The private half of an identity that the user has lost, and that has been recovered to them.
pub(crate) fn lost_key(home: &Home, client: &Client, lost: &PublicIdentity) -> Result<DecryptionKey> {
    let found = open(client, &collect(home, client)?.0)?.into_iter().find(|(public, _)| public == lost);
    found.map(|(_, key)| key).ok_or_else(|| {
        FailureKind::Denied.because(
            "the group knows you by a key that has not been recovered to you; its owner can add you again",
        )
    })
}

/// The keys that open a group. After a rollback its member list can be back at a lost key, which then serves for reading.
pub(crate) fn keys_in(
    member_list: Option<Membership>,
    home: &Home,
    client: &Client,
) -> Result<Arc<Identity>> {
    let own = client.identity()?;
    match member_list.as_ref().and_then(|member_list| member_list.members().get(&client.profile().account)) {
        Some(member) if member.identity != own.public() => {
            lost_key(home, client, &member.identity).map(for_reading)
        }
        _ => Ok(own.clone()),
    }
}

/// An identity that opens what `decryption` does, and whose signature counts nowhere.
fn for_reading(decryption: DecryptionKey) -> Arc<Identity> {
    Arc::new(Identity { signing: SigningKey::generate(Algorithm::Ed25519), decryption })
}

type Deliveries = Vec<(Recovery, Delivery)>;

/// The recoveries that the site key ordered for this account, newest first, and its vaults under an old key.
pub(super) fn collect(home: &Home, client: &Client) -> Result<(Deliveries, Vec<StaleVault>)> {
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
    Ok((recovery.identity.signing_key, for_reading(decryption)))
}
