//! Sets a computer up for an escrow user.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use strongroom_client::escrow::custody_of;
use strongroom_client::{Home, Profile};
use strongroom_common::dialogue::Secret;
use strongroom_common::{Context, Dialogue, FailureKind, Result};
use strongroom_escrow::{Enrolment, TokenClaim};
use strongroom_keys::{
    Algorithm, Custody, DecryptionKey, Identity, KeyFile, LockStrength, Signed, SigningKey, Site,
};
use strongroom_local::files::{self, Readers};
use strongroom_local::versioned::Format;

use super::user::{Keys, folder_of, key_in};
use crate::TokenKeys;
use crate::key_file::{KeptKey, is_locked_key};

/// Where an escrow user's keys are. Keys in a file that is there already are used, and never replaced.
#[derive(Clone, Copy, Debug)]
pub enum KeyPlace {
    /// On the YubiKey of this serial number, which has been set up.
    Token(u32),
    /// In a file, which is made if there is none.
    File(LockStrength),
    /// In a file that has been copied from another computer.
    ExistingFile,
}

/// A computer that is set up for an escrow user, and their enrolment, before it is signed.
///
/// Someone who is an escrow user already needs no enrolment, and drops it.
pub struct Enrolling {
    enrolment: Enrolment,
    custody: Custody,
    keys: Keys,
    key_file: PathBuf,
    site: Site,
}

impl Enrolling {
    /// Sets `home` up for the escrow user of `offered`, which comes from the site's invitation.
    pub fn prepare(
        home: &Home,
        offered: Profile,
        place: KeyPlace,
        dialogue: Arc<dyn Dialogue>,
    ) -> Result<Self> {
        Self::with_keys(home, offered, dialogue, |folder, kept| set_up_keys(folder, kept, place))
    }

    /// The same with the `backup` of a key file. It is kept only once it has opened, and never in place of another.
    pub fn restore(
        home: &Home,
        offered: Profile,
        backup: &[u8],
        dialogue: Arc<dyn Dialogue>,
    ) -> Result<Self> {
        Self::with_keys(home, offered, dialogue, |folder, kept| restore_keys(folder, kept, backup))
    }

    fn with_keys(
        home: &Home,
        offered: Profile,
        dialogue: Arc<dyn Dialogue>,
        set_up: impl FnOnce(&Home, &KeptKey) -> Result<(Keys, Option<TokenClaim>)>,
    ) -> Result<Self> {
        let folder = folder_of(home, offered.account.as_str());
        let profile = match folder.registered_profile()? {
            Some(earlier) if earlier.site.id() != offered.site.id() => {
                return Err(FailureKind::Conflict.because(format!(
                    "{} is for another site; set STRONGROOM_HOME to another folder",
                    folder.path().display()
                )));
            }
            Some(earlier) => earlier.updated_by(offered)?,
            None => offered,
        };
        let kept = key_in(&folder, &profile.account, dialogue);
        let (keys, token) = set_up(&folder, &kept)?;
        folder.save_profile(&profile)?;
        let identity = keys.public_identity();
        Ok(Self {
            custody: custody_of(token.as_ref(), &identity)?,
            enrolment: Enrolment { name: profile.account, identity, token },
            keys,
            key_file: kept.file,
            site: profile.site,
        })
    }

    /// What would be signed.
    pub fn enrolment(&self) -> &Enrolment {
        &self.enrolment
    }

    /// Where the keys are, as far as the evidence goes.
    pub fn custody(&self) -> &Custody {
        &self.custody
    }

    /// The file that must be backed up, unless the keys are on a token.
    pub fn key_file(&self) -> Option<&Path> {
        self.enrolment.token.is_none().then_some(&self.key_file)
    }

    /// The site, whose site-key admin must hear the keys' words.
    pub fn site(&self) -> &Site {
        &self.site
    }

    /// Signs the enrolment, for a super-admin to put in a request.
    pub fn approve(self) -> Result<Signed<Enrolment>> {
        Signed::sign(&self.enrolment, self.site.id(), &*self.keys)
    }
}

fn restore_keys(folder: &Home, kept: &KeptKey, backup: &[u8]) -> Result<(Keys, Option<TokenClaim>)> {
    if !is_locked_key(backup) {
        return Err(FailureKind::Invalid.because("that file is not a backup of keys"));
    }
    if kept.file.exists() {
        if std::fs::read(&kept.file)? != backup {
            return Err(FailureKind::Conflict.because(format!(
                "this computer already has another key file for {}; nothing was changed",
                kept.whose
            )));
        }
        return set_up_keys(folder, kept, KeyPlace::ExistingFile);
    }
    let passphrase = kept.dialogue.secret(Secret::Passphrase { whose: &kept.whose })?;
    let identity = Identity::open(backup, passphrase).context(|| "cannot unlock the backup".to_owned())?;
    files::create_private_folder(folder.path())?;
    files::create(&kept.file, backup, Readers::Owner)?;
    Ok((Box::new(identity), None))
}

fn set_up_keys(folder: &Home, kept: &KeptKey, place: KeyPlace) -> Result<(Keys, Option<TokenClaim>)> {
    let file = &kept.file;
    match place {
        KeyPlace::Token(serial) => {
            let (token, record) = TokenKeys::read(serial, &kept.dialogue)?;
            // Only the record of another token may give way.
            files::optional(TokenKeys::load(file))?;
            files::create_private_folder(folder.path()).and_then(|()| record.replace(file))?;
            Ok((Box::new(token), Some(record.token)))
        }
        _ if file.exists() => Ok((Box::new(kept.unlock::<Identity>()?), None)),
        KeyPlace::ExistingFile => Err(FailureKind::Usage.because(format!(
            "pass --out to enrol with new keys or, if you are an escrow user already, first copy your key file to {}",
            file.display()
        ))),
        KeyPlace::File(strength) => {
            let identity =
                Identity { signing: SigningKey::generate(Algorithm::P256), decryption: DecryptionKey::generate() };
            let locked = kept.lock(&identity, strength)?;
            files::create_private_folder(folder.path())?;
            files::create(file, &locked, Readers::Owner)?;
            Ok((Box::new(identity), None))
        }
    }
}
