//! The keys that a vault's packs and commits are encrypted to.

use std::sync::Arc;

use parking_lot::RwLock;
use secrecy::ExposeSecret;
use strongroom_common::{AccountName, Context, FailureKind, Hash, Result};
use strongroom_keys::{DecryptionKey, Recipient};
use strongroom_vault_format::{MemberKey, SoundKeyring};
use zeroize::Zeroizing;

use crate::codec::small;

/// One key for each epoch, oldest first. There is at least one, and a group gains more while it is open.
pub(crate) struct EpochKeys(RwLock<Vec<Arc<DecryptionKey>>>);

fn parse(text: &[u8]) -> Result<Vec<Arc<DecryptionKey>>> {
    let lines = str::from_utf8(text).unwrap_or_default().lines();
    let keys: Vec<_> =
        lines.map(|line| DecryptionKey::from_age_text(line).map(Arc::new)).collect::<Result<_>>()?;
    if keys.is_empty() { Err(FailureKind::Integrity.because("there are none")) } else { Ok(keys) }
}

fn wrap(keys: &[Arc<DecryptionKey>], to: &Recipient) -> Result<Vec<u8>> {
    // Reserved at once, so that growing leaves no stray copy.
    let mut text = Zeroizing::new(String::with_capacity(128 * keys.len()));
    for key in keys {
        text.push_str(key.to_age_text().expose_secret());
        text.push('\n');
    }
    to.encrypt(text.as_bytes())
}

impl EpochKeys {
    pub(crate) fn generate() -> Self {
        Self(vec![Arc::new(DecryptionKey::generate())].into())
    }

    /// Opens a keyring with its owner's key, or a group's with that of `member`.
    pub(crate) fn unwrap(
        keyring: &SoundKeyring,
        member: Option<&AccountName>,
        key: &DecryptionKey,
    ) -> Result<Self> {
        let unwrap = || {
            let Some((group, membership)) = keyring.group.as_ref().zip(keyring.membership()) else {
                return parse(&key.decrypt(&keyring.epoch_keys)?);
            };
            let own = member.and_then(|member| group.member_keys.get(member));
            let own =
                own.ok_or_else(|| FailureKind::Denied.because("the group's member list does not have you"))?;
            let keys = parse(&parse(&key.decrypt(&own.0)?)?[0].decrypt(&keyring.epoch_keys)?)?;
            // So whoever made this keyring had every earlier key, and gave all members the same.
            match keys.iter().map(|key| key.recipient()).eq(membership.epochs().iter().cloned()) {
                true => Ok(keys),
                false => {
                    Err(FailureKind::Integrity.because("they are not the ones that the member list names"))
                }
            }
        };
        unwrap().map(|keys| Self(keys.into())).context(|| "cannot open the vault's keys")
    }

    pub(crate) fn wrap(&self, to: &Recipient) -> Result<Vec<u8>> {
        wrap(&self.0.read(), to)
    }

    pub(crate) fn wrap_newest(&self, member: &Recipient) -> Result<MemberKey> {
        wrap(&[self.newest()], member).map(MemberKey)
    }

    pub(crate) fn replace_with(&self, later: Self) {
        *self.0.write() = later.0.into_inner();
    }

    pub(crate) fn start_epoch(&self) {
        self.0.write().push(Arc::new(DecryptionKey::generate()));
    }

    pub(crate) fn epoch(&self) -> u32 {
        small(self.0.read().len())
    }

    /// What new packs and commits are encrypted to.
    pub(crate) fn current(&self) -> Recipient {
        self.newest().recipient()
    }

    /// The newest alone, to tell what it opens.
    pub(crate) fn only_newest(&self) -> Self {
        Self(vec![self.newest()].into())
    }

    pub(crate) fn of_epoch(&self, epoch: u32) -> Result<Arc<DecryptionKey>> {
        let key = (epoch as usize).checked_sub(1).and_then(|index| self.0.read().get(index).cloned());
        key.ok_or_else(|| FailureKind::Integrity.because(format!("the keyring has no key for epoch {epoch}")))
    }

    /// A secret that all who have these keys agree on, for `purpose` alone.
    pub(crate) fn derive(&self, purpose: &str) -> Hash {
        Hash::from_bytes(blake3::derive_key(
            purpose,
            self.0.read()[0].to_age_text().expose_secret().as_bytes(),
        ))
    }

    pub(crate) fn newest_first(&self) -> impl Iterator<Item = Arc<DecryptionKey>> {
        self.0.read().clone().into_iter().rev()
    }

    fn newest(&self) -> Arc<DecryptionKey> {
        self.0.read().last().expect("there is at least one").clone()
    }
}
