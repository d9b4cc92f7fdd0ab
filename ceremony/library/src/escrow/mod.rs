//! What escrow users do.

mod enrolment;
mod handover;
mod member;
mod recovery;
mod user;

pub use enrolment::{Enrolling, KeyPlace};
pub use handover::{ShareTask, ShareWork, Tally};
pub use recovery::{Finish, Finished, Release};
pub use user::EscrowUser;
