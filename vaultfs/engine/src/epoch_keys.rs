//! The keys that a vault's packs and commits are encrypted to.

use std::sync::Arc;

use parking_lot::RwLock;
use secrecy::ExposeSecret;
use strongroom_common::{AccountName, Context, FailureKind, Hash, Reason, Result};
use strongroom_keys::{DecryptionKey, Recipient};
use strongroom_vault_format::{HeldDelegation, MemberKey, SoundKeyring};
use zeroize::Zeroizing;

use crate::OpenOptions;
use crate::codec::small;

/// One key for each epoch, oldest first. There is at least one, and more may come while the vault is open.
pub(crate) struct EpochKeys(RwLock<Vec<Arc<DecryptionKey>>>);

fn parse_any(text: &[u8]) -> Result<Vec<Arc<DecryptionKey>>> {
    let lines = str::from_utf8(text).unwrap_or_default().lines();
    lines.map(|line| DecryptionKey::from_age_text(line).map(Arc::new)).collect()
}

fn parse(text: &[u8]) -> Result<Vec<Arc<DecryptionKey>>> {
    let keys = parse_any(text)?;
    if keys.is_empty() { Err(FailureKind::Integrity.because("there are none")) } else { Ok(keys) }
}

/// So whoever made a group's keyring had every earlier key, and gave everyone the same.
fn check_against(keyring: &SoundKeyring, keys: Vec<Arc<DecryptionKey>>) -> Result<Vec<Arc<DecryptionKey>>> {
    let public = keys.iter().map(|key| key.recipient());
    match keyring.membership().is_none_or(|membership| public.eq(membership.epochs().iter().cloned())) {
        true => Ok(keys),
        false => Err(FailureKind::Integrity.because("they are not the ones that the member list names")),
    }
}

fn of_delegate(
    keyring: &SoundKeyring,
    held: &HeldDelegation,
    key: &DecryptionKey,
) -> Result<Vec<Arc<DecryptionKey>>> {
    let mut keys = parse(&key.decrypt(&held.sealed().epoch_keys)?)?;
    if held.keyring != keyring.digest() {
        let later = keyring.delegates.get(&held.sealed().signed.digest());
        let later =
            later.ok_or_else(|| Reason::DelegationEnded.because("its keyring has dropped the delegation"))?;
        keys.extend(parse_any(&key.decrypt(&later.0)?)?);
    }
    check_against(keyring, keys)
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

    /// Opens a keyring as whoever opens the vault.
    pub(crate) fn open(keyring: &SoundKeyring, options: &OpenOptions) -> Result<Self> {
        let key = &options.identity.decryption;
        let Some(held) = &options.delegation else {
            return Self::unwrap(keyring, options.trust.member(), key);
        };
        of_delegate(keyring, held, key)
            .map(|keys| Self(keys.into()))
            .context(|| "cannot open the vault's keys")
    }

    /// Opens a keyring with its owner's key, or a group's with that of `member`.
    pub(crate) fn unwrap(
        keyring: &SoundKeyring,
        member: Option<&AccountName>,
        key: &DecryptionKey,
    ) -> Result<Self> {
        let unwrap = || {
            let Some(group) = &keyring.group else {
                return parse(&key.decrypt(&keyring.epoch_keys)?);
            };
            let own = member.and_then(|member| group.member_keys.get(member));
            let own =
                own.ok_or_else(|| FailureKind::Denied.because("the group's member list does not have you"))?;
            check_against(keyring, parse(&parse(&key.decrypt(&own.0)?)?[0].decrypt(&keyring.epoch_keys)?)?)
        };
        unwrap().map(|keys| Self(keys.into())).context(|| "cannot open the vault's keys")
    }

    pub(crate) fn wrap(&self, to: &Recipient) -> Result<Vec<u8>> {
        wrap(&self.0.read(), to)
    }

    pub(crate) fn wrap_newest(&self, member: &Recipient) -> Result<MemberKey> {
        wrap(&[self.newest()], member).map(MemberKey)
    }

    /// The keys of the epochs after the first `known`.
    pub(crate) fn wrap_since(&self, known: u32, delegate: &Recipient) -> Result<MemberKey> {
        wrap(self.0.read().get(known as usize..).unwrap_or_default(), delegate).map(MemberKey)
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
