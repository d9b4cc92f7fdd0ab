//! Who may do what, as pure functions.
//!
//! [`authorize`] is the one entry point, and the only maker of a [`Permit`]. Code that acts takes
//! a permit, so skipping the check does not compile.

mod account;
mod rules;

use std::ops::Deref;

pub use account::{Actor, Role, State};
pub use rules::{ActivateAccount, ListAccounts, LogIn, UseVault, ViewAccount};
use strongroom_common::{FailureKind, Result};

/// Something that an account may ask to do. Only this crate defines any.
pub trait Request: rules::Rule {}

impl<R: rules::Rule> Request for R {}

/// Proof that the rules allow a request.
#[derive(Clone, Debug)]
pub struct Permit<R>(R);

impl<R> Deref for Permit<R> {
    type Target = R;

    fn deref(&self) -> &R {
        &self.0
    }
}

/// Decides whether `actor` may do as it asks. A refusal names the rule in plain words.
pub fn authorize<R: Request>(actor: &Actor, request: R) -> Result<Permit<R>> {
    match rules::account_is_usable(actor).and_then(|()| request.check(actor)) {
        Ok(()) => Ok(Permit(request)),
        Err(rule) => Err(FailureKind::Denied.because(rule)),
    }
}
