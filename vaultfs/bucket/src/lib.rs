//! Keeps a store's packs in S3-compatible storage. Journals, keyrings and leases stay in its folder.
//!
//! Every upload goes to a name that is never used again, and a local *ticket* stands in the pack's
//! place. So renames stay atomic, and a request that reaches the bucket late cannot replace or
//! delete a pack that a later writer has sealed.

mod area;
mod disk;
mod moving;
mod objects;
mod settings;
mod survey;
mod sweep;
mod ticket;

pub use area::{is_bookkeeping, is_in_use};
pub use disk::{BucketDisk, Download};
pub use moving::Moved;
pub use settings::{BucketSettings, PackLocation};
pub use survey::Survey;
pub use ticket::without_ticket;
