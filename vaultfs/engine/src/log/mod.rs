//! The vault's history: making commits, and reading the current state back from them.

mod blanks;
pub(crate) mod body;
mod committer;
mod genesis;
mod replay;

pub(crate) use body::Author;
pub(crate) use committer::Committer;
pub use genesis::NewVault;
pub(crate) use replay::{Position, Replayed, check_extends, replay};
