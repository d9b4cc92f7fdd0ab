//! Reports, added up from the index's counts for each day.

mod forecast;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::{ControlFlow, RangeInclusive};

use rusqlite::Connection;
use strongroom_audit_protocol::auditor::MakeReport;
use strongroom_audit_protocol::report::{
    Activity, Count, Estimate, Listed, Month, Period, Report, Summary, SummaryRequest,
};
use strongroom_audit_protocol::{Columns, Event, encrypt_message};
use strongroom_common::{FailureKind, Result, Timestamp};
use strongroom_daemon::Peer;
use strongroom_daemon::database::Sql;
use strongroom_keys::{Service, Signed};

use crate::access::Caller;
use crate::actions;
use crate::calendar::{self, day_at, day_of, month_name, month_of};
use crate::index::keywords::{self, Field};
use crate::index::tallies::{self, Day, Measure, Measures};
use crate::log::row;
use crate::recorder::Recorder;
use crate::search::{Direction, Selection};

const MAX_DAYS: i64 = 50 * 366;
const MAX_LISTED: usize = 200;
const MAX_LISTED_BYTES: usize = MAX_LISTED * 4096;
const ESCROW_ACTIONS: [&str; 6] =
    ["order", "recovery.begin", "recovery.complete", "escrow.roster", "escrow.remove", "escrow.fault"];
/// These are violations only with that outcome.
const VIOLATIONS_BY_OUTCOME: [(&str, &str); 3] =
    [("audit.verify", "failed"), ("client.escrow", "denied"), ("client.group", "denied")];
const VIOLATION_ACTIONS: [&str; 6] = [
    "service.audit-unproved",
    "security.violation",
    "mount.integrity",
    "mount.rollback",
    "file.integrity",
    "service.audit-contradicted",
];
/// The service records these itself, and a client or a stranger can have it do so at will.
const PROVOKED_ACTIONS: [&str; 3] = ["audit.batch", "audit.stream.gap", "audit.forgery"];

pub(crate) fn make(recorder: &Recorder, peer: Peer, request: MakeReport) -> Result<Report> {
    let caller = Caller::authenticate(recorder, peer, &actions::REPORT, &request.session)?;
    let days = record(recorder, peer, caller.event(actions::REPORT), request.period)?;
    recorder.log.read(|db| {
        let sums = Sums::over(db, days.clone())?;
        let listed = |actions: &[&str]| listed(db, actions, &days);
        Ok(Report {
            teams: busiest_first(by_team(db, &sums.users, &days)?),
            summary: sums.summary(),
            users: busiest_first(sums.users),
            role_changes: listed(&["account.role"])?,
            escrow: listed(&ESCROW_ACTIONS)?,
            alerts: listed(&[actions::ALERT.as_str(), actions::ACKNOWLEDGE.as_str()])?,
            violations: listed(
                &[
                    &VIOLATION_ACTIONS[..],
                    &PROVOKED_ACTIONS,
                    &VIOLATIONS_BY_OUTCOME.map(|(action, _)| action),
                ]
                .concat(),
            )?,
        })
    })
}

/// The newest records of these actions. No client can fill the list with its own.
fn listed(db: &Connection, actions: &[&str], days: &RangeInclusive<i64>) -> Result<Listed> {
    let during = Selection::actions(actions)
        .between(calendar::start_of(*days.start()), calendar::start_of(days.end() + 1));
    let (mut listed, mut bytes) = (Listed { records: Vec::new(), more: false }, 0);
    let mut of_clients = BTreeMap::<String, usize>::new();
    during.each(db, Direction::NewestFirst, |columns, hash| {
        let is_harmless =
            |(action, outcome): &(_, _)| columns.action == *action && columns.outcome != *outcome;
        // A search also finds a record by when it arrived, and the counts do not.
        if VIOLATIONS_BY_OUTCOME.iter().any(is_harmless) || !days.contains(&day_at(columns.time)) {
            return Ok(ControlFlow::Continue(()));
        }
        let (size, mut used) = (row::text_bytes(columns).max(MAX_LISTED_BYTES / MAX_LISTED), 0);
        if let Some(client) = provoker(columns) {
            tallies::update(&mut of_clients, client, |sum| used = std::mem::replace(sum, *sum + size));
        }
        let is_full = bytes + size > MAX_LISTED_BYTES;
        if is_full || used >= MAX_LISTED_BYTES / 10 {
            listed.more = true;
        } else {
            bytes += size;
            listed.records.push(row::record(columns, hash)?);
        }
        Ok(if is_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    })?;
    Ok(listed)
}

/// Who could have had any number of such records made.
fn provoker<'a>(columns: &Columns<'a>) -> Option<&'a str> {
    match columns.action {
        // Its object is the address that was asked for, which names no sender.
        action if action == actions::FORGERY.as_str() => Some(action),
        action if PROVOKED_ACTIONS.contains(&action) => columns.object.or(Some(action)),
        _ => columns.sender.starts_with("user:").then_some(columns.sender),
    }
}

