//! The vault's history: making commits, and reading the current state back from them.

pub(crate) mod body;
mod committer;
mod genesis;
mod next_encryptor;
mod replay;

pub(crate) use body::Author;
pub use committer::Backlog;
pub(crate) use committer::{Committer, note_term};
pub use genesis::NewVault;
pub(crate) use replay::{Position, Replayed, check_extends, replay, term_end};
