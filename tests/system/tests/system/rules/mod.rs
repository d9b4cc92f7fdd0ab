//! Who may do what: each rule's test has what it allows and what it refuses.

mod accounts;
pub(crate) mod permissions;
mod projects;
mod roles;
mod site;
mod teams;
mod vms;

use std::ops::Deref;

use serde_json::Value;
use strongroom_api::{Listed, ListingQuery};
use strongroom_client::Client;
use strongroom_common::{RandomId, Timestamp};
use strongroom_system_tests::{DENIED, FAILED, Outcome, Record, Trial, wait_for};

pub(crate) const NEEDS_PERMISSION: &str = "an action needs its permission";
pub(crate) const USERS_REACH: &str = "a user reaches only what they own";
pub(crate) const SUB_ADMINS_REACH: &str = "a sub-admin reaches only the teams and projects assigned to them";
const RANK: &str = "to change an account you need a role at least as high";
const NOT_ACTIVE: &str = "only once it is in a team and an administrator has activated it";

/// Changes that only follow from others.
const BOOKKEEPING: [&str; 4] =
    ["account.earlier-permissions", "team.divided", "counter.create", "counter.last"];
/// The listings that between them show all that an action can change.
const EVERYTHING: [Listed; 12] = [
    Listed::Accounts,
    Listed::Teams,
    Listed::TeamMembers,
    Listed::Projects,
    Listed::Certifications,
    Listed::Requirements,
    Listed::Levels,
    Listed::Vaults,
    Listed::Profiles,
    Listed::Announcements,
    Listed::Flags,
    Listed::Settings,
];

/// A trial in which `superadmin` and the auditor watch what each command does.
///
/// A command line is `strongroom-admin`'s, unless it begins with a program's name.
pub(crate) struct Site {
    witness: Client,
    trial: Trial,
}

impl Deref for Site {
    type Target = Trial;

    fn deref(&self) -> &Trial {
        &self.trial
    }
}

impl Site {
    pub(crate) fn of(trial: Trial) -> Self {
        Self { witness: trial.client("superadmin"), trial }
    }

    #[track_caller]
    pub(crate) fn tries(&self, account: &str, line: &str) -> Outcome {
        let program = if line.starts_with("strongroom") { "" } else { "strongroom-admin" };
        self.run(account, &format!("{program} {line}"))
    }

    /// Runs commands, with `; ` between them, that must succeed. Returns what they printed.
    #[track_caller]
    pub(crate) fn does(&self, account: &str, lines: &str) -> String {
        let mut printed = String::new();
        for line in lines.split("; ") {
            printed += &self.tries(account, line).succeeds();
        }
        printed
    }

    /// Registers accounts, which stay new.
    pub(crate) fn enrol(&self, names: &[&str]) {
        names.iter().for_each(|name| drop(self.register(name, name, &self.issuer()).succeeds()));
    }

    /// Makes an active account.
    #[track_caller]
    pub(crate) fn hire(&self, name: &str, profile: &str, team: &str) {
        self.enrol(&[name]);
        self.does(
            "superadmin",
            &format!("user profile {name} {profile}; user activate {name} --team {team}"),
        );
    }

    /// The objects that a command prints with `--json`.
    #[track_caller]
    pub(crate) fn rows(&self, account: &str, line: &str) -> Vec<Value> {
        let printed = self.does(account, &format!("{line} --json"));
        printed.lines().map(|row| serde_json::from_str(row).unwrap()).collect()
    }

    /// One column of a listing, with spaces between the items of a list.
    #[track_caller]
    pub(crate) fn column(&self, account: &str, line: &str, column: &str) -> Vec<String> {
        self.rows(account, line).iter().map(|row| text(row.get(column).unwrap())).collect()
    }

    /// One field of an account.
    #[track_caller]
    pub(crate) fn field(&self, name: &str, field: &str) -> String {
        self.column("superadmin", &format!("user show {name}"), field).remove(0)
    }

    /// The permissions of a profile.
    #[track_caller]
    fn profile(&self, name: &str) -> String {
        self.column("superadmin", &format!("profile list --where name={name}"), "permissions").remove(0)
    }

