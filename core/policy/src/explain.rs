//! Says why, by running the very checks that decide and noting each.

use std::cell::RefCell;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, Failure, FailureKind, FullVaultName, Result, VaultName, VaultRef};

use crate::judge::Judge;
use crate::records::{Account, Project, Team, Vault};
use crate::requests::Rule;
use crate::view::Seen;
use crate::{Permission, Role};

/// To learn whether an account may do something, and why.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Explain {
    /// The account.
    pub account: AccountName,
    /// The permission whose action it is; without one, logging in.
    pub action: Option<Permission>,
    /// What it would be done to, as [`Permission::object`] says.
    pub object: Option<String>,
}

/// The answer to [`Explain`].
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Explanation {
    /// Whether every check holds.
    pub allowed: bool,
    /// The checks, in order, up to the first that fails.
    pub findings: Vec<Finding>,
}

impl Explanation {
    /// Puts a failed check in place of the others, since it comes before them all.
    pub fn refuse_first(&mut self, rule: &str, fact: String) {
        *self =
            Self { allowed: false, findings: vec![Finding { holds: false, rule: rule.to_owned(), fact }] };
    }
}

/// One check.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Finding {
    /// Whether it passed.
    pub holds: bool,
    /// The rule, in plain words.
    pub rule: String,
    /// What the rule found.
    pub fact: String,
}

impl Rule for Explain {
    type Grant = Explanation;

    fn decide(self, asker: &Judge) -> Result<Explanation> {
        let mut account = asker.may_view_account(&self.account)?.clone();
        // Otherwise the person whom an order is about could learn of it by asking.
        if *asker.name != self.account && asker.account.role != Role::SuperAdmin {
            account.lawful_access.clear();
        }
        let findings = RefCell::default();
        let subject = Judge {
            name: &self.account,
            account: &account,
            findings: Some(&findings),
            suggests: *asker.name == self.account,
            ..*asker
        };
        let question = Question {
            asker,
            subject: &subject,
            object: self.object.as_deref(),
            expected: self.action.map_or("", Permission::object),
        };
        let checks = question.checks(self.action)?;
        match subject
            .require_usable()
            .and_then(|()| subject.require_second_factor(true, false))
            .and_then(|()| checks())
        {
            Err(failure) if failure.kind() != FailureKind::Denied => Err(failure),
            verdict => Ok(Explanation { allowed: verdict.is_ok(), findings: findings.take() }),
        }
    }
}

struct Question<'a> {
    asker: &'a Judge<'a>,
    subject: &'a Judge<'a>,
    object: Option<&'a str>,
    expected: &'static str,
}

type Checks<'a> = Box<dyn FnOnce() -> Result<()> + 'a>;

