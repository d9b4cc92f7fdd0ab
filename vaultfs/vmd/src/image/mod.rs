//! Images: read-only Debian roots, each with its kernel, named by their hashes.

mod build;
mod recipe;
mod store;

pub use self::build::build;
pub use self::recipe::Recipe;
pub use self::store::Images;
