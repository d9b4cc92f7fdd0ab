//! Putting a new escrow roster in force.

use rusqlite::params;
use strongroom_audit_protocol::Event;
use strongroom_common::{AccountName, RandomId, Result};
use strongroom_daemon::database::Sql;
use strongroom_escrow::{Enrolment, Stage, wording};
use strongroom_keys::{Group, Roster, Signed};

use super::checks::{denied, names, require};
use super::columns::to_json;
use super::orders::roster_in_force;
use super::step::Step;
use super::{orders, shares};
use crate::actions;

/// How many numbers an escrow roster may skip, to get past those that a restore has lost.
const MAX_SKIPPED_SERIALS: u64 = 1000;

// In these, ?1 is the members who leave.
const LACKS_QUORUM: &str = "d.quorum > (SELECT count(*) FROM holders WHERE deal = d.id AND NOT faulty
    AND member NOT IN (SELECT value FROM json_each(?1)))";
const PROVED_SUCCESSOR: &str =
    "SELECT p.id FROM deals p WHERE p.pending AND (p.account, p.escrow_group) = (d.account, d.escrow_group)
    AND p.quorum <= (SELECT count(*) FROM holders WHERE deal = p.id AND proved IS NOT NULL
        AND member NOT IN (SELECT value FROM json_each(?1)))";

/// What an escrow roster would do to the one in force.
pub(super) struct Effects {
    before: Roster,
    /// The members who leave, move or have other keys, as a JSON list.
    leaving: String,
    /// The accounts whose escrows could no longer be recovered.
    lost: Vec<AccountName>,
}

