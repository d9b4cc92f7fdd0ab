//! The service's part in escrow: it keeps what is sealed, and hands it only to whom the site key has named.
//!
//! It can open none of it. Each person's own tool repeats the checks that secrecy rests on.

pub(crate) mod after_restore;
mod checks;
mod columns;
mod contributions;
pub(crate) mod deposit;
pub(crate) mod listing;
mod orders;
mod oversight;
mod roster;
mod shares;
pub(crate) mod shut_out;
mod status;
mod step;
pub(crate) mod succession;
mod work;

pub(crate) use self::orders::{end_expired, roster_in_force};
pub(crate) use self::step::Step;
