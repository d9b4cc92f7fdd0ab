//! Key escrow: what is signed and sealed, and every check that a person's own tool makes.
//!
//! It does no I/O, and takes nothing on the main service's word. `docs/reviewers/escrow-protocol.md` has the scheme.

mod certified;
mod deal;
mod escrow;
mod findings;
mod oversight;
mod recovery;
mod release;
mod request;
mod secrets;
mod transcript;
pub mod wording;

pub use certified::{CertifiedRoster, RosterMark};
pub use deal::{Deal, Dealt, Held, Holding, SealedShare};
pub use escrow::{Deposit, Escrow};
pub use findings::{Fault, Findings, Flaw};
pub use oversight::{Act, Oversight};
pub use recovery::{CertifiedRecovery, Delivery};
pub use release::{Officer, Release};
pub use request::{Enrolment, OrderRequest, TokenClaim};
pub use secrets::GroupKey;
pub use transcript::{CertifiedTranscript, Stage, Step, Transcript};