impl Step<'_> {
    /// It may be an earlier site key's, since its successor must be able to follow it.
    fn previous_roster(&mut self) -> Result<Roster> {
        let Some(signed) = roster_in_force(self.db)? else { return Ok(Roster::default()) };
        let order = self.authentic(self.site().verify_past_order(&signed))?;
        Ok(order.roster().cloned().unwrap_or_default())
    }

    pub(super) fn check_enrolments(
        &mut self,
        roster: &Roster,
        enrolments: &[Signed<Enrolment>],
    ) -> Result<()> {
        let verified = enrolments
            .iter()
            .map(|signed| Enrolment::verify(signed, self.site().id()))
            .collect::<Result<Vec<_>>>();
        let (enrolled, before) = (self.authentic(verified)?, self.previous_roster()?);
        roster.members().try_for_each(|(_, name, member)| {
            let is_known = before.member(name).is_ok_and(|(_, known)| known == member);
            let has_asked = enrolled.iter().any(|one| one.name == *name && one.identity == member.identity);
            require(is_known || has_asked, format!("there is no enrolment from {name} for those keys"))
        })
    }

    pub(super) fn check_roster(&mut self, roster: &Roster) -> Result<Effects> {
        let before = self.previous_roster()?;
        roster.check(self.site().certificate())?;
        require(
            roster.serial > before.serial,
            "another roster has taken effect since this one was drawn up; request it again",
        )?;
        require(
            roster.serial - before.serial - 1 <= MAX_SKIPPED_SERIALS,
            format!("a roster skips at most {MAX_SKIPPED_SERIALS} numbers"),
        )?;
        let directory = self.registry.directory();
        roster.members().try_for_each(|(_, name, _)| directory.check_no_account_like(name))?;

        // Such a group would look unchanged, and so its shares would never be dealt afresh.
        let thinned =
            "SELECT 1 FROM deals WHERE shape = ? AND (SELECT count(*) FROM holders WHERE deal = id) < ?";
        let is_changed = |(name, group): &(_, &Group)| {
            before.groups.get(*name).is_none_or(|old| old.shape() != group.shape())
        };
        for (name, group) in roster.groups.iter().filter(is_changed) {
            require(
                !self
                    .db
                    .prepare_cached(thinned)
                    .sql()?
                    .exists((group.shape().to_string(), group.members.len()))
                    .sql()?,
                format!(
                    "a member who left group {name} has no shares now; finish its handover before they join again"
                ),
            )?;
        }

        let gone = before.members().filter(|(group, name, member)| {
            !roster.member(name).is_ok_and(|(now, same)| (now, &same.identity) == (group, &member.identity))
        });
        let leaving = to_json(&gone.map(|(_, name, _)| name).collect::<Vec<_>>());
        let query = format!(
            "SELECT DISTINCT account FROM deals d WHERE NOT pending AND (escrow_group NOT IN (SELECT value FROM json_each(?2))
             OR {LACKS_QUORUM} AND NOT EXISTS ({PROVED_SUCCESSOR}))"
        );
        let lost = shares::accounts(
            self.db,
            &query,
            [&leaving, &to_json(&roster.groups.keys().collect::<Vec<_>>())],
        )?;
        if lost.len() > roster.gives_up_escrows as usize {
            return Err(denied(format!(
                "those groups could not recover {0} escrows, such as those of {1}. Replace fewer members at once and finish each \
                 handover, or retire a group until its users have escrowed afresh; or pass --give-up-escrows {0}",
                lost.len(),
                names(lost.iter().take(3))
            )));
        }
        Ok(Effects { before, leaving, lost })
    }

    pub(super) fn adopt_roster(&mut self, order: RandomId, roster: &Roster) -> Result<()> {
        let (Effects { before, leaving, lost }, db) = (self.check_roster(roster)?, self.db);
        for account in &lost {
            shares::remove_escrow(db, account)?;
            self.also(Event::now(actions::ESCROW_REMOVE).on(account).with("order", order));
        }
        // A member who is lost in the middle of a handover may leave only the new shares with a quorum.
        let rescued =
            format!("SELECT ({PROVED_SUCCESSOR}) FROM deals d WHERE NOT pending AND {LACKS_QUORUM}");
        let rescued: Vec<Option<String>> = db
            .prepare(&rescued)
            .sql()?
            .query_map([&leaving], |row| row.get(0))
            .and_then(Iterator::collect)
            .sql()?;
        rescued.iter().flatten().try_for_each(|deal| shares::promote(db, deal))?;

        // Whoever leaves may have kept their shares, a dealer may deal falsely, and a group that is new has none.
        let stale = "UPDATE escrows SET stale = 1 WHERE EXISTS (SELECT 1 FROM deals
                WHERE deals.account = escrows.account AND shape NOT IN (SELECT value FROM json_each(?1)))
            OR ?2 != (SELECT json_group_array(escrow_group ORDER BY escrow_group) FROM deals WHERE deals.account = escrows.account AND NOT pending)
            RETURNING account";
        let shapes = to_json(&roster.groups.values().map(|group| group.shape()).collect::<Vec<_>>());
        let in_use = to_json(&roster.in_use().map(|(name, _)| name).collect::<Vec<_>>());
        let marked = [shares::accounts(db, stale, [&shapes, &in_use])?, lost].concat();
        self.amend(&self.registry.directory().marked_for_escrow(&marked, true))?;

        for table in ["holders", "releases", "escrow_sessions"] {
            db.execute(
                &format!("DELETE FROM {table} WHERE member IN (SELECT value FROM json_each(?))"),
                [&leaving],
            )
            .sql()?;
        }
        let gathered = "DELETE FROM releases WHERE occasion IN (SELECT id FROM orders
            WHERE requested ->> '$.instruction.designated' IN (SELECT value FROM json_each(?)))";
        db.execute(gathered, [&leaving]).sql()?;
        // A handover that is under way was for the escrow roster before, and starts again.
        db.execute("DELETE FROM releases WHERE occasion = (SELECT roster FROM service)", []).sql()?;
        db.execute(
            "DELETE FROM deals WHERE pending AND shape NOT IN (SELECT value FROM json_each(?))",
            [shapes],
        )
        .sql()?;
        db.execute("UPDATE service SET roster = ?", params![order.to_string()]).sql()?;

        let event =
            Event::now(actions::ROSTER).on(order).with("before", before.serial).with("after", roster.serial);
        self.also(
            event
                .with_long("changes", wording::changes(&before, roster).join(" "))
                .with("marked", marked.len()),
        );
        orders::set_stage(db, order, Stage::Completed)
    }
}
