//! Who may do what, as pure functions.
//!
//! A [`Directory`] is all that the rules know of a site. [`authorize`] is the one entry point, and
//! the only maker of a [`Permit`]. Code that acts takes a permit, and a directory changes only by
//! an [`Amendment`] made here. Those that no account asks for, such as a registration or what the
//! site key orders, are methods of [`Directory`] and take no permit.

mod amendment;
mod change;
mod directory;
mod explain;
mod judge;
mod permission;
pub mod records;
mod replay;
mod requests;
mod role;
mod rules;
mod view;

use std::ops::Deref;

pub use amendment::{Amendment, Difference, Edit};
pub use change::{Change, Setting};
pub use directory::Directory;
pub use explain::{Explain, Explanation, Finding};
pub use permission::{Permission, Permissions};
pub use replay::Replay;
pub use requests::{
    Administer, AskForSummary, CreateVault, KeepOwnKeys, LogIn, Look, OverseeEscrow, OwnVaults, Refusals,
    UseVault, VaultUse, Welcome,
};
pub use role::{Role, State};
pub use rules::groups::{CreateGroup, KeepMemberList};
pub use rules::projects::Qualification;
pub use rules::restore::Review;
pub use rules::vms::{EnterVm, FindVm, KeepVmList, StartVm, UseDrive, VmStart, VmUse, vm_home};
use strongroom_common::{AccountName, Result, Timestamp};
pub use view::View;

use crate::judge::Judge;

/// The account that asks, as its session shows it.
#[derive(Clone, Debug)]
pub struct Caller {
    /// Its name.
    pub name: AccountName,
    /// Whether a one-time code stands behind the session.
    pub second_factor: bool,
}

/// Something that an account may ask for. Only this crate defines any.
pub trait Request: requests::Rule {}

impl<R: requests::Rule> Request for R {}

/// Proof that the rules allow a request, with what they grant.
#[derive(Clone, Debug)]
pub struct Permit<G>(G);

impl<G> Permit<G> {
    /// What is granted.
    pub fn into_inner(self) -> G {
        self.0
    }
}

impl<G> Deref for Permit<G> {
    type Target = G;

    fn deref(&self) -> &G {
        &self.0
    }
}

/// Decides whether `caller` may do as it asks. A refusal names the rule in plain words.
pub fn authorize<R: Request>(
    directory: &Directory,
    caller: &Caller,
    now: Timestamp,
    request: R,
) -> Result<Permit<R::Grant>> {
    let judge = Judge::new(directory, &caller.name, now)?;
    judge.require_usable()?;
    judge.require_second_factor(caller.second_factor, request.enrolls())?;
    request.decide(&judge).map(Permit)
}
