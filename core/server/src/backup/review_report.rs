//! Says what a restore has lost, and what of that has been made again.

use std::collections::{BTreeMap, BTreeSet};

use strongroom_audit_protocol::Record;
use strongroom_common::{AccountName, RandomId};
use strongroom_policy::{Difference, Edit, Review};

/// Gathers the lost changes that no record of the directory shows.
#[derive(Default)]
pub(super) struct Report(BTreeSet<String>);

impl Report {
    pub(super) fn note(&mut self, record: &Record) {
        let name = record.object.as_deref().unwrap_or_default();
        self.0.insert(match record.action.as_str() {
            "account.register" => format!("account {name} had registered, and must do so again"),
            "account.totp" => {
                format!("account {name} had changed its second factor, and has the backup's again")
            }
            "recovery.complete" => {
                format!("account {name} had been recovered to a new key, and needs that recovery again")
            }
            "recovery.readmit" => format!("account {name} had had its key let in again"),
            "escrow.remove" => {
                format!("the escrow of {name} had been removed, and is back if the backup has it")
            }
            "escrow.roster" => {
                "the escrow groups had been changed; order that again with a higher --serial".to_owned()
            }
            _ => return,
        });
    }

    /// There are none if nothing was lost.
    pub(super) fn lines(
        self,
        review: &Review,
        lost_keys: &BTreeMap<AccountName, RandomId>,
        cancelled: &BTreeSet<RandomId>,
        reaches_backup: bool,
    ) -> Vec<String> {
        let remade = review.amendment.edits().iter().flat_map(Edit::differences).map(Difference::narrowed);
        let unclear =
            review.unclear.iter().map(|record| format!("{record} had changed; an auditor can say how"));
        let lost = review.lost.iter().map(describe).chain(unclear).chain(self.0);
        let behind = "The audit log ends before this backup, so it cannot show every later change. \
                      Ask the admins whose access they had ended, and which vaults had been tagged.";
        let mut lines = Vec::from_iter((!reaches_backup).then(|| behind.to_owned()));
        let mut section = |title: &str, items: Vec<String>| {
            lines.extend((!items.is_empty()).then(|| title.to_owned()));
            lines.extend(items.iter().map(|item| format!("  {item}")));
        };
        let shut_out = lost_keys.iter().map(|(account, order)| {
            format!("account {account}: its key is shut out, since order {order} had called it lost")
        });
        let cancelled = cancelled.iter().map(|order| format!("order {order}: cancelled"));
        section(
            "Made again from the audit log:",
            remade.map(|difference| describe(&difference)).chain(shut_out).chain(cancelled).collect(),
        );
        section("Lost with the restore, and not made again:", lost.collect());
        lines
    }
}

fn describe(Difference { kind, name, field, key, list, before, after, .. }: &Difference) -> String {
    let field = key.iter().fold(field.clone(), |field, key| format!("{field} {key}"));
    let or_none = |value: &str| if value.is_empty() { "none".to_owned() } else { value.to_owned() };
    let change = match (field.as_str(), before.as_str(), after.as_str()) {
        ("create", ..) => {
            let record: serde_json::Value = serde_json::from_str(after).unwrap_or_default();
            record["project"]
                .as_str()
                .map_or_else(|| "made".to_owned(), |tag| format!("made, with the tag {tag}"))
        }
        ("delete", ..) => "deleted".to_owned(),
        (_, gone, "") if *list => format!("{field} loses {gone}"),
        (_, "", new) if *list => format!("{field} gains {new}"),
        (_, gone, new) if *list => format!("{field} loses {gone}, and gains {new}"),
        _ => format!("{field} goes from {} to {}", or_none(before), or_none(after)),
    };
    format!("{kind} {name}: {change}")
}
