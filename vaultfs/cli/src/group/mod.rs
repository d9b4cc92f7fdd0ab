//! `strongroom group`.

mod freshness;
mod keeper;
mod settle;
mod trust;

use std::sync::Arc;

use serde_json::json;
use strongroom_api::{Listed, ListingQuery};
use strongroom_audit_protocol::Event;
use strongroom_client::{Client, Credentials, Home, ListOptions};
use strongroom_common::date::{self, DateOrder};
use strongroom_common::process::{say, say_json};
use strongroom_common::spelling::did_you_mean;
use strongroom_common::{
    AccountName, Context, FailureKind, ProjectName, Result, TeamName, Timestamp, VaultName, VaultRef,
};
use strongroom_fuse::Recorder;
use strongroom_policy::Change;
use strongroom_store::{Membership, Rights};

use self::keeper::GROUP;
pub(crate) use self::keeper::{Keeper, refusal_of};
pub(crate) use self::trust::Guard;
use crate::found::Found;
use crate::output::warn_of;
use crate::vault::{self, Kind};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a group, with an empty vault of the same name and you as its owner
    Create {
        /// A name that no other group at this site has
        name: VaultName,
        /// Tag it with this project; only certified members of that can then be added
        #[arg(long)]
        project: Option<ProjectName>,
        /// Charge it to this team of yours; otherwise to your first
        #[arg(long)]
        team: Option<TeamName>,
    },
    /// Add a member, who can read all that is there, or change what a member may do
    Add {
        /// A group that you own
        name: VaultRef,
        /// The account
        user: AccountName,
        /// Let them change the vault too
        #[arg(long)]
        write: bool,
        #[command(flatten)]
        terms: Admission,
    },
    /// Remove a member, cut off their mounts, and start a new key for all that is written from now on
    Remove {
        /// A group that you own
        name: VaultRef,
        /// The account
        user: AccountName,
    },
    /// List your groups or, with a name, its members as the owner has signed them
    List {
        /// A group of yours
        #[arg(conflicts_with = "ListOptions")]
        name: Option<VaultRef>,
        #[command(flatten)]
        options: ListOptions,
        /// Print one JSON object a line
        #[arg(long)]
        json: bool,
    },
    /// Make another member the owner; you stay as a writer
    HandOver {
        /// A group that you own
        name: VaultRef,
        /// The member
        user: AccountName,
    },
    /// Leave a group
    Leave {
        /// A group of yours
        name: VaultRef,
    },
}

#[derive(clap::Args)]
pub(crate) struct Admission {
    /// End their access after this day, in UTC
    #[arg(long, value_name = "DATE")]
    until: Option<String>,
    /// How to read a date such as 03/04/2031
    #[arg(long, value_name = "ORDER")]
    date_order: Option<DateOrder>,
    /// Refuse unless their key has these words, which they read to you from `strongroom status`
    #[arg(long)]
    pub(crate) words: Option<String>,
}

impl Admission {
    pub(crate) fn rights(&self, write: bool) -> Result<Rights> {
        let until = self
            .until
            .as_deref()
            .map(|day| date::parse(day, self.date_order).map(|day| *day.end()))
            .transpose()?;
        match until.filter(|until| *until <= Timestamp::now()) {
            Some(past) => Err(FailureKind::Invalid.because(format!("--until is in the past: {past}"))),
            None => Ok(Rights { write, until }),
        }
    }
}

/// How a member's rights read in a sentence.
pub(crate) fn describe(Rights { write, until }: Rights) -> String {
    format!(
        "{}{}",
        if write { "read and write" } else { "read" },
        until.map_or_else(String::new, |until| format!(" until {until}"))
    )
}

