//! `strongroom-admin order request`.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use strongroom_api::escrow::{Act, Escrowed};
use strongroom_api::routes;
use strongroom_client::escrow::custody_of;
use strongroom_client::{Call, Method};
use strongroom_common::process::{say, say_json};
use strongroom_common::spelling::did_you_mean;
use strongroom_common::versioned::Format;
use strongroom_common::{
    AccountName, Failure, FailureKind, GroupName, RandomId, Remark, Result, Timestamp, date, files,
    parse_span,
};
use strongroom_escrow::{Enrolment, OrderRequest, wording};
use strongroom_keys::{
    Group, Instruction, Member, Order, PublicIdentity, Purpose, Recovery, Roster, Signed, Site,
};

use crate::Admin;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Create, change or delete escrow groups; with no change, have a new site key sign them as they are
    Groups(Groups),
    /// Have a key recovered from escrow
    Recovery(Recover),
}

#[derive(clap::Args)]
struct Paper {
    /// A new file for the request
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// How long the whole ceremony may take, up to 90d
    #[arg(long, value_name = "TIME", default_value = "14d", value_parser = parse_span)]
    valid_for: Duration,
}

/// `GROUP=VALUE`.
#[derive(Clone)]
struct InGroup<T>(GroupName, T);

impl<T: FromStr<Err: std::fmt::Display>> FromStr for InGroup<T> {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self> {
        let (group, value) = text
            .split_once('=')
            .ok_or_else(|| FailureKind::Invalid.because("put the group's name and = before it"))?;
        Ok(Self(
            group.parse()?,
            value.parse().map_err(|error: T::Err| FailureKind::Invalid.because(error.to_string()))?,
        ))
    }
}

#[derive(clap::Args)]
pub(crate) struct Groups {
    /// Add the escrow user whose enrolment is in FILE; a group is created by its first members
    #[arg(long, value_name = "GROUP=FILE")]
    add: Vec<InGroup<PathBuf>>,
    /// Remove an escrow user
    #[arg(long, value_name = "NAME")]
    remove: Vec<AccountName>,
    /// How many members it takes; otherwise a majority, if the group's size changes
    #[arg(long, value_name = "GROUP=N")]
    quorum: Vec<InGroup<u8>>,
    /// The member who is to split their group's keys afresh; otherwise one who stays
    #[arg(long, value_name = "NAME")]
    dealer: Vec<AccountName>,
    /// Give a group no new escrows, and ask its users to escrow afresh, so that it can be deleted later
    #[arg(long, value_name = "GROUP")]
    retire: Vec<GroupName>,
    /// Delete a group
    #[arg(long, value_name = "GROUP")]
    delete: Vec<GroupName>,
    /// Whether members' keys may be in files instead of on tokens; at first they may not
    #[arg(long, value_name = "yes|no", value_parser = clap::builder::BoolishValueParser::new())]
    allow_files: Option<bool>,
    /// Go ahead even though some escrows could then not be recovered, and delete those
    #[arg(long)]
    give_up_escrows: bool,
    /// The roster's number, if it must get past ones that were lost when a backup was restored
    #[arg(long, value_name = "N")]
    serial: Option<u64>,
    #[command(flatten)]
    paper: Paper,
}

#[derive(clap::Args)]
pub(crate) struct Recover {
    /// Whose key
    account: AccountName,
    /// The receiving key: from the user's `strongroom recover start`, or for lawful access the reader's public.json
    #[arg(long, value_name = "FILE")]
    to: PathBuf,
    /// The escrow user to whom shares are released
    #[arg(long, value_name = "NAME")]
    designated: AccountName,
    /// Why; everyone who takes part is shown it
    #[arg(long)]
    reason: Remark,
    /// Release nothing for this long after execution, such as 48h, and tell the user at login meanwhile
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = parse_span)]
    wait: Duration,
    /// Not a lost key: let this account read the user's vaults
    #[arg(long, value_name = "READER", requires = "until")]
    lawful_access: Option<AccountName>,
    /// When that access ends: a date, or a length of time
    #[arg(long, value_name = "DATE", requires = "lawful_access")]
    until: Option<String>,
    #[command(flatten)]
    paper: Paper,
}

impl Command {
    pub(super) fn run(self, admin: &Admin) -> Result<()> {
        let (site, in_force) = admin.certificates()?;
        let before = in_force.as_ref().map(|signed| site.verify_past_order(signed)).transpose()?;
        let before = before.and_then(|order| order.roster().cloned()).unwrap_or_default();
        let (mut enrolments, mut changes) = (Vec::new(), Vec::new());
        let (instruction, paper) = match self {
            Self::Groups(groups) => {
                let after = groups.applied_to(&before, &site, &mut enrolments)?;
                changes = wording::changes(&before, &after);
                (Instruction::Roster(after), groups.paper)
            }
            Self::Recovery(recover) => {
                (Instruction::Recover(Box::new(recover.drawn_up(admin)?)), recover.paper)
            }
        };
        // Before the order is dated, so that it does not age at a prompt.
        admin.client.identity()?;
        let issued = Timestamp::now();
        let order =
            Order { id: RandomId::generate(), issued, expires: issued.plus(paper.valid_for), instruction };
        let request = OrderRequest {
            order,
            requester: admin.client.profile().account.clone(),
            roster: in_force,
            enrolments,
        };
        let signed = admin.client.sign(&request)?;
        signed.create(&paper.out)?;
        admin.oversee(Act::Request(signed)).inspect_err(|_| drop(files::remove(&paper.out)))?;
        if admin.json {
            return say_json(&request.order);
        }
        wording::order(&request.order).iter().chain(&changes).try_for_each(say)?;
        let (file, holder) = (paper.out.display(), &site.certificate().holder);
        say(format_args!(
            "Wrote {file}. Next, {holder} signs it with `strongroom-ceremony site sign`, and you execute what comes back."
        ))
    }
}

