//! Backups of the service's folder and its store. `docs/backup.md` describes them.

mod copy;
mod generation;
mod manifest;
mod restore;
mod take;

pub(crate) use restore::{RestoreOptions, lock_store, restore};
pub(crate) use take::back_up;

const REGISTRY: &str = "registry.db";
const CONFIG: &str = "config.toml";
/// The service's keys and their certificates, which only make sense together.
const CREDENTIALS: [&str; 3] = ["main.key", "public.json", "site.json"];
/// A generation's copy of the store.
const STORE: &str = "store";