impl<'a> Question<'a> {
    /// Every permission is named here, so one that guards nothing does not compile.
    fn checks(&self, action: Option<Permission>) -> Result<Checks<'a>> {
        use Permission as P;
        fn on<'a, O: 'a, T>(object: O, check: impl FnOnce(&O) -> Result<T> + 'a) -> Checks<'a> {
            Box::new(move || check(&object).map(drop))
        }
        let who = self.subject;
        let Some(permission) = action else { return Ok(on(self.nothing()?, |()| Ok(()))) };
        Ok(match permission {
            P::VaultRead | P::VaultWrite => on(self.vault(Some("home"))?, move |vault| {
                who.may_use_vault(&who.resolve(vault), permission == P::VaultWrite)
            }),
            P::VaultShare => on(self.vault(Some("home"))?, move |vault| who.may_share(&who.resolve(vault))),
            P::GroupCreate => on(self.nothing()?, |()| who.may_create_groups()),
            P::VaultCreate => on(self.nothing()?, |()| who.may_create_vaults()),
            P::VaultTag => on(self.named::<Project>()?, |project| who.may_tag(project)),
            P::AccountView => on(self.named::<Account>()?, |name| who.may_view_account(name)),
            P::AccountActivate => on(self.named::<Account>()?, |name| who.may_activate(name)),
            P::AccountDeactivate => on(self.named::<Account>()?, |name| who.may_deactivate(name)),
            P::AccountRole | P::AccountPermissions => {
                on(self.named::<Account>()?, move |name| who.may_change_account(permission, name))
            }
            P::AccountFlag => {
                on(self.named::<Account>()?, move |name| who.may_reach_account(permission, name))
            }
            P::AccountTotp => on(self.named::<Account>()?, |name| who.may_reset_totp(name)),
            P::TeamCreate => on(self.nothing()?, |()| who.may_create_team()),
            P::TeamMembers | P::TeamQuota => {
                on(self.named::<Team>()?, move |team| who.may_manage_team(permission, team))
            }
            P::TeamAssign => on(self.named::<Team>()?, |team| who.may_assign_team(team)),
            P::ProjectCreate => {
                on(self.optional::<Project>()?, |parent| who.may_create_project(parent.as_ref()))
            }
            P::ProjectMembers => {
                on(self.named::<Project>()?, move |project| who.may_manage_project(permission, project))
            }
            P::ProjectCertify => on(self.named::<Project>()?, |project| who.may_certify(project)),
            P::ProjectAssign => on(self.named::<Project>()?, |project| who.may_assign_project(project)),
            P::ProjectDeclassify => on(self.vault(None)?, |vault| who.may_declassify(&who.resolve(vault))),
            P::LevelDefine => on(self.nothing()?, |()| who.may_define_levels()),
            P::AnnouncementSend => on(self.optional::<Team>()?, |team| who.may_announce(team.as_ref())),
            P::SettingsChange => on(self.nothing()?, |()| who.may_change_settings()),
        })
    }

    fn nothing(&self) -> Result<()> {
        self.object.map_or(Ok(()), |_| Err(FailureKind::Usage.because("that action takes no object")))
    }

    fn missing(&self) -> Failure {
        FailureKind::Usage.because(format!("that action needs an object: {}", self.expected))
    }

    fn named<R: Seen<Name: FromStr<Err = Failure>>>(&self) -> Result<R::Name> {
        self.optional::<R>()?.ok_or_else(|| self.missing())
    }

    /// Asking about someone else must not show the asker what is out of their own sight.
    fn optional<R: Seen<Name: FromStr<Err = Failure>>>(&self) -> Result<Option<R::Name>> {
        let Some(name) = self.object.map(str::parse).transpose()? else { return Ok(None) };
        match self.asker.name == self.subject.name {
            true => self.asker.get::<R>(&name).map(drop),
            false => self.asker.may_see::<R>(&name),
        }?;
        Ok(Some(name))
    }

    fn vault(&self, default: Option<&str>) -> Result<FullVaultName> {
        let named: VaultRef = self.object.or(default).ok_or_else(|| self.missing())?.parse()?;
        let mut name = named.for_user(self.subject.name);
        if self.asker.name != self.subject.name {
            name = self.group_meant(&named).unwrap_or(name);
            let found = self.asker.directory.find::<Vault>(&name);
            let is_own = name.owner == *self.subject.name;
            // Everyone has a home, which is never a group's. Any other name may be one, and must not be told from those that are.
            let tells_nothing = default.is_some()
                && name.name == VaultName::home()
                && (!is_own || found.is_none_or(|vault| vault.project.is_none()));
            let seen = found.is_some_and(|vault| vault.is_seen(&name, self.asker));
            self.asker.require(
                tells_nothing || seen,
                "of another's vaults one asks only about an untagged home, and those tagged with a project in one's reach",
                format_args!("{named} is neither; a group, named as GROUP or OWNER/GROUP, must be tagged too"),
            )?;
        }
        Ok(name)
    }

    /// The group that goes by this name. Only vaults in the asker's sight count, so the answer tells of no other.
    fn group_meant(&self, named: &VaultRef) -> Option<FullVaultName> {
        let namesakes: Vec<_> =
            self.asker.seen::<Vault>().filter(|(name, _)| name.name == named.name).collect();
        if namesakes.iter().any(|(name, _)| **name == named.for_user(self.subject.name)) {
            return None;
        }
        let is_meant =
            |group: &Vault| group.owner.is_some() && (named.owner.is_none() || named.owner == group.owner);
        namesakes.into_iter().find(|(_, vault)| is_meant(vault)).map(|(name, _)| name.clone())
    }
}
