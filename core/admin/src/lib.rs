//! What administrators do: the directory of accounts, teams and projects, and the oversight of escrow.
//!
//! The way in is [`Admin`]. What only reads is one call, such as [`Admin::list`] or [`Admin::why`].
//! What is signed takes two: a `prepare_…` method returns a value that says what would be signed,
//! and that value's `approve` signs and sends it. The main service decides what is allowed.
//!
//! ```no_run
//! # use strongroom_admin::{Admin, Roster, Verdict};
//! # fn import(admin: &Admin, uploaded: Vec<u8>) -> strongroom_common::Result<()> {
//! let mut plan = admin.prepare_import(&Roster::from_bytes("staff.csv", uploaded)?, None)?;
//! if plan.rehearse()?.verdict == Verdict::Accepted {
//!     let outcome = plan.approve()?;
//! }
//! # Ok(()) }
//! ```
//!
//! | To | Prepare with | And approve |
//! |---|---|---|
//! | Change the directory | [`Admin::prepare_change`], [`Admin::prepare_for_each`], [`Admin::prepare_activation`], [`Admin::prepare_deactivation`], [`Admin::prepare_import`] | [`Plan`] |
//! | Add a VM host, or publish an image | [`Admin::prepare_host`], [`Admin::prepare_image`] | [`Plan`] |
//! | Ask the site key for an order | [`Admin::prepare_groups_request`], [`Admin::prepare_recovery_request`] | [`Request`] |
//! | Execute or cancel an order | [`Admin::prepare_execution`], [`Admin::prepare_cancellation`] | [`Execution`], [`Cancellation`] |
//! | Delete an escrow, or let a key in again | [`Admin::prepare_escrow_removal`], [`Admin::prepare_readmission`] | [`Intervention`] |

mod accounts;
mod admin;
mod escrow;
mod list;
mod order;
mod outcome;
mod plan;
mod request;
mod roster;
mod vms;

pub use accounts::{Activation, Selection};
pub use admin::Admin;
pub use escrow::Intervention;
pub use list::List;
pub use order::{Cancellation, Executed, Execution};
pub use outcome::{Origin, Outcome, Verdict, fields_of_record, readable};
pub use plan::Plan;
pub use request::{GroupChanges, RecoveryDetails, Request};
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use roster::fuzz_roster;
pub use roster::{Column, Columns, Mapping, Roster};
