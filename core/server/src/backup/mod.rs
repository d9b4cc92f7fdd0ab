//! Backups of the service's folder and its store. `docs/operators/backup.md` describes them.

mod copy;
mod generation;
mod lost_keys;
mod manifest;
pub(crate) mod restore;
pub(crate) mod review;
mod review_report;
pub(crate) mod take;

use crate::folder::{KEY, REGISTRY};

const CONFIG: &str = "config.toml";
/// The service's keys and their certificates, which only make sense together.
const CREDENTIALS: [&str; 3] = [KEY, "public.json", "site.json"];
/// A generation's copy of the store.
const STORE: &str = "store";
/// Of each of the config and the credentials, which are read whole so that the key can be wiped afterwards.
const MAX_SERVICE_FILE_BYTES: usize = 1 << 20;
