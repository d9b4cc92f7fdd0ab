//! Strongroom's keys, signed envelopes and chain of trust.

mod custody;
mod encryption;
mod envelope;
mod host;
mod identity;
mod key_file;
mod order;
mod piv;
mod roster;
mod signing;
mod site;
mod succession;
mod totp;

pub use custody::{Attestation, Custody, Keyholder};
pub use encryption::{DecryptionKey, Recipient};
pub use envelope::{Signed, Statement, Verified, base64_text};
pub use host::{HostCertificate, ImageCertificate};
pub use identity::{Identity, PublicIdentity, words_of_fingerprint};
pub use key_file::{KeyFile, LockStrength, locking_token};
pub use order::{Instruction, Order, Purpose, Recovery};
pub use piv::PivRecipient;
pub use roster::{Group, Member, Roster};
pub use signing::{Algorithm, PublicKey, Signer, SigningKey};
pub use site::{Service, ServiceCertificate, Site, SiteBundle, SiteCertificate};
pub use totp::TotpSecret;
