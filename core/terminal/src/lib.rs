//! What the command lines share: printing, prompts, exit codes and manuals. No library depends on it.

pub mod environment;
pub mod manual;
pub mod passphrase;
pub mod process;
pub mod question;
