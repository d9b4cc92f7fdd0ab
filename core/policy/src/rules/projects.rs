//! Projects, their members and managers, and certifications.

use std::collections::BTreeSet;

use strongroom_common::{
    AccountName, FailureKind, LevelName, ProjectName, Reason, RequirementName, Result, Timestamp,
};

use super::{MAX_LIST, Writes, include};
use crate::amendment::{put, remove};
use crate::directory::MAX_PROJECT_DEPTH;
use crate::judge::{Judge, at_most, check_free, conflict, is};
use crate::records::{Account, Level, Project, Requirement, Vault, Vm};
use crate::{Directory, Permission, Role};

const MAX_PROJECTS_MADE: usize = 5000;

/// How an account stands against what a project requires.
#[derive(Debug)]
#[non_exhaustive]
pub struct Qualification<'a> {
    /// Whether the account can be used at all.
    pub active: bool,
    /// The requirements for which it has no certification that still holds.
    pub missing: Vec<&'a RequirementName>,
    /// When the first of its other certifications expires.
    pub until: Option<Timestamp>,
}

impl Qualification<'_> {
    /// Whether the project's vaults are open to it.
    pub fn holds(&self) -> bool {
        self.active && self.missing.is_empty()
    }
}

impl Directory {
    /// Those of the project's level, and of the level of every project above it.
    pub(crate) fn requirements_of(&self, project: &ProjectName) -> BTreeSet<&RequirementName> {
        let levels =
            self.lineage(project).filter_map(|(_, project)| self.find::<Level>(project.level.as_ref()?));
        levels.flat_map(|level| &level.requirements).collect()
    }

    pub(crate) fn qualification(
        &self,
        account: &Account,
        project: &ProjectName,
        now: Timestamp,
    ) -> Qualification<'_> {
        let mut found = Qualification { active: account.state.is_active(), missing: Vec::new(), until: None };
        for requirement in self.requirements_of(project) {
            let given = self
                .lineage(project)
                .filter_map(|(name, _)| account.certifications.get(name)?.get(requirement));
            match given.max().filter(|&&expires| expires > now) {
                Some(&expires) => found.until = Some(found.until.map_or(expires, |until| until.min(expires))),
                None => found.missing.push(requirement),
            }
        }
        found
    }
}

impl<'a> Judge<'a> {
    /// Requires that the caller may open what is tagged with `project`, and says until when.
    pub(super) fn qualifies_for(&self, project: &ProjectName) -> Result<Option<Timestamp>> {
        let (name, member) = (self.name, self.account.projects.contains(project));
        self.require_or(
            Reason::NotInProject,
            member,
            "a tagged vault is only for members of its project",
            format_args!("{name} {} a member of {project}", is(member)),
        )?;
        let Qualification { missing, until, .. } =
            self.directory.qualification(self.account, project, self.now);
        let rule = "a tagged vault is only for those who hold every certification that its project requires";
        let lacking =
            || missing.iter().map(|requirement| requirement.as_str()).collect::<Vec<_>>().join(", ");
        match until {
            _ if !missing.is_empty() => self.require_or(
                Reason::CertificationMissing,
                false,
                rule,
                format_args!("{name}'s certification for {} is missing or has expired", lacking()),
            ),
            Some(until) => {
                self.require(true, rule, format_args!("{name}'s certifications hold until {until}"))
            }
            None => self.require(true, rule, format_args!("{project} requires none")),
        }?;
        Ok(until)
    }