    /// Asserts that a command succeeds, and that the audit log has just these changes under its
    /// author's name, each as `ACTION OBJECT: BEFORE -> AFTER`. One `*` stands for any text.
    #[track_caller]
    pub(crate) fn changes(&self, account: &str, line: &str, expected: &[&str]) {
        let (outcome, records) = self.recording(|| self.tries(account, line));
        outcome.succeeds();
        let made = changes_among(&records);
        let fits = |((record, found), expected): (&(&Record, String), &&str)| {
            let around = expected.split_once('*');
            record.actor.as_deref() == Some(account)
                && around.map_or(found == expected, |(start, end)| {
                    found.starts_with(start) && found.ends_with(end)
                })
        };
        let found: Vec<_> = made.iter().map(|(_, change)| change).collect();
        assert!(
            made.len() == expected.len() && made.iter().zip(expected).all(fits),
            "{account}: {line}\nrecorded {found:#?}\nand not {expected:#?}"
        );
    }

    /// Asserts that a command is denied by `rule`, changes nothing, and is recorded as `ACTION OBJECT`.
    #[track_caller]
    pub(crate) fn refuses(&self, account: &str, line: &str, recorded: &str, rule: &str) {
        self.ends_badly(account, line, (DENIED, "denied"), recorded, rule);
    }

    /// [`Site::refuses`], for what is not a matter of who asks.
    #[track_caller]
    pub(crate) fn rejects(&self, account: &str, line: &str, recorded: &str, cause: &str) {
        self.ends_badly(account, line, (FAILED, "failed"), recorded, cause);
    }

    #[track_caller]
    fn ends_badly(&self, account: &str, line: &str, (code, end): (i32, &str), recorded: &str, cause: &str) {
        let (outcome, records) = self.changes_nothing(account, line);
        outcome.fails(code, cause);
        let tells = |record: &Record| {
            record.actor.as_deref() == Some(account)
                && record.outcome == end
                && heading(record).starts_with(recorded)
                && record.details.values().any(|detail| detail.contains(cause))
        };
        assert!(records.iter().any(tells), "{account}: {line}\nhas no {recorded} {end} in {records:#?}");
    }

    /// Runs a command after which every listing must be the same, with no change in the audit log.
    #[track_caller]
    pub(crate) fn changes_nothing(&self, account: &str, line: &str) -> (Outcome, Vec<Record>) {
        let look =
            || EVERYTHING.map(|listed| self.witness.list(listed, &ListingQuery::default()).unwrap().rows);
        let before = look();
        let (outcome, records) = self.recording(|| self.tries(account, line));
        let made = changes_among(&records);
        assert!(made.is_empty(), "{account}: {line}\nmade {made:#?}");
        assert_eq!(look(), before, "{account}: {line}");
        (outcome, records)
    }

    /// All that the main service records during `work`.
    ///
    /// Its records arrive in order, so those between two marks are complete.
    pub(crate) fn recording<T>(&self, work: impl FnOnce() -> T) -> (T, Vec<Record>) {
        let mark = || {
            let filter = format!("name={}", RandomId::generate());
            let query = ListingQuery { filters: vec![filter.clone()], ..ListingQuery::default() };
            self.witness.list(Listed::Levels, &query).unwrap();
            filter
        };
        let (since, first, result, last) = (Timestamp::now(), mark(), work(), mark());
        let records = wait_for("the audit log to catch up", || {
            let all = self.records(&format!("--sender main-service --since {since}"));
            let place = |mark| all.iter().position(|record| record.details.get("filters") == Some(mark));
            Some(all[place(&first)? + 1..place(&last)?].to_vec())
        });
        (result, records)
    }
}

/// A cell of a listing, as text.
pub(crate) fn text(cell: &Value) -> String {
    match cell {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(text).collect::<Vec<_>>().join(" "),
        other => other.to_string(),
    }
}

fn heading(record: &Record) -> String {
    format!("{} {}", record.action, record.object.as_deref().unwrap_or_default())
}

fn changes_among(records: &[Record]) -> Vec<(&Record, String)> {
    let made = records.iter().filter(|record| !BOOKKEEPING.contains(&record.action.as_str()));
    made.filter_map(|record| {
        let value =
            |side| record.details.get(side).map(|value| if value.is_empty() { "none" } else { value });
        Some((record, format!("{}: {} -> {}", heading(record), value("before")?, value("after")?)))
    })
    .collect()
}
