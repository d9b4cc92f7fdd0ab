//! Backups of the service's folder and its store. `docs/backup.md` describes them.

mod copy;
mod generation;
mod manifest;
mod restore;
mod take;

pub(crate) use restore::{RestoreOptions, restore};
pub(crate) use take::back_up;

pub(crate) const REGISTRY: &str = "registry.db";
pub(crate) const KEY: &str = "main.key";
const CONFIG: &str = "config.toml";
/// The service's keys and their certificates, which only make sense together.
const CREDENTIALS: [&str; 3] = [KEY, "public.json", "site.json"];
/// A generation's copy of the store.
const STORE: &str = "store";
/// Of each of the config and the credentials, which are read whole so that the key can be wiped afterwards.
const MAX_SERVICE_FILE_BYTES: usize = 1 << 20;
