//! The account that asks, and the questions that every rule is built from.

use std::cell::RefCell;
use std::fmt::Arguments;

use strongroom_common::spelling::{did_you_mean, look_alike};
use strongroom_common::{
    AccountName, Failure, FailureKind, ProjectName, Reason, Result, TeamName, Timestamp,
};

use crate::records::{Account, RequiredOf};
use crate::view::Seen;
use crate::{Directory, Finding, Permission, Role, State};

/// Public but unnameable, since a sealed trait mentions it.
#[derive(Clone, Copy)]
pub struct Judge<'a> {
    pub(crate) directory: &'a Directory,
    pub(crate) name: &'a AccountName,
    pub(crate) account: &'a Account,
    pub(crate) now: Timestamp,
    /// Where each check is noted, if someone has asked why.
    pub(crate) findings: Option<&'a RefCell<Vec<Finding>>>,
    /// Whether an unknown name gets a suggestion, which costs a look at every name.
    pub(crate) suggests: bool,
}

pub(crate) fn is(holds: bool) -> &'static str {
    if holds { "is" } else { "is not" }
}

pub(crate) fn conflict<T>(message: String) -> Result<T> {
    Err(FailureKind::Conflict.because(message))
}

/// Refuses a list that has grown past `limit`.
pub(crate) fn at_most(limit: usize, count: usize, what: &str) -> Result<()> {
    if count > limit { conflict(format!("the limit is {limit} {what}")) } else { Ok(()) }
}

/// Refuses a new name that is one of `taken`, or could be mistaken for one.
pub(crate) fn check_free<'a>(name: &str, taken: impl IntoIterator<Item = &'a str>) -> Result<()> {
    match taken.into_iter().find(|other| look_alike(name, other)) {
        Some(other) if other == name => Err(Reason::NameTaken.because(format!("the name {name} is taken"))),
        Some(other) => {
            Err(Reason::NameTaken
                .because(format!("the name {name} looks too much like {other}, which is taken")))
        }
        None => Ok(()),
    }
}

impl<'a> Judge<'a> {
    pub(crate) fn new(directory: &'a Directory, name: &'a AccountName, now: Timestamp) -> Result<Self> {
        let unknown = || FailureKind::Denied.because(format!("there is no account {name}"));
        let account = directory.find(name).ok_or_else(unknown)?;
        Ok(Self { directory, name, account, now, findings: None, suggests: true })
    }

    /// For a rule that has no reason of its own.
    pub(crate) fn require(&self, holds: bool, rule: &'static str, fact: Arguments) -> Result<()> {
        self.require_or(Reason::Rule, holds, rule, fact)
    }

    /// The one place where a rule allows or refuses. `fact` must be true either way.
    pub(crate) fn require_or(
        &self,
        reason: Reason,
        holds: bool,
        rule: &'static str,
        fact: Arguments,
    ) -> Result<()> {
        if let Some(findings) = self.findings {
            findings.borrow_mut().push(Finding { holds, rule: rule.to_owned(), fact: fact.to_string() });
        }
        if holds { Ok(()) } else { Err(reason.because(format!("{rule} ({fact})"))) }
    }

    pub(crate) fn require_usable(&self) -> Result<()> {
        let (name, Account { state, reason, .. }) = (self.name, self.account);
        match (state, reason) {
            (State::Deactivated, Some(reason)) => self.require_or(
                Reason::AccountDeactivated,
                false,
                "a deactivated account can do nothing",
                format_args!("{name} was deactivated: {reason}"),
            ),
            _ => self.require_or(
                Reason::AccountInactive,
                state.is_active(),
                "an account can be used only once it is in a team and an administrator has activated it",
                format_args!("{name} is {state}"),
            ),
        }
    }

    pub(crate) fn must_have_totp(&self) -> bool {
        match self.directory.settings().require_totp {
            RequiredOf::Nobody => false,
            RequiredOf::Admins => self.account.role > Role::User,
            RequiredOf::Everyone => true,
        }
    }

    pub(crate) fn require_second_factor(&self, shown: bool, enrolling: bool) -> Result<()> {
        let (name, totp) = (self.name, self.account.totp);
        if self.must_have_totp() {
            self.require_or(
                Reason::SecondFactorMissing,
                totp || enrolling,
                "this site requires a second factor, which `strongroom totp enroll` sets up",
                format_args!("{name} {} enrolled", is(totp)),
            )?;
        }
        if totp && !shown {
            return Err(FailureKind::CodeRequired
                .because(format!("{name} logs in with a one-time code; run `strongroom login`")));
        }
        Ok(())
    }

    pub(crate) fn holds(&self, permission: Permission) -> bool {
        self.account.role == Role::SuperAdmin || self.account.permissions.contains(permission)
    }

    pub(crate) fn needs(&self, permission: Permission) -> Result<()> {
        let (name, holds) = (self.name, self.holds(permission));
        let has = match self.account.role {
            Role::SuperAdmin => "is a super-admin, and so passes",
            _ if holds => "holds",
            _ => "lacks",
        };
        self.require_or(
            Reason::PermissionMissing,
            holds,
            "an action needs its permission",
            format_args!("{name} {has} {permission}"),
        )
    }

    pub(crate) fn needs_role(&self, lowest: Role, rule: &'static str) -> Result<()> {
        let role = self.account.role;
        self.require_or(
            Reason::RoleTooLow,
            role >= lowest,
            rule,
            format_args!("{}'s role is {role}", self.name),
        )
    }

    pub(crate) fn reaches_everything(&self) -> bool {
        self.account.role >= Role::Admin
    }

    pub(crate) fn reaches_team(&self, team: &TeamName) -> bool {
        self.reaches_everything()
            || self.account.role == Role::SubAdmin && self.account.assigned_teams.contains(team)
    }

    pub(crate) fn reaches_account(&self, name: &AccountName, account: &Account) -> bool {
        self.reaches_everything()
            || name == self.name
            || account.teams.iter().any(|team| self.reaches_team(team))
    }

    /// Being an admin does not make anyone a project's manager.
    pub(crate) fn manages(&self, project: &ProjectName) -> bool {
        self.directory.lineage(project).any(|(name, _)| self.account.assigned_projects.contains(name))
    }

    pub(crate) fn reaches_project(&self, project: &ProjectName) -> bool {
        self.reaches_everything() || self.manages(project)
    }

    /// Requires that something is in reach.
    pub(crate) fn reach(&self, reaches: bool, object: Arguments) -> Result<()> {
        let rule = match self.account.role {
            Role::User => "a user reaches only what they own",
            Role::SubAdmin => {
                "a sub-admin reaches only the teams and projects assigned to them, and those teams' members"
            }
            Role::Admin | Role::SuperAdmin => "an admin reaches everything",
        };
        self.require_or(
            Reason::OutOfReach,
            reaches,
            rule,
            format_args!("{object} {} within {}'s reach", is(reaches), self.name),
        )
    }

    /// The record called `name`. A suggestion comes only from those that the caller may see.
    pub(crate) fn get<R: Seen>(&self, name: &R::Name) -> Result<&'a R> {
        self.directory.find(name).ok_or_else(|| self.unknown::<R>(name))
    }

    fn unknown<R: Seen>(&self, name: &R::Name) -> Failure {
        let known = self.seen::<R>().map(|(name, _)| name.to_string());
        let hint = if self.suggests { did_you_mean(&name.to_string(), known) } else { String::new() };
        FailureKind::NotFound.because(format!("there is no {} {name}{hint}", R::KIND))
    }
}
