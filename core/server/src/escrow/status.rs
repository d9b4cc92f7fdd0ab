//! Where the groups and the ceremonies stand, and whom each waits for.

use std::time::Duration;

use rusqlite::params;
use strongroom_api::escrow::{
    Awaited, Ceremony, CoverQuery, GrantedAccess, GroupStatus, Prospect, RecoveryProgress, Status, Turn,
};
use strongroom_common::{AccountName, GroupName, RandomId, Result, Timestamp};
use strongroom_daemon::database::Sql;
use strongroom_escrow::{Stage, Transcript, wording};
use strongroom_keys::{Group, Purpose, Recovery, Signed};
use strongroom_policy::State;

use super::checks::names;
use super::orders::{self, OrderRow, roster_in_force};
use super::step::Step;
use super::work::{HAS_QUORUM, OUTDATED, UNPASSED, UNPROVED};
use super::{shares, shut_out};
use crate::registry::accounts;

/// A drill twice a year keeps every proof younger than this.
const PROOF_LIFE: Duration = Duration::from_hours(200 * 24);
const FINISHED_ORDERS_SHOWN: usize = 10;

impl Step<'_> {
    pub(crate) fn status(&mut self) -> Result<Status> {
        let mut status = Status {
            generation: self.site().certificate().generation,
            roster: 0,
            hindrance: None,
            groups: Vec::new(),
            ceremonies: Vec::new(),
        };
        if let Some(signed) = roster_in_force(self.db)? {
            let order = self.authentic(self.site().verify_past_order(&signed))?;
            for roster in order.roster().into_iter() {
                status.roster = roster.serial;
                status.groups = roster
                    .groups
                    .iter()
                    .map(|(name, group)| self.group_status(order.id, name, group))
                    .collect::<Result<_>>()?;
            }
        }
        status.hindrance =
            self.roster().and_then(|roster| roster.check_ready()).err().map(|failure| failure.to_string());
        let all = orders::select(self.db, "TRUE", [])?;
        let recent = all.len().saturating_sub(FINISHED_ORDERS_SHOWN);
        let gives_access =
            |found: &OrderRow| found.lawful_access().is_some_and(|access| access.until > Timestamp::now());
        for (index, found) in all.iter().enumerate() {
            let ceremony = self.ceremony(found)?;
            if index >= recent || !ceremony.waits_for.is_empty() || gives_access(found) {
                status.ceremonies.push(ceremony);
            }
        }
        Ok(status)
    }

    /// Answers only for the account's own keys, or for those that a recovery is to be sealed to.
    pub(crate) fn prospect(&mut self, CoverQuery { account, identity }: &CoverQuery) -> Result<Prospect> {
        let is_own = accounts::find_keys(self.db, account)?.as_ref() == Some(identity);
        let is_for_it = |found: &OrderRow| {
            let recovery = found.order.recovery();
            recovery.is_some_and(|recovery| {
                recovery.purpose == Purpose::LostKey && recovery.receiver == *identity
            })
        };
        let latest = orders::about(self.db, account)?
            .into_iter()
            .filter(is_for_it)
            .max_by_key(|found| found.order.issued);
        // Any user can look up an account's present keys.
        let latest = latest.filter(|found| !is_own || found.is_under_way());
        Ok(Prospect {
            awaits_activation: is_own && self.registry.directory().standing(account)?.1 == State::New,
            recovery: latest.map(|found| self.ceremony(&found)).transpose()?,
        })
    }

    fn ceremony(&mut self, found: &OrderRow) -> Result<Ceremony> {
        let (OrderRow { order, stage, executed, .. }, (waits_for, turn)) = (found, self.waits_for(found)?);
        let progress = |recovery: &Recovery| -> Result<_> {
            let is_collecting = matches!(stage, Stage::Requested | Stage::Executed);
            Ok(RecoveryProgress {
                account: recovery.account.clone(),
                is_of_lost_key: recovery.purpose == Purpose::LostKey,
                opens: executed.map(|executed| recovery.opens(executed)),
                groups: if is_collecting {
                    shares::progress(self.db, &recovery.account, order.id)?
                } else {
                    Vec::new()
                },
                access: match &recovery.purpose {
                    Purpose::LawfulAccess { reader, until } => {
                        Some(GrantedAccess { reader: reader.clone(), until: *until })
                    }
                    Purpose::LostKey => None,
                },
            })
        };
        let (title, recovery) = (wording::title(order), order.recovery().map(progress).transpose()?);
        let requested_by = orders::requester(self.db, order.id)?;
        Ok(Ceremony {
            id: order.id,
            title,
            stage: *stage,
            expires: order.expires,
            requested_by,
            waits_for,
            turn,
            recovery,
        })
    }

    fn waits_for(&mut self, found: &OrderRow) -> Result<(Vec<String>, Option<Turn>)> {
        let is_void =
            || found.signed.as_ref().is_some_and(|signed| self.site().verify_order(signed).is_err());
        let start_again = |why: &str| {
            Ok((vec![format!("a super-admin to cancel it and request another, since {why}")], None))
        };
        let turn_of = |who: &AccountName, step, to_run: &str| {
            Ok((vec![format!("{who} to run {to_run}")], Some(Turn { who: vec![who.clone()], step })))
        };
        let recovery = match (found.stage, found.order.recovery()) {
            (Stage::Requested, _) => {
                let to_run = "`strongroom-ceremony site sign`, and then a super-admin `strongroom-admin order execute`";
                return turn_of(&self.site().certificate().holder, Awaited::Signature, to_run);
            }
            (Stage::Executed | Stage::Delivered, _) if is_void() => {
                return start_again("the site's present key has not signed it");
            }
            (Stage::Delivered, Some(recovery)) => {
                return turn_of(&recovery.account, Awaited::Claim, "`strongroom recover finish`");
            }
            (Stage::Cancelled | Stage::Expired, Some(Recovery { account, .. })) => {
                let against = shut_out::order_against(self.db, account)?;
                let its_own = against.filter(|against| *against == found.order.id);
                return Ok((its_own.map(|_| shut_out::way_back(account)).into_iter().collect(), None));
            }
            (Stage::Executed, Some(recovery)) => recovery,
            _ => return Ok(Default::default()),
        };
        if !self.escrowed(&recovery.account).is_ok_and(|now| now.escrow == recovery.escrow) {
            return start_again("its escrow is gone");
        }
        if self.roster().is_ok_and(|roster| roster.member(&recovery.designated).is_err()) {
            return start_again("its designated user has left");
        }
        let opens =
            found.executed.map(|executed| recovery.opens(executed)).filter(|opens| *opens > Timestamp::now());
        let short = shares::short_groups(self.db, &recovery.account, found.order.id)?;
        match opens {
            Some(opens) => Ok((vec![format!("its waiting period to end, at {opens}")], None)),
            None if short.is_empty() => {
                turn_of(&recovery.designated, Awaited::Finish, "`strongroom-ceremony escrow finish`")
            }
            None => {
                let lines =
                    short.iter().map(|group| format!("{group} to run `strongroom-ceremony escrow release`"));
                let who = short.iter().flat_map(|group| group.0.awaited.clone()).collect();
                Ok((lines.collect(), Some(Turn { who, step: Awaited::Release })))
            }
        }
    }

    fn group_status(&self, order: RandomId, name: &GroupName, group: &Group) -> Result<GroupStatus> {
        let cutoff = Timestamp::now().minus(PROOF_LIFE).micros();
        let those_with = |condition: &str| -> Result<Vec<_>> {
            let mut query = self
                .db
                .prepare(&format!("SELECT ?5 FROM deals d WHERE d.escrow_group = ?2 AND {condition}"))
                .sql()?;
            let mut has = |member: &AccountName| {
                query.exists(params![
                    member.as_str(),
                    name.as_str(),
                    group.shape().to_string(),
                    order.to_string(),
                    cutoff
                ])
            };
            group
                .members
                .keys()
                .filter_map(|member| has(member).map(|has| has.then_some(member)).transpose())
                .collect::<Result<_, _>>()
                .sql()
        };
        let mut to_deal = those_with(&format!("{OUTDATED} AND {HAS_QUORUM}"))?;
        to_deal.retain(|member| **member == group.dealer);
        let steps = [
            (
                those_with(&format!("{OUTDATED} AND NOT {HAS_QUORUM} AND {UNPASSED}"))?,
                Awaited::Pass,
                "enough of ",
                "pass",
            ),
            (to_deal, Awaited::Deal, "", "deal"),
            (those_with(UNPROVED)?, Awaited::Accept, "", "accept"),
        ];
        let next =
            steps.into_iter().find(|(who, ..)| !who.is_empty()).map(|(who, step, how_many, command)| {
                let line = format!(
                    "{how_many}{} to run `strongroom-ceremony escrow {command}`",
                    names(who.iter().copied())
                );
                (line, Turn { who: who.into_iter().cloned().collect(), step })
            });
        let (waits_for, turn) = next.unzip();

        let margins = "SELECT count(*), min((SELECT count(*) FROM holders WHERE deal = id AND NOT faulty) - quorum),
            min((SELECT count(*) FROM holders WHERE deal = id AND proved > ?2) - quorum) FROM deals WHERE escrow_group = ?1 AND NOT pending";
        let (escrows, able, proved): (u64, Option<i64>, Option<i64>) =
            self.db.query_row(margins, params![name.as_str(), cutoff], |row| row.try_into()).sql()?;
        let unproved = those_with(
            "NOT d.pending AND EXISTS (SELECT 1 FROM holders WHERE deal = d.id AND member = ?1 AND coalesce(proved, 0) <= ?5)",
        )?;
        let drill = || {
            format!(
                "no drill of the last 200 days has proved all the shares of {}",
                names(unproved.iter().copied())
            )
        };
        let warning = match (able, proved) {
            (Some(..0), _) => {
                Some("some escrows CANNOT BE RECOVERED: too few members have a sound share".to_owned())
            }
            (Some(0), _) => {
                Some("it is one loss from failure: no member with a sound share can be spared".to_owned())
            }
            (_, Some(0)) => Some(format!("it may be one loss from failure: {}", drill())),
            (_, Some(_)) if !unproved.is_empty() => Some(drill()),
            _ => None,
        };
        Ok(GroupStatus {
            name: name.clone(),
            members: group.members.keys().cloned().collect(),
            quorum: group.quorum,
            escrows,
            waits_for: waits_for.into_iter().collect(),
            turn,
            warning,
        })
    }

    pub(crate) fn transcript(&mut self, id: RandomId) -> Result<Signed<Transcript>> {
        self.entry.note(|event| event.on(id));
        let OrderRow { order, signed, stage, .. } = orders::get(self.db, id)?;
        let transcript = Transcript::new(self.site(), order, signed, stage, orders::steps(self.db, id)?);
        Signed::sign(&transcript, self.site().id(), &self.credentials.identity)
    }
}