/// The main service has checked the role, and recorded the request in its own name too.
pub(crate) fn for_super_admin(
    recorder: &Recorder,
    peer: Peer,
    signed: &Signed<SummaryRequest>,
) -> Result<Vec<u8>> {
    let (site, event) = (&recorder.log.site, Event::now(actions::REPORT).with("peer", peer));
    let request = signed.verify(site.id(), &site.service(Service::Main).signing_key).and_then(|request| {
        let stale = || FailureKind::Denied.because("the request has expired; check both services' clocks");
        (request.expires > Timestamp::now()).then_some(request).ok_or_else(stale)
    });
    let request = request
        .map_err(|failure| recorder.refuse(peer, event.clone(), failure.with_kind(FailureKind::Denied)))?;
    let days = record(recorder, peer, event.with("super-admin", &request.account), request.period)?;
    encrypt_message(&recorder.log.read(|db| Sums::over(db, days))?.summary(), &request.reply_to)
}

/// Records that a report is being made, and returns its days.
fn record(recorder: &Recorder, peer: Peer, event: Event, period: Period) -> Result<RangeInclusive<i64>> {
    let first = period.since.map_or_else(|| recorder.log.read(installation), |since| Ok(day_of(since)))?;
    let last = period.until.map_or(day_of(Timestamp::now()), |until| day_at(until.micros() - 1));
    let event = event.with("since", calendar::date(first)).with("until", calendar::date(last));
    if !(0..MAX_DAYS).contains(&(last - first)) {
        return Err(recorder.refuse(
            peer,
            event,
            FailureKind::Usage.because("a report's period starts before it ends, and lasts up to 50 years"),
        ));
    }
    recorder.record_reading(peer, event).map(|_| first..=last)
}

/// The day of the first record of either service.
fn installation(db: &Connection) -> Result<i64> {
    let query = "SELECT min(time) FROM records WHERE seq IN (1, (SELECT min(seq) FROM batches WHERE sender = 'main-service'))";
    let (first, today) =
        (db.query_row(query, [], |row| row.get::<_, Option<i64>>(0)).sql()?, day_of(Timestamp::now()));
    Ok(first.map_or(today, |time| day_at(time).clamp(today - MAX_DAYS + 1, today)))
}

fn add<const N: usize>(sums: &mut [u64; N], more: &[u64; N]) {
    sums.iter_mut().zip(more).for_each(|(sum, more)| *sum = sum.saturating_add(*more));
}

struct Sums {
    period: RangeInclusive<i64>,
    actions: BTreeMap<String, [u64; 3]>,
    days: BTreeMap<i64, [u64; 3]>,
    users: BTreeMap<String, Measures>,
    /// Since the installation: records, and the accounts, vaults and files made.
    months: BTreeMap<i64, [u64; 4]>,
}

impl Sums {
    fn over(db: &Connection, period: RangeInclusive<i64>) -> Result<Self> {
        let installed = installation(db)?;
        let mut sums = Self {
            actions: BTreeMap::new(),
            days: period.clone().map(|day| (day, [0; 3])).collect(),
            users: BTreeMap::new(),
            months: (month_of(installed)..=month_of(day_of(Timestamp::now())))
                .map(|month| (month, [0; 4]))
                .collect(),
            period,
        };
        tallies::each_day(db, installed.min(*sums.period.start()), |day, counts| sums.take(day, counts))?;
        Ok(sums)
    }