impl Command {
    pub(crate) fn run(self, home: &Home, credentials: &Credentials) -> Result<()> {
        let client = Arc::new(Client::at_home(home.clone(), credentials.clone())?);
        match self {
            Self::Create { name, project, team } => {
                vault::create(&client, &name, Kind::Group(None), project, team)?;
                with_keeper(
                    home,
                    &client,
                    &VaultRef { owner: Some(client.profile().account.clone()), name: name.clone() },
                    |_| Ok(()),
                ).map_err(|failure| match failure.kind() {
                    FailureKind::Integrity => FailureKind::Integrity.because(format!(
                        "{failure}. The site has the group again; if a backup was restored, mount it with --accept-rollback"
                    )),
                    _ => failure,
                })?;
                say(format_args!(
                    "Made the group {name}. `strongroom mount {name} DIR` opens it, and `strongroom group add {name} USER` shares it."
                ))
            }
            Self::Add { name, user, write, terms } => {
                let rights = terms.rights(write)?;
                with_keeper(home, &client, &name, |keeper| {
                    keeper.admit(&user, rights, terms.words.as_deref())
                })?;
                say(format_args!(
                    "{user} can {} in {name}, with `strongroom mount {name} DIR`.",
                    describe(rights)
                ))
            }
            Self::Remove { name, user } => {
                remove(home, &client, &name, &user)?;
                say(format_args!("Removed {user}, who has no key to anything that is written from now on."))?;
                say(format_args!(
                    "`strongroom vault rekey {name}` puts what is there already under the new key too."
                ))
            }
            Self::List { name: None, options, json } => options.print(&client, Listed::Groups, None, json),
            Self::List { name: Some(name), json, .. } => {
                print(&with_keeper(home, &client, &name, |keeper| keeper.roster())?, json)
            }
            Self::HandOver { name, user } => {
                with_keeper(home, &client, &name, |keeper| {
                    has(&keeper.roster()?, &user).and_then(|()| keeper.hand_over(&user))
                })?;
                say(format_args!("{user} now owns {name}. You stay as a writer."))
            }
            Self::Leave { name } => {
                client.change(Change::LeaveGroup { vault: name.for_user(&client.profile().account) })?;
                say(format_args!(
                    "You have left {name}. Its key changes as soon as its owner has it mounted."
                ))
            }
        }
    }
}

pub(crate) fn with_keeper<T>(
    home: &Home,
    client: &Arc<Client>,
    name: &VaultRef,
    work: impl FnOnce(&Keeper) -> Result<T>,
) -> Result<T> {
    before_settling(home, client, name, |keeper| keeper.settle().and_then(|_| work(keeper)))
}

fn before_settling<T>(
    home: &Home,
    client: &Arc<Client>,
    name: &VaultRef,
    work: impl FnOnce(&Keeper) -> Result<T>,
) -> Result<T> {
    let found = Found::ask(home, client.clone(), name, Default::default())?;
    let reporter = found.reporter()?;
    let outcome = Keeper::of(&found, &reporter).and_then(|keeper| work(&keeper));
    // The main service records what reaches it, and a false roster has been recorded as a refusal.
    if let Some(failure) = outcome.as_ref().err().filter(|failure| failure.kind() != FailureKind::Integrity) {
        reporter.record(Event::now(GROUP).ended_by(&failure.clone().with_kind(FailureKind::Failed)));
    }
    warn_of(reporter.finish());
    outcome
}

fn remove(home: &Home, client: &Arc<Client>, name: &VaultRef, user: &AccountName) -> Result<()> {
    before_settling(home, client, name, |keeper| {
        has(&keeper.roster()?, user)?;
        // Settling removes them itself, if they have left.
        keeper.settle()?;
        if keeper.roster()?.members().contains_key(user) { keeper.remove(user) } else { Ok(()) }
    })
}

fn has(roster: &Membership, user: &AccountName) -> Result<()> {
    let hint = || did_you_mean(user.as_str(), roster.members().keys().map(AccountName::as_str));
    roster
        .members()
        .get(user)
        .map(drop)
        .ok_or_else(|| FailureKind::NotFound.because(format!("the group has no member {user}{}", hint())))
}

fn print(roster: &Membership, json: bool) -> Result<()> {
    roster.members().iter().try_for_each(|(account, member)| {
        let (Rights { write, until }, is_owner, words) = (member.rights, account == roster.owner(), member.identity.words());
        match json {
            true => say_json(&json!({ "account": account, "owner": is_owner, "write": write, "until": until, "words": words })),
            false => say(format_args!("{account:<16} {:<15} {words}", if is_owner { "owner".to_owned() } else { describe(member.rights) })),
        }
    })
}

/// After a recovery. A group that fails now is tried again whenever it is opened.
pub(crate) fn rejoin_all(home: &Home, client: &Arc<Client>) -> Result<()> {
    let query =
        ListingQuery { columns: ["founder", "name"].map(str::to_owned).into(), ..ListingQuery::default() };
    for listed in [Listed::Groups, Listed::Shares] {
        for row in client.list(listed, &query)?.rows {
            let name = row.iter().filter_map(|cell| cell.as_str()).collect::<Vec<_>>().join("/");
            warn_of(
                with_keeper(home, client, &name.parse()?, |_| Ok(()))
                    .context(|| format!("cannot rejoin {name} yet")),
            );
        }
    }
    Ok(())
}
