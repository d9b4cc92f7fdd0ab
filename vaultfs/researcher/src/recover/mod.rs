//! Getting an escrowed identity back, and the keys that recoveries and lawful access have delivered.

mod finish;
mod keys;
mod start;

pub use self::finish::{AFTER_A_RESTORE, FinishedRecovery, PreparedRecovery};
pub(crate) use self::keys::{keys_in, lawful_keys, lost_key};
pub use self::start::StartedRecovery;

const NEW_IDENTITY: &str = "identity.new.age";
const RECEIVING_KEY: &str = "receiving-key.json";
