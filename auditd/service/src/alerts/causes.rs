//! The records that call for an alert by themselves.

use strongroom_audit_protocol::Columns;

use super::{DISK_LOW, GAP, INTEGRITY, Kind, RECOVERY, ROLE_CHANGE, VIOLATION};
use crate::index::keywords;

/// Its kind, subject and message. No message quotes a path or a reason, since alerts may go to people who are not auditors.
pub(super) fn of<'a>(record: &Columns<'a>) -> Option<(Kind, &'a str, String)> {
    let (actor, object) = (record.actor.unwrap_or("someone"), record.object.unwrap_or_default());
    let detail = |key| keywords::detail(record, key).unwrap_or_default();
    Some(match (record.action, record.outcome) {
        ("security.violation", _) => {
            (VIOLATION, actor, format!("{actor} submitted or met something that was not properly signed."))
        }
        ("client.escrow", "denied") => {
            (VIOLATION, actor, format!("{actor}'s client refused the escrow groups that it was offered."))
        }
        ("client.group", "denied") => (
            VIOLATION,
            actor,
            format!(
                "{actor}'s client found a group's member or a colleague's key that nobody has signed for."
            ),
        ),
        ("audit.batch", _) if record.object.is_some() => {
            (VIOLATION, object, format!("A batch of events from {object} was refused."))
        }
        ("audit.retired-key", _) => {
            (VIOLATION, object, format!("Events from {object} came under a key that a recovery has retired."))
        }
        ("mount.integrity" | "file.integrity", _) => {
            (INTEGRITY, actor, format!("{actor}'s client found a vault damaged or rolled back."))
        }
        ("mount.rollback", _) => {
            (INTEGRITY, actor, format!("{actor} accepted that a vault was rolled back."))
        }
        ("service.audit-contradicted", _) => (
            INTEGRITY,
            super::THE_LOG,
            "The audit log does not extend the checkpoint that the main service saw last.".to_owned(),
        ),
        ("service.audit-unproved", _) if detail("silent") == "true" => (
            GAP,
            "main-service",
            "The main service got no checkpoint of the audit log for five minutes or more.".to_owned(),
        ),
        ("service.audit-unproved", _) => (
            INTEGRITY,
            super::THE_LOG,
            "The main service was given no sound checkpoint of the audit log.".to_owned(),
        ),
        ("audit.invite", "ok") if detail("reset") == "true" => {
            (ROLE_CHANGE, object, format!("{actor} invited the auditor {object} to enrol again."))
        }
        ("audit.invite", "ok") if record.actor.is_some() && detail("admin") == "true" => {
            (ROLE_CHANGE, object, format!("{actor} invited {object} as an audit-admin."))
        }
        ("audit.remove", "ok") => (ROLE_CHANGE, object, format!("{actor} removed the auditor {object}.")),
        ("audit.stream.gap", _) => (
            GAP,
            object,
            format!("Events {} to {} from {object} are missing.", detail("first"), detail("last")),
        ),
        ("recovery.begin", "ok") => {
            (RECOVERY, object, format!("{actor} executed an order for the {}.", detail("what")))
        }
        ("service.disk-low", _) => {
            (DISK_LOW, "store", format!("The vaults' disk has {} free.", detail("free")))
        }
        ("account.role", "ok") => (
            ROLE_CHANGE,
            object,
            format!("{actor} changed {object}'s role from {} to {}.", detail("before"), detail("after")),
        ),
        _ => return None,
    })
}
