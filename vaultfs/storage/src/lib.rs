//! The contract between the vault engine and whatever keeps its ciphertext: [`Storage`], and its messages.
//!
//! The main service keeps the contract with a folder, and a mount keeps it by calling the service.

mod locks;
mod news;
mod read_lease;
mod space;
mod storage;
mod write_lease;

pub use locks::{Lock, LockAnswer, LockRequest, MAX_LOCKS, Wish};
pub use news::{LeaseNews, News, NewsQuery};
pub use read_lease::{READ_LEASE_DURATION, ReadLeaseRequest};
pub use space::{Quota, Space};
pub use storage::{Duplicate, Storage};
pub use write_lease::{ABSENCE_LIMIT, LEASE_DURATION, LeaseRequest};
