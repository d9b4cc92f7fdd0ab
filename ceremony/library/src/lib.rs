//! Key ceremonies: what the issuer, the site-key admin and escrow users do.
//!
//! | Who | Starts from | Needs |
//! |---|---|---|
//! | The issuer | [`Issuer`] | Their key. No network. |
//! | The site-key admin | [`SiteKey`], and [`SiteSigner`] once it is certified | Their key. No network. |
//! | Whoever founds the site | [`bundle`] and [`invitation`] | Only public files |
//! | Someone who is to be an escrow user | [`Enrolling`] | The site's invitation |
//! | An escrow user | [`EscrowUser`] | Their keys, and both services |
//! | An escrow user or a super-admin, looking on | [`Observer`] | The main service |
//! | Anyone with a transcript | [`read_transcript`] | Only public files |
//!
//! What is signed takes two steps. A `prepare` method returns a value that says what would be signed,
//! and that value's `approve` consumes it. Where approving means vouching for the key that receives a
//! recovery, `approve` takes a [`Vouched`], which only the twelve words of that key produce:
//!
//! ```no_run
//! # use strongroom_ceremony::{EscrowUser, Heard};
//! # fn release(user: &EscrowUser, typed: &str) -> strongroom_common::Result<()> {
//! let mut release = user.prepare_release(None)?;
//! // Show `release.order()`, and have the user type the words that the receiver tells them.
//! match release.hear(typed)? {
//!     Heard::Right(vouched) => release.approve(vouched)?,
//!     Heard::Slip(slip) => { /* Ask again. */ }
//! }
//! # Ok(()) }
//! ```

mod escrow;
mod issuer;
mod key_file;
mod observer;
mod site;
mod words;

pub use escrow::{Enrolling, EscrowUser, Finish, Finished, KeyPlace, Release, ShareTask, ShareWork, Tally};
pub use issuer::{Certification, Issuer, SiteKeyDetails, SiteName, SitePublicKey};
pub use key_file::{NewKey, TokenKeys};
pub use observer::{Observer, read_transcript};
pub use site::{
    GroupsOrder, RecoveryOrder, Requested, RequestedOrder, SiteKey, SiteSigner, Unsigned, bundle, invitation,
};
pub use words::{Heard, Slip, Vouched};
