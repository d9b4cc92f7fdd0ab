//! The escrow groups. In a signed order, a roster is the certificate of every member's keys.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use strongroom_common::spelling::look_alike;
use strongroom_common::{AccountName, FailureKind, GroupName, Hash, Result};

use crate::{Custody, PublicIdentity, SiteCertificate};

const MIN_GROUPS: usize = 3;
const MAX_GROUPS: usize = 10;
const FULL_GROUP: std::ops::RangeInclusive<usize> = 3..=5;
const MIN_QUORUM: u8 = 2;

/// All of a site's escrow groups.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Roster {
    /// Counts the site's rosters from 1.
    pub serial: u64,
    /// Whether a member's keys may be in a file.
    pub allows_files: bool,
    /// The most escrows that it may leave beyond recovery, which are then deleted.
    pub gives_up_escrows: u32,
    /// The groups.
    pub groups: BTreeMap<GroupName, Group>,
}

/// People who keep one part of every escrow between them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Group {
    /// How many members it takes.
    pub quorum: u8,
    /// The member who splits the group's keys afresh when it has changed.
    pub dealer: AccountName,
    /// Whether it only keeps the escrows that it has, until it can be deleted.
    pub retired: bool,
    /// Its members.
    pub members: BTreeMap<AccountName, Member>,
}

/// An escrow user's keys.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Member {
    /// The public halves.
    pub identity: PublicIdentity,
    /// Where the private halves are.
    pub custody: Custody,
}

impl Roster {
    /// The groups that new escrows go to.
    pub fn in_use(&self) -> impl Iterator<Item = (&GroupName, &Group)> {
        self.groups.iter().filter(|(_, group)| !group.retired)
    }

    /// Every member, with their group.
    pub fn members(&self) -> impl Iterator<Item = (&GroupName, &AccountName, &Member)> {
        self.groups
            .iter()
            .flat_map(|(group, found)| found.members.iter().map(move |(name, member)| (group, name, member)))
    }

    /// One member, with their group.
    pub fn member(&self, name: &AccountName) -> Result<(&GroupName, &Member)> {
        let found =
            self.members().find(|(_, other, _)| *other == name).map(|(group, _, member)| (group, member));
        found.ok_or_else(|| {
            FailureKind::Denied
                .because(format!("{name} is not an escrow user whom the site key has certified"))
        })
    }

    /// Refuses to escrow with fewer than three groups of three to five members.
    pub fn check_ready(&self) -> Result<()> {
        if self.in_use().count() < MIN_GROUPS
            || self.in_use().any(|(_, group)| !FULL_GROUP.contains(&group.members.len()))
        {
            return Err(FailureKind::Denied.because(
                "a site escrows nothing until it has at least three groups, each of three to five members",
            ));
        }
        Ok(())
    }

    /// Refuses a roster that breaks a rule by itself, or that gives the site-key admin a second part.
    pub fn check(&self, site: &SiteCertificate) -> Result<()> {
        let refuse = |why: String| Err(FailureKind::Denied.because(why));
        if self.groups.len() > MAX_GROUPS {
            return refuse(format!("a site has at most {MAX_GROUPS} escrow groups"));
        }
        for (name, Group { quorum, dealer, members, .. }) in &self.groups {
            if *quorum < MIN_QUORUM
                || usize::from(*quorum) > members.len()
                || members.len() > *FULL_GROUP.end()
            {
                let count = members.len();
                return refuse(format!(
                    "a group has at most five members and a quorum of two or more of them, but {name} would need {quorum} of {count}"
                ));
            }
            if !members.contains_key(dealer) {
                return refuse(format!("{dealer} cannot be the dealer of {name} without being in it"));
            }
        }
        let token = |custody: Custody| match custody {
            Custody::Token { serial, .. } => Some(serial.to_string()),
            Custody::File => None,
        };
        let mut taken: BTreeSet<_> = [site.key.to_string()].into_iter().chain(token(site.custody)).collect();
        let mut names = vec![&site.holder];
        for (_, name, Member { identity, custody }) in self.members() {
            if *custody == Custody::File && !self.allows_files {
                return refuse(format!("this site forbids keys in files, and {name}'s are in one"));
            }
            let held = [identity.signing_key.to_string(), identity.recipient.to_string()]
                .into_iter()
                .chain(token(*custody));
            if names.iter().any(|other| look_alike(other.as_str(), name.as_str()))
                || !held.into_iter().all(|key| taken.insert(key))
            {
                return refuse(format!(
                    "no name, key or token has two places, the site key's included, but {name}'s would"
                ));
            }
            names.push(name);
        }
        Ok(())
    }
}

impl Group {
    /// The same for two groups only if shares dealt for one will do for the other.
    pub fn shape(&self) -> Hash {
        let holders = self.members.iter().map(|(name, member)| {
            format!(" {name} {} {}", member.identity.signing_key, member.identity.recipient)
        });
        Hash::of(
            format!("strongroom group shape 1 {}{}", self.quorum, holders.collect::<String>()).as_bytes(),
        )
    }
}
