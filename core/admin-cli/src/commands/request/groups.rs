//! `strongroom-admin order request groups`.

use std::path::PathBuf;
use std::str::FromStr;

use strongroom_admin::{Admin, GroupChanges, Request};
use strongroom_common::{AccountName, Failure, FailureKind, GroupName, Result};
use strongroom_keys::Signed;

use super::Paper;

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
    #[arg(long, value_name = "yes|no", hide_possible_values = true, value_parser = clap::builder::BoolishValueParser::new())]
    allow_files: Option<bool>,
    /// Go ahead even though up to N escrows could then not be recovered, and delete those
    #[arg(long, value_name = "N", default_value_t = 0)]
    give_up_escrows: u32,
    /// The roster's number, if it must get past ones that were lost when a backup was restored
    #[arg(long, value_name = "N")]
    serial: Option<u64>,
    #[command(flatten)]
    paper: Paper,
}

impl Groups {
    pub(super) fn prepare(self, admin: &Admin) -> Result<(Request, PathBuf)> {
        let Self { add, remove, quorum, dealer, retire, delete, allow_files, give_up_escrows, serial, paper } =
            self;
        let load = |InGroup(group, file): InGroup<PathBuf>| Ok((group, Signed::load(&file)?));
        let add = add.into_iter().map(load).collect::<Result<_>>()?;
        let quorum = quorum.into_iter().map(|InGroup(group, quorum)| (group, quorum)).collect();
        let changes = GroupChanges {
            add,
            remove,
            quorum,
            dealer,
            retire,
            delete,
            allow_files,
            give_up_escrows,
            serial,
        };
        Ok((admin.prepare_groups_request(changes, paper.valid_for)?, paper.out))
    }
}