    fn take(&mut self, day: i64, counts: &Day) {
        if let Some(month) = self.months.get_mut(&month_of(day)) {
            let made = |action| counts.actions.get(action).map_or(0, |outcomes| outcomes[0]);
            add(
                month,
                &[
                    counts.actions.values().flatten().sum(),
                    made("account.register"),
                    made("vault.create"),
                    made("file.create"),
                ],
            );
        }
        let Some(of_day) = self.days.get_mut(&day) else { return };
        for (action, outcomes) in &counts.actions {
            add(of_day, outcomes);
            tallies::update(&mut self.actions, action, |sums| add(sums, outcomes));
        }
        counts
            .users
            .iter()
            .for_each(|(user, measures)| tallies::update(&mut self.users, user, |sums| add(sums, measures)));
    }

    fn summary(&self) -> Summary {
        let count = |of: String, &[ok, denied, failed]: &[u64; 3]| Count { of, ok, denied, failed };
        let mut so_far = [0; 4];
        let month = |(month, made): (&i64, &[u64; 4])| {
            add(&mut so_far, made);
            Month {
                month: month_name(*month),
                records: made[0],
                accounts: so_far[1],
                vaults: so_far[2],
                files: so_far[3],
            }
        };
        let growth: Vec<_> = self.months.iter().map(month).collect();
        // The month of the installation and the present one are only parts.
        let whole: Vec<_> = growth.iter().rev().skip(1).rev().skip(1).map(|month| month.records).collect();
        let ahead = (month_of(day_of(Timestamp::now()))..).zip(forecast::extend(&whole));
        Summary {
            first_day: calendar::date(*self.period.start()).to_string(),
            last_day: calendar::date(*self.period.end()).to_string(),
            actions: self.actions.iter().map(|(action, outcomes)| count(action.clone(), outcomes)).collect(),
            days: self
                .days
                .iter()
                .map(|(day, outcomes)| count(calendar::date(*day).to_string(), outcomes))
                .collect(),
            growth,
            forecast: ahead.map(|(month, records)| Estimate { month: month_name(month), records }).collect(),
        }
    }
}

fn by_team(
    db: &Connection,
    users: &BTreeMap<String, Measures>,
    days: &RangeInclusive<i64>,
) -> Result<BTreeMap<String, Measures>> {
    let mut teams_of = HashMap::<String, BTreeSet<String>>::new();
    let changes = Selection::actions(&["account.teams"]).with_any([(Field::Outcome, "ok")]);
    changes.each::<()>(db, Direction::OldestFirst, |record, _| {
        let day = day_at(record.time);
        if let Some(user) = record.object.filter(|user| day <= *days.end() && users.contains_key(*user)) {
            let teams = teams_of.entry(user.to_owned()).or_default();
            if day < *days.start() {
                teams.clear();
            }
            teams.extend(
                keywords::detail(record, "after").unwrap_or_default().split_whitespace().map(str::to_owned),
            );
        }
        Ok(ControlFlow::Continue(()))
    })?;
    let mut sums = BTreeMap::new();
    for (user, teams) in teams_of {
        teams.iter().for_each(|team| tallies::update(&mut sums, team, |sums| add(sums, &users[&user])));
    }
    Ok(sums)
}

fn busiest_first(sums: BTreeMap<String, Measures>) -> Vec<Activity> {
    let activity = |(name, sums): (String, Measures)| {
        let of = |measure: Measure| sums[measure as usize];
        let (records, opens, changes) = (of(Measure::Records), of(Measure::Opens), of(Measure::Changes));
        Activity { name, records, opens, changes, denied: of(Measure::Denied), fetched: of(Measure::Fetched) }
    };
    let mut rows: Vec<_> = sums.into_iter().map(activity).collect();
    rows.sort_by_key(|row| std::cmp::Reverse(row.records));
    rows
}

#[test]
fn forgeries_share_one_allowance_whatever_their_addresses_and_each_client_has_its_own() {
    let of = |sender, action, object| {
        let (actor, vault, file, path, details, batch) = Default::default();
        let object = Some(object);
        provoker(&Columns {
            seq: 1,
            received: 0,
            sender,
            batch,
            time: 0,
            actor,
            action,
            outcome: "denied",
            object,
            vault,
            file,
            path,
            details,
        })
    };
    assert_eq!(
        ["/a", "/b"].map(|address| of("audit-service", "audit.forgery", address)),
        [Some("audit.forgery"); 2]
    );
    assert_eq!(of("audit-service", "audit.batch", "user:eve"), Some("user:eve"));
    assert_eq!(of("user:eve", "file.integrity", "ada/home"), Some("user:eve"));
    assert_eq!(of("main-service", "security.violation", "eve"), None);
}
