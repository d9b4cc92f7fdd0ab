//! `strongroom group`.

use serde_json::json;
use strongroom_api::Listed;
use strongroom_commands::ListOptions;
use strongroom_common::date::{self, DateOrder};
use strongroom_common::{AccountName, ProjectName, Result, TeamName, Timestamp, VaultName, VaultRef};
use strongroom_researcher::{MemberRequest, Researcher};
use strongroom_terminal::process::{say, say_json};
use strongroom_vault_format::{Membership, Rights};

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
        admission: Admission,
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
    pub(crate) fn until(&self) -> Result<Option<Timestamp>> {
        self.until.as_deref().map(|day| date::parse(day, self.date_order).map(|day| *day.end())).transpose()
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
    pub(crate) fn run(self, researcher: &Researcher) -> Result<()> {
        let change = |group: &VaultRef, request| researcher.prepare_member_change(group, request)?.approve();
        match self {
            Self::Create { name, project, team } => {
                researcher.create_group(&name, project, team)?;
                say(format_args!(
                    "Made the group {name}. `strongroom mount {name} DIR` opens it, and `strongroom group add {name} USER` shares it."
                ))
            }
            Self::Add { name, user, write, admission } => {
                let rights = Rights { write, until: admission.until()? };
                change(
                    &name,
                    MemberRequest::Admit { account: user.clone(), rights, words: admission.words },
                )?;
                say(format_args!(
                    "{user} can {} in {name}, with `strongroom mount {name} DIR`.",
                    describe(rights)
                ))
            }
            Self::Remove { name, user } => {
                change(&name, MemberRequest::Remove(user.clone()))?;
                say(format_args!("Removed {user}, who has no key to anything that is written from now on."))?;
                say(format_args!(
                    "`strongroom vault rekey {name}` puts what is there already under the new key too."
                ))
            }
            Self::List { name: None, options, json } => {
                options.print_from(json, |query| researcher.list(Listed::Groups, &query))
            }
            Self::List { name: Some(name), json, .. } => print(&researcher.member_list(&name)?, json),
            Self::HandOver { name, user } => {
                change(&name, MemberRequest::HandOver(user.clone()))?;
                say(format_args!("{user} now owns {name}. You stay as a writer."))
            }
            Self::Leave { name } => {
                researcher.leave_group(&name)?;
                say(format_args!(
                    "You have left {name}. Its key changes as soon as its owner has it mounted."
                ))
            }
        }
    }
}

fn print(member_list: &Membership, json: bool) -> Result<()> {
    member_list.members().iter().try_for_each(|(account, member)| {
        let (Rights { write, until }, words) = (member.rights, member.identity.words());
        let is_owner = account == member_list.owner();
        if json {
            return say_json(&json!({ "account": account, "owner": is_owner, "write": write, "until": until, "words": words }));
        }
        let standing = if is_owner { "owner".to_owned() } else { describe(member.rights) };
        say(format_args!("{account:<16} {standing:<15} {words}"))
    })
}