impl Groups {
    fn applied_to(
        &self,
        before: &Roster,
        site: &Site,
        enrolments: &mut Vec<Signed<Enrolment>>,
    ) -> Result<Roster> {
        let (allows_files, gives_up_escrows) =
            (self.allow_files.unwrap_or(before.allows_files), self.give_up_escrows);
        let mut roster = Roster {
            serial: self.serial.unwrap_or(before.serial + 1),
            allows_files,
            gives_up_escrows,
            groups: before.groups.clone(),
        };
        for name in &self.remove {
            group_of(&mut roster, name)?.members.remove(name);
        }
        for name in &self.delete {
            group(&mut roster, name)?;
            roster.groups.remove(name);
        }
        for InGroup(name, file) in &self.add {
            let signed = Signed::load(file)?;
            let Enrolment { name: member, identity, token } = Enrolment::verify(&signed, site.id())?;
            let new =
                || Group { quorum: 0, dealer: member.clone(), retired: false, members: Default::default() };
            let joined = Member { custody: custody_of(token.as_ref(), &identity)?, identity };
            if roster
                .groups
                .entry(name.clone())
                .or_insert_with(new)
                .members
                .insert(member.clone(), joined)
                .is_some()
            {
                return Err(FailureKind::Conflict.because(format!(
                    "{member} is in {name} already; to change their keys, also pass --remove"
                )));
            }
            enrolments.push(signed);
        }
        for (name, group) in &mut roster.groups {
            let old = before.groups.get(name);
            if old.is_none_or(|old| old.members.len() != group.members.len()) {
                group.quorum = u8::try_from(group.members.len() / 2 + 1).unwrap_or(u8::MAX).max(2);
            }
            let stays = |member: &&AccountName| {
                old.is_none_or(|old| old.members.get(*member) == group.members.get(*member))
            };
            let current = group.members.contains_key(&group.dealer).then_some(&group.dealer);
            let candidates: Vec<_> = current.into_iter().chain(group.members.keys()).collect();
            if let Some(dealer) = candidates.iter().copied().find(stays).or(candidates.first().copied()) {
                group.dealer = dealer.clone();
            }
        }
        self.quorum.iter().try_for_each(|InGroup(name, quorum)| {
            group(&mut roster, name).map(|group| group.quorum = *quorum)
        })?;
        self.dealer
            .iter()
            .try_for_each(|name| group_of(&mut roster, name).map(|group| group.dealer = name.clone()))?;
        self.retire.iter().try_for_each(|name| group(&mut roster, name).map(|group| group.retired = true))?;
        Ok(roster)
    }
}

fn group<'a>(roster: &'a mut Roster, name: &GroupName) -> Result<&'a mut Group> {
    let hint = did_you_mean(name.as_str(), roster.groups.keys().map(GroupName::as_str));
    roster
        .groups
        .get_mut(name)
        .ok_or_else(|| FailureKind::NotFound.because(format!("there is no escrow group {name}{hint}")))
}

fn group_of<'a>(roster: &'a mut Roster, member: &AccountName) -> Result<&'a mut Group> {
    let hint = did_you_mean(member.as_str(), roster.members().map(|(_, name, _)| name.as_str()));
    let found = roster.groups.values_mut().find(|group| group.members.contains_key(member));
    found.ok_or_else(|| FailureKind::NotFound.because(format!("there is no escrow user {member}{hint}")))
}

impl Recover {
    fn drawn_up(&self, admin: &Admin) -> Result<Recovery> {
        let receiver = PublicIdentity::load(&self.to)?;
        let purpose = match self.lawful_access.clone().zip(self.until.as_deref()) {
            Some((reader, until)) => {
                Purpose::LawfulAccess { reader, until: *date::parse(until, None)?.end() }
            }
            None => Purpose::LostKey,
        };
        let Escrowed { escrow, identity } = admin.client.call(
            Method::GET,
            &routes::fill(routes::ESCROWED, &[&self.account]),
            Call::receive_json,
        )?;
        let (account, designated, reason) =
            (self.account.clone(), self.designated.clone(), self.reason.clone());
        Ok(Recovery {
            account,
            identity,
            escrow,
            designated,
            receiver,
            purpose,
            reason,
            wait_seconds: self.wait.as_secs(),
        })
    }
}
