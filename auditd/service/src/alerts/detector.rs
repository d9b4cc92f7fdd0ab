//! Reads each record once, and says which call for an alert.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use rusqlite::Connection;
use strongroom_audit_protocol::{Alert, Columns};
use strongroom_common::{FailureKind, Result, Timestamp, size};

use super::{BULK_READING, FAILED_LOGINS, Kind, RECOVERY, ROLE_CHANGE, causes};
use crate::calendar::{day_at, day_of};
use crate::config::Thresholds;
use crate::index::keywords;
use crate::index::tallies::{self, Measure};

const MINUTE_MICROS: i64 = 60 * 1_000_000;
const LOGIN_WINDOW_MICROS: i64 = 10 * MINUTE_MICROS;
const MAX_TRACKED: usize = 100_000;
/// Reading is unusual at twice the user's busiest day among this many before.
const USUAL_DAYS: i64 = 30;
/// While an alert is open, its like is not raised again for this long.
const QUIET: Duration = Duration::from_hours(1);

pub(crate) struct Detector {
    thresholds: Thresholds,
    /// When logins were refused, for each name and each peer.
    refusals: HashMap<String, Vec<i64>>,
    /// For each user's files opened and bytes fetched: the hour, and the sum in it. Their client's clock moves only the first.
    reading: BTreeMap<String, [(i64, u64); 2]>,
    /// The last admin action that changed a role. One alert covers all that it changed.
    role_action: Option<String>,
    causes: Vec<Cause>,
}

struct Cause {
    alert: Alert,
    /// For reading: its day, measure and amount, which are still to be compared with the user's habits.
    reading: Option<(i64, Measure, u64)>,
}

impl Detector {
    pub(crate) fn new(thresholds: Thresholds) -> Self {
        Self {
            thresholds,
            refusals: HashMap::new(),
            reading: BTreeMap::new(),
            role_action: None,
            causes: Vec::new(),
        }
    }

    pub(crate) fn see(&mut self, record: &Columns) {
        match (record.action, record.outcome) {
            ("file.open" | "vault.fetch", "ok") => return self.count_reading(record),
            ("session.login" | "escrow.login" | "audit.login" | "audit.enroll", "denied") => {
                return self.count_refusal(record);
            }
            ("account.role", "ok") => {
                let action = keywords::detail(record, "admin-action");
                if action.is_some() && std::mem::replace(&mut self.role_action, action.clone()) == action {
                    return self.widen_role_change();
                }
            }
            _ => {}
        }
        if let Some((kind, subject, message)) = causes::of(record) {
            self.note(kind, subject, message, record, None);
        }
    }

    fn note(
        &mut self,
        kind: Kind,
        subject: &str,
        message: String,
        record: &Columns,
        reading: Option<(i64, Measure, u64)>,
    ) {
        self.causes
            .push(Cause { alert: kind.about(subject, message, Some(record.seq.cast_unsigned())), reading });
    }

    fn widen_role_change(&mut self) {
        const MORE: &str = " The same action changed other roles too.";
        let last = self.causes.iter_mut().rev().find(|cause| cause.alert.kind == ROLE_CHANGE.id);
        last.filter(|cause| !cause.alert.message.ends_with(MORE))
            .into_iter()
            .for_each(|cause| cause.alert.message += MORE);
    }

    fn count_refusal(&mut self, record: &Columns) {
        let (name, peer) = (
            record.actor.or(record.object).unwrap_or_default(),
            keywords::detail(record, "peer").unwrap_or_default(),
        );
        let is_recent = |time: &i64| time.abs_diff(record.time) < LOGIN_WINDOW_MICROS.unsigned_abs();
        if self.refusals.len() > MAX_TRACKED {
            self.refusals.retain(|_, times| times.iter().any(is_recent));
        }
        let limit = self.thresholds.failed_logins.get();
        let mut reaches_limit = |key: &str| {
            let times = self.refusals.entry(key.to_owned()).or_default();
            times.retain(is_recent);
            times.push(record.time);
            times.drain(..times.len().saturating_sub(limit));
            times.len() == limit
        };
        // One peer that tries many names makes one alert. So does each name that is tried often, from wherever.
        let (subject, message) = match (reaches_limit(&peer), reaches_limit(name)) {
            (_, true) => (
                name,
                format!("{limit} logins as {name} were refused within ten minutes, the last from {peer}."),
            ),
            (true, _) => (
                peer.as_str(),
                format!("{limit} logins from {peer} were refused within ten minutes, the last as {name}."),
            ),
            _ => return,
        };
        self.note(FAILED_LOGINS, subject, message, record, None);
    }