    pub(crate) fn may_manage_project(
        &self,
        permission: Permission,
        name: &ProjectName,
    ) -> Result<&'a Project> {
        self.needs(permission)?;
        let project = self.get(name)?;
        self.reach(self.reaches_project(name), format_args!("project {name}")).map(|()| project)
    }

    pub(crate) fn may_create_project(&self, parent: Option<&ProjectName>) -> Result<()> {
        match parent {
            Some(parent) => self.may_manage_project(Permission::ProjectCreate, parent).map(drop),
            None => self.needs(Permission::ProjectCreate),
        }
    }

    pub(super) fn create_project(
        &self,
        name: &ProjectName,
        parent: Option<&ProjectName>,
        level: Option<&LevelName>,
    ) -> Writes {
        self.may_create_project(parent)?;
        level.map(|level| self.get::<Level>(level)).transpose()?;
        check_free(name.as_str(), self.directory.all::<Project>().map(|(name, _)| name.as_str()))?;
        let made =
            self.directory.all::<Project>().filter(|(_, project)| project.creator == *self.name).count();
        at_most(MAX_PROJECTS_MADE, made + 1, "projects made by one account")?;
        let mut creator = self.account.clone();
        match parent {
            Some(parent) => at_most(
                MAX_PROJECT_DEPTH,
                self.directory.lineage(parent).count() + 1,
                "projects within each other",
            )?,
            None => include(&mut creator.assigned_projects, name, true, "projects for one manager")?,
        }
        let project = Project { parent: parent.cloned(), level: level.cloned(), creator: self.name.clone() };
        Ok(vec![put(name, project), put(self.name, creator)])
    }

    pub(super) fn delete_project(&self, name: &ProjectName) -> Writes {
        self.may_manage_project(Permission::ProjectCreate, name)?;
        if self.directory.all::<Project>().any(|(_, project)| project.parent.as_ref() == Some(name)) {
            return conflict(format!("project {name} still has subprojects"));
        }
        if self.directory.all::<Vault>().any(|(_, vault)| vault.project.as_ref() == Some(name)) {
            return conflict(format!("vaults are still tagged with project {name}"));
        }
        if self.directory.all::<Vm>().any(|(_, vm)| vm.project.as_ref() == Some(name)) {
            return conflict(format!("VMs are still tagged with project {name}"));
        }
        let mut writes = self.forget(
            |account| {
                account.projects.contains(name)
                    || account.assigned_projects.contains(name)
                    || account.certifications.contains_key(name)
            },
            |account| {
                account.projects.remove(name);
                account.assigned_projects.remove(name);
                account.certifications.remove(name);
            },
        );
        writes.push(remove::<Project>(name));
        Ok(writes)
    }

    pub(super) fn set_level(&self, name: &ProjectName, level: Option<&LevelName>) -> Writes {
        self.may_define_levels()?;
        level.map(|level| self.get::<Level>(level)).transpose()?;
        Ok(vec![put(name, Project { level: level.cloned(), ..self.get::<Project>(name)?.clone() })])
    }

    /// Anyone may leave a project.
    pub(super) fn set_membership(&self, project: &ProjectName, name: &AccountName, member: bool) -> Writes {
        if member || name != self.name || !self.account.projects.contains(project) {
            self.may_manage_project(Permission::ProjectMembers, project)?;
        }
        let mut account = self.get::<Account>(name)?.clone();
        if !member && !account.projects.contains(project) {
            return Err(FailureKind::NotFound.because(format!("{name} is not in project {project}")));
        }
        include(&mut account.projects, project, member, "projects for one account")?;
        Ok(vec![put(name, account)])
    }

    pub(crate) fn may_assign_project(&self, name: &ProjectName) -> Result<()> {
        self.may_manage_project(Permission::ProjectAssign, name)?;
        self.needs_role(Role::Admin, "only an admin assigns a project")
    }

    pub(super) fn assign_project(&self, project: &ProjectName, name: &AccountName, assigned: bool) -> Writes {
        self.may_assign_project(project)?;
        let mut account = self.get::<Account>(name)?.clone();
        self.require(
            !assigned || account.role >= Role::SubAdmin,
            "only a sub-admin or above is made a project's manager",
            format_args!("{name}'s role is {}", account.role),
        )?;
        include(&mut account.assigned_projects, project, assigned, "projects for one manager")?;
        Ok(vec![put(name, account)])
    }

    pub(crate) fn may_certify(&self, project: &ProjectName) -> Result<()> {
        self.may_manage_project(Permission::ProjectCertify, project)?;
        self.needs_role(Role::SubAdmin, "only a sub-admin or above certifies")
    }

    pub(super) fn certify(
        &self,
        project: &ProjectName,
        name: &AccountName,
        requirement: &RequirementName,
        expires: Option<Timestamp>,
    ) -> Writes {
        self.may_certify(project)?;
        self.get::<Requirement>(requirement)?;
        let mut account = self.get::<Account>(name)?.clone();
        let held = account.certifications.entry(project.clone()).or_default();
        let is_member =
            account.projects.iter().any(|own| self.directory.lineage(own).any(|(above, _)| above == project));
        match expires {
            Some(_) if !is_member => {
                return conflict(format!("{name} is not in project {project}; add them first"));
            }
            Some(expires) => drop(held.insert(requirement.clone(), self.still_to_come(expires)?)),
            None if held.remove(requirement).is_some() => {}
            None => {
                let message = format!("{name} has no certification for {requirement} in project {project}");
                return Err(FailureKind::NotFound.because(message));
            }
        }
        account.certifications.retain(|_, held| !held.is_empty());
        let count = account.certifications.values().map(|held| held.len()).sum();
        at_most(MAX_LIST, count, "certifications for one account")?;
        Ok(vec![put(name, account)])
    }

    pub(super) fn still_to_come(&self, expires: Timestamp) -> Result<Timestamp> {
        match expires > self.now {
            true => Ok(expires),
            false => Err(FailureKind::Invalid.because(format!("{expires} is in the past"))),
        }
    }
}
