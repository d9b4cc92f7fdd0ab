//! Which keys had been reported lost after a backup, and must not come back with it.

use std::collections::BTreeMap;

use strongroom_audit_protocol::Record;
use strongroom_common::{AccountName, RandomId};
use strongroom_policy::Review;

use crate::actions;

/// Each account with the last order that concerned its key.
#[derive(Default)]
pub(super) struct LostKeys {
    shut_out: BTreeMap<AccountName, RandomId>,
    recovered: BTreeMap<AccountName, RandomId>,
}

impl LostKeys {
    pub(super) fn note(&mut self, record: &Record) {
        let account = record.object.as_deref().and_then(|name| name.parse().ok());
        let order = record.details.get("order").and_then(|id| id.parse().ok());
        let Some((account, order)) = account.zip(order) else { return };
        if record.action == actions::RECOVERY_BEGIN {
            // The first release recorded only the order's title.
            let is_of_a_key =
                || record.details.get("what").is_some_and(|what| what.starts_with("recovery of"));
            let shuts_out = record.details.get("shut-out").map_or_else(is_of_a_key, |flag| flag == "true");
            self.shut_out.extend(shuts_out.then_some((account, order)));
        } else if record.action == actions::RECOVERY_READMIT {
            self.shut_out.remove(&account);
        } else if record.action == actions::RECOVERY_COMPLETE {
            self.shut_out.remove(&account);
            self.recovered.insert(account, order);
        }
    }

    /// A finished recovery counts unless it had led to the very key that the backup has.
    pub(super) fn still_lost(mut self, review: &Review) -> BTreeMap<AccountName, RandomId> {
        self.recovered.retain(|account, _| review.under_old_keys.contains(account));
        self.recovered.into_iter().chain(self.shut_out).collect()
    }
}

#[test]
fn a_recovery_that_the_first_release_recorded_shuts_the_key_out_and_its_lawful_access_does_not() {
    use serde_json::json;
    use strongroom_common::{Hash, Timestamp};

    let (mut lost, order, now) = (LostKeys::default(), RandomId::generate(), Timestamp::now());
    for (account, details) in [
        ("ada", json!({"order": order, "what": "recovery of ada's lost key"})),
        ("bob", json!({"order": order, "what": "lawful access to bob's vaults"})),
        ("eve", json!({"order": order, "what": "recovery of eve's lost key", "shut-out": "false"})),
    ] {
        let record = json!({
            "seq": 1, "time": now, "received": now, "sender": "main-service", "action": "recovery.begin",
            "outcome": "ok", "object": account, "details": details, "hash": Hash::ZERO,
        });
        lost.note(&serde_json::from_value(record).unwrap());
    }
    assert_eq!(lost.shut_out, [("ada".parse().unwrap(), order)].into());
}
