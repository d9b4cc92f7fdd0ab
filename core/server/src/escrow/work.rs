//! Which sealed shares an escrow user is given, for which task.

use rusqlite::params;
use strongroom_api::escrow::{PAGE, Task, Work, WorkQuery};
use strongroom_common::{FailureKind, RandomId, Result, Timestamp};
use strongroom_daemon::database::{Sql, parsed};
use strongroom_escrow::{CertifiedRecovery, Holding, SealedShare, Stage};
use strongroom_keys::{Order, Signed};

use super::checks::{denied, require};
use super::columns::{json, to_json};
use super::oversight::CANCELLED;
use super::step::Step;
use super::{orders, shares};
use crate::actions;

// In these, ?1 is the member, ?2 their group, ?3 its shape, ?4 the order and ?5 the account.
const HOLDS: &str = "EXISTS (SELECT 1 FROM holders WHERE deal = d.id AND member = ?1)";
pub(super) const UNPROVED: &str =
    "d.pending AND EXISTS (SELECT 1 FROM holders WHERE deal = d.id AND member = ?1 AND proved IS NULL)";
pub(super) const OUTDATED: &str = "NOT d.pending AND d.escrow_group = ?2 AND d.shape != ?3
    AND NOT EXISTS (SELECT 1 FROM deals WHERE pending AND account = d.account AND escrow_group = ?2)";
pub(super) const HAS_QUORUM: &str =
    "d.quorum <= (SELECT count(*) FROM releases WHERE deal = d.id AND occasion = ?4 AND NOT faulty)";
pub(super) const UNPASSED: &str = "EXISTS (SELECT 1 FROM holders WHERE deal = d.id AND member = ?1)
    AND NOT EXISTS (SELECT 1 FROM releases WHERE deal = d.id AND occasion = ?4 AND member = ?1 AND NOT faulty)";

impl Step<'_> {
    /// A recovery for which shares may be released now.
    pub(super) fn open_recovery(&mut self, id: RandomId) -> Result<(CertifiedRecovery, Signed<Order>)> {
        let (found, now) = (orders::get(self.db, id)?, Timestamp::now());
        let (signed, executed) = match (found.stage, found.signed.zip(found.executed)) {
            (Stage::Executed, Some(executed)) => executed,
            (Stage::Requested, _) => return Err(denied("the order has not been executed by a super-admin")),
            (Stage::Cancelled, _) => {
                let steps = orders::steps(self.db, id)?;
                let by = steps.iter().rfind(|step| step.did.starts_with(CANCELLED));
                let by = by.map(|step| format!(": at {}, {} {}", step.time, step.actor, step.did));
                return Err(denied(format!("the order is cancelled{}", by.unwrap_or_default())));
            }
            (stage, _) => return Err(denied(format!("the order is {stage}"))),
        };
        let recovery = self.authentic(CertifiedRecovery::verify(&signed, self.site(), now))?;
        require(recovery.id() == id, "the registry holds another order under that id")?;
        let opens = recovery.opens(executed);
        require(opens <= now, format!("the order's waiting period lasts until {opens}"))?;
        self.check_escrow_stands(&recovery).map(|()| (recovery, signed))
    }

    /// Refuses unless the actor is the designated user, and a quorum of every group is there.
    pub(super) fn check_may_finish(&self, recovery: &CertifiedRecovery) -> Result<()> {
        require(
            recovery.designated == self.actor,
            format!("shares are released only to the order's designated user, {}", recovery.designated),
        )?;
        let short = shares::short_groups(self.db, &recovery.account, recovery.id())?;
        let lacking = short.iter().map(ToString::to_string).collect::<Vec<_>>().join(", and ");
        require(
            short.is_empty(),
            format!("recovery needs a quorum of every group, and still lacks {lacking}"),
        )
    }

    pub(crate) fn work(&mut self, WorkQuery { task, after }: WorkQuery) -> Result<Work> {
        self.is(actions::ESCROW_FETCH, self.actor.clone());
        self.entry.note(|event| event.with("task", to_json(&task).replace(['"', '{', '}'], "")));
        let roster = self.roster()?;
        let (group_name, _) = roster.member(&self.actor)?;
        let group = roster.group(group_name)?;
        let (recovery, order) = match task {
            Task::Release(id) | Task::Finish(id) => Some(self.open_recovery(id)?).unzip(),
            _ => (None, None),
        };
        let condition = match (task, &recovery) {
            (Task::Release(_), _) => format!("NOT d.pending AND d.account = ?5 AND {HOLDS}"),
            (Task::Finish(_), Some(recovery)) => {
                self.check_may_finish(recovery).map(|()| "NOT d.pending AND d.account = ?5".to_owned())?
            }
            (Task::Pass, _) => format!("{OUTDATED} AND {UNPASSED}"),
            (Task::Deal, _) => {
                require(
                    group.dealer == self.actor,
                    format!("a group's keys are passed only to its dealer, {}", group.dealer),
                )?;
                format!("{OUTDATED} AND {HAS_QUORUM}")
            }
            (Task::Accept, _) => UNPROVED.to_owned(),
            (Task::Drill, _) => HOLDS.to_owned(),
            _ => return Err(FailureKind::Invalid.because("this release has no such task")),
        };
        let query = format!(
            "WITH due AS MATERIALIZED (SELECT id FROM deals d WHERE {condition} AND d.id > ?6)
             SELECT escrows.signed, deals.signed, orders.signed, (SELECT count(*) FROM due),
                 (SELECT json_group_object(member, json(signed)) FROM releases WHERE ?7 AND deal = deals.id AND occasion = ?4 AND NOT faulty),
                 (SELECT share FROM holders WHERE deal = deals.id AND member = ?1), deals.id
             FROM (SELECT id FROM due ORDER BY id LIMIT {PAGE}) JOIN deals USING (id) JOIN escrows USING (account)
             JOIN orders ON orders.id = roster ORDER BY deals.id"
        );
        let values = params![
            self.actor.as_str(),
            group_name.as_str(),
            group.shape().to_string(),
            recovery.as_ref().map_or(roster.mark().order, CertifiedRecovery::id).to_string(),
            recovery.as_ref().map(|recovery| recovery.account.as_str()),
            after.map_or_else(String::new, |id| id.to_string()),
            matches!(task, Task::Finish(_) | Task::Deal),
        ];
        let (mut select, mut left, mut last) = (self.db.prepare(&query).sql()?, 0, None);
        let holdings = select.query_map(values, |row| {
            (left, last) = (row.get(3)?, Some(parsed(row, 6)?));
            let share = row.get::<_, Option<_>>(5)?.map(SealedShare);
            Ok(Holding {
                escrow: json(row, 0)?,
                deal: json(row, 1)?,
                dealt_for: json(row, 2)?,
                releases: json(row, 4)?,
                share,
            })
        });
        let holdings: Vec<_> = holdings.and_then(Iterator::collect).sql()?;
        self.entry.note(|event| event.with("deals", holdings.len()));
        Ok(Work { order, holdings, left, last })
    }
}