    fn count_reading(&mut self, record: &Columns) {
        let Some(user) = record.actor else { return };
        let (which, measure, amount, threshold) = match record.action {
            "file.open" => (0, Measure::Opens, 1, self.thresholds.bulk_files.get()),
            _ => (
                1,
                Measure::Fetched,
                tallies::fetched(record),
                self.thresholds.bulk_mib.get().saturating_mul(1 << 20),
            ),
        };
        let (hour, mut total) = (record.time.div_euclid(60 * MINUTE_MICROS), 0);
        tallies::update(&mut self.reading, user, |sums| {
            let (current, sum) = sums[which];
            total = amount.saturating_add(if current == hour { sum } else { 0 });
            sums[which] = (hour, total);
        });
        // At the threshold, and at each doubling, since the first may have been usual for them.
        if (total / threshold).checked_ilog2() > ((total - amount) / threshold).checked_ilog2() {
            let what = if which == 0 {
                format!("opened {total} files")
            } else {
                format!("fetched {}", size::show(total))
            };
            let message = format!(
                "{user} {what} within an hour, over twice as much as on any of the {USUAL_DAYS} days before."
            );
            self.note(BULK_READING, user, message, record, Some((day_at(record.time), measure, total)));
        }
    }

    pub(crate) fn has_causes(&self) -> bool {
        !self.causes.is_empty()
    }

    /// The alerts that what it has seen calls for. They stay due until [`Detector::forget_causes`].
    pub(crate) fn due(&self, db: &Connection) -> Result<Vec<&Alert>> {
        let is_always = |alert: &Alert| [ROLE_CHANGE.id, RECOVERY.id].contains(&alert.kind.as_str());
        let (mut open, mut due) = (HashSet::new(), Vec::new());
        if !self.causes.iter().all(|cause| is_always(&cause.alert)) {
            super::each(db, Some(Timestamp::now().minus(QUIET)), |alert| {
                open.extend(alert.acknowledged.is_none().then_some((alert.kind, alert.subject)));
                true
            })?;
        }
        for Cause { alert, reading } in &self.causes {
            let key = (alert.kind.clone(), alert.subject.clone());
            if !is_always(alert) && open.contains(&key) {
                continue;
            }
            // Where the past cannot be read, nothing is usual.
            let is_unusual =
                |(day, measure, amount): (_, _, u64)| match busiest(db, &alert.subject, day, measure) {
                    Err(failure) if failure.kind() == FailureKind::Integrity => Ok(true),
                    most => most.map(|most| amount / 2 > most),
                };
            if reading.map_or(Ok(true), is_unusual)? {
                open.insert(key);
                due.push(alert);
            }
        }
        Ok(due)
    }

    pub(crate) fn forget_causes(&mut self) {
        self.causes.clear();
    }
}

/// The most of `measure` that `user` had on one of the days before `today`.
fn busiest(db: &Connection, user: &str, today: i64, measure: Measure) -> Result<u64> {
    let mut days = HashMap::<i64, u64>::new();
    // A client chooses its own times, and an old one must not have the whole log added up.
    let first = today.max(day_of(Timestamp::now())) - USUAL_DAYS;
    tallies::each_day(db, first, |day, counts| {
        if let Some(sums) = counts.users.get(user).filter(|_| day < today) {
            let sum = days.entry(day).or_default();
            *sum = sum.saturating_add(sums[measure as usize]);
        }
    })?;
    Ok(days.into_values().max().unwrap_or(0))
}
