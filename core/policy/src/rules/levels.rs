//! Requirements, and the security levels that are made of them.

use std::collections::BTreeSet;

use strongroom_common::{LevelName, Remark, RequirementName, Result};

use super::{MAX_LIST, Writes};
use crate::amendment::{put, remove};
use crate::judge::{Judge, at_most, check_free, conflict};
use crate::records::{Level, Project, Requirement};
use crate::{Permission, Role};

impl Judge<'_> {
    pub(crate) fn may_define_levels(&self) -> Result<()> {
        self.needs(Permission::LevelDefine)?;
        self.needs_role(Role::Admin, "only an admin defines requirements and security levels")
    }

    pub(super) fn define_requirement(&self, name: &RequirementName, description: Option<&Remark>) -> Writes {
        self.may_define_levels()?;
        let others = self.directory.all::<Requirement>().filter(|(other, _)| *other != name);
        check_free(name.as_str(), others.map(|(other, _)| other.as_str()))?;
        Ok(vec![put(name, Requirement { description: description.cloned() })])
    }

    pub(super) fn delete_requirement(&self, name: &RequirementName) -> Writes {
        self.may_define_levels()?;
        self.get::<Requirement>(name)?;
        if let Some((level, _)) =
            self.directory.all::<Level>().find(|(_, level)| level.requirements.contains(name))
        {
            return conflict(format!("level {level} still requires {name}"));
        }
        let mut writes = self.forget(
            |account| account.certifications.values().any(|held| held.contains_key(name)),
            |account| {
                account.certifications.retain(|_, held| {
                    held.remove(name);
                    !held.is_empty()
                });
            },
        );
        writes.push(remove::<Requirement>(name));
        Ok(writes)
    }

    pub(super) fn define_level(&self, name: &LevelName, requirements: &BTreeSet<RequirementName>) -> Writes {
        self.may_define_levels()?;
        at_most(MAX_LIST, requirements.len(), "requirements for one level")?;
        requirements.iter().try_for_each(|requirement| self.get::<Requirement>(requirement).map(drop))?;
        let others = self.directory.all::<Level>().filter(|(other, _)| *other != name);
        check_free(name.as_str(), others.map(|(other, _)| other.as_str()))?;
        Ok(vec![put(name, Level { requirements: requirements.clone() })])
    }

    pub(super) fn delete_level(&self, name: &LevelName) -> Writes {
        self.may_define_levels()?;
        self.get::<Level>(name)?;
        match self.directory.all::<Project>().find(|(_, project)| project.level.as_ref() == Some(name)) {
            Some((project, _)) => conflict(format!("project {project} still has level {name}")),
            None => Ok(vec![remove::<Level>(name)]),
        }
    }
}
