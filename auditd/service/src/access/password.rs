//! Auditors' passwords, under Argon2id.

use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use argon2::{Algorithm, Argon2, Params, Version};
use parking_lot::Mutex;
use strongroom_common::dialogue::MIN_PASSPHRASE_CHARACTERS;
use strongroom_common::{FailureKind, Result};

const MAX_BYTES: usize = 4096;
const PASSES: u32 = 3;

/// Hashes one password at a time, which bounds the memory and leaves a core for intake.
pub(crate) struct Passwords(Mutex<Argon2<'static>>);

impl Passwords {
    pub(crate) fn new(memory_kib: u32) -> Self {
        let params = Params::new(memory_kib.max(Params::MIN_M_COST), PASSES, 1, None)
            .expect("the parameters are in range");
        Self(Mutex::new(Argon2::new(Algorithm::Argon2id, Version::V0x13, params)))
    }

    /// The PHC string for a new password.
    pub(crate) fn hash(&self, password: &str) -> Result<String> {
        if password.chars().count() < MIN_PASSPHRASE_CHARACTERS || password.len() > MAX_BYTES {
            return Err(FailureKind::Invalid.because(format!(
                "a password has at least {MIN_PASSPHRASE_CHARACTERS} characters and at most {MAX_BYTES} bytes"
            )));
        }
        let hash = self.0.lock().hash_password(password.as_bytes());
        hash.map(|hash| hash.to_string())
            .map_err(|error| FailureKind::Failed.because(format!("cannot hash the password: {error}")))
    }

    /// With no hash to compare with, this does the same work, so that timing gives no name away.
    pub(crate) fn matches(&self, password: &str, hash: Option<&str>) -> bool {
        let argon2 = self.0.lock();
        match hash {
            Some(hash) => argon2.verify_password(password.as_bytes(), hash).is_ok(),
            None => {
                let _ = std::hint::black_box(argon2.hash_password(password.as_bytes()));
                false
            }
        }
    }
}
