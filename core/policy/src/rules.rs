//! One type for each thing that can be asked, with the rule that decides it.

use strongroom_common::AccountName;

use crate::{Actor, Role, State};

/// On refusal, the rule in plain words.
type Verdict = Result<(), &'static str>;

/// Public but unnameable, so that no other crate can invent a request.
mod sealed {
    pub trait Rule {
        fn check(&self, actor: &crate::Actor) -> super::Verdict;
    }
}
pub(crate) use sealed::Rule;

fn require(holds: bool, rule: &'static str) -> Verdict {
    if holds { Ok(()) } else { Err(rule) }
}

pub(crate) fn account_is_usable(actor: &Actor) -> Verdict {
    require(
        actor.state == State::Active,
        "an account can be used only once an administrator has activated it",
    )
}

/// To start a session.
#[derive(Clone, Copy, Debug)]
pub struct LogIn;

impl Rule for LogIn {
    fn check(&self, _: &Actor) -> Verdict {
        Ok(())
    }
}

/// To make, find, read or write the ciphertext of a vault.
#[derive(Clone, Debug)]
pub struct UseVault {
    /// Whose vault it is.
    pub owner: AccountName,
}

impl Rule for UseVault {
    fn check(&self, actor: &Actor) -> Verdict {
        require(actor.name == self.owner, "no role reads or changes another person's vault")
    }
}

/// To see one account.
#[derive(Clone, Debug)]
pub struct ViewAccount(pub AccountName);

impl Rule for ViewAccount {
    fn check(&self, actor: &Actor) -> Verdict {
        require(actor.name == self.0 || actor.role == Role::SuperAdmin, "a user sees only their own account")
    }
}

/// To list all accounts.
#[derive(Clone, Copy, Debug)]
pub struct ListAccounts;

impl Rule for ListAccounts {
    fn check(&self, actor: &Actor) -> Verdict {
        require(actor.role == Role::SuperAdmin, "only an administrator lists accounts")
    }
}

/// To activate an account.
#[derive(Clone, Debug)]
pub struct ActivateAccount(pub AccountName);

impl Rule for ActivateAccount {
    fn check(&self, actor: &Actor) -> Verdict {
        require(actor.role == Role::SuperAdmin, "only an administrator activates an account")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::authorize;

    fn name(text: &str) -> AccountName {
        text.parse().unwrap()
    }

    fn ada(role: Role, state: State) -> Actor {
        Actor { name: name("ada"), role, state }
    }

    #[test]
    fn a_new_account_can_do_nothing_whatever_its_role() {
        let new = ada(Role::SuperAdmin, State::New);
        assert!(authorize(&new, LogIn).is_err());
        assert!(authorize(&new, UseVault { owner: name("ada") }).is_err());
        assert!(authorize(&new, ActivateAccount(name("ada"))).is_err());
        assert!(authorize(&ada(Role::User, State::Active), LogIn).is_ok());
    }

    #[test]
    fn no_role_uses_another_persons_vault() {
        for role in [Role::User, Role::SuperAdmin] {
            assert!(authorize(&ada(role, State::Active), UseVault { owner: name("ada") }).is_ok());
            assert!(authorize(&ada(role, State::Active), UseVault { owner: name("bob") }).is_err());
        }
    }

    #[test]
    fn a_user_reaches_only_their_own_account() {
        for (role, allowed) in [(Role::User, false), (Role::SuperAdmin, true)] {
            let actor = ada(role, State::Active);
            assert!(authorize(&actor, ViewAccount(name("ada"))).is_ok());
            assert_eq!(authorize(&actor, ViewAccount(name("bob"))).is_ok(), allowed);
            assert_eq!(authorize(&actor, ListAccounts).is_ok(), allowed);
            assert_eq!(authorize(&actor, ActivateAccount(name("bob"))).is_ok(), allowed);
        }
    }
}
