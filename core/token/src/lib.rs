//! Keys on YubiKeys, through their PIV application and `pcscd`.

mod attestation;
mod blocked;
mod card;
mod condition;
mod credentials;
mod fault;
mod management;
mod model;
mod pin;
mod readers;
mod setup;
mod slot;
mod token;

pub use attestation::check_attestation;
pub use blocked::{blocked, unblock};
pub use card::TOUCH_PROMPT;
pub use condition::{Condition, Slots, survey};
pub use readers::plugged_in;
pub use setup::{Needs, Setup};
pub use token::HardwareToken;

// At its trace level the `yubikey` crate logs every message to the card, with the PIN in it.
const _: () = assert!((log::STATIC_MAX_LEVEL as usize) < log::Level::Trace as usize);
