//! The actions that the audit service records itself, and which sender may report which.

use strongroom_audit_protocol::{Action, Origin};

pub(crate) const START: Action = Action::named("audit.start");
pub(crate) const STOP: Action = Action::named("audit.stop");
pub(crate) const INVITE: Action = Action::named("audit.invite");
pub(crate) const UNINVITE: Action = Action::named("audit.uninvite");
pub(crate) const ENROLL: Action = Action::named("audit.enroll");
pub(crate) const LOGIN: Action = Action::named("audit.login");
pub(crate) const LOGOUT: Action = Action::named("audit.logout");
pub(crate) const QUERY: Action = Action::named("audit.query");
pub(crate) const EXPORT: Action = Action::named("audit.export");
pub(crate) const LATER_CHANGES: Action = Action::named("audit.later-changes");
pub(crate) const REPORT: Action = Action::named("audit.report");
pub(crate) const VIEW: Action = Action::named("audit.view");
pub(crate) const REMOVE: Action = Action::named("audit.remove");
pub(crate) const TOKEN_CREATE: Action = Action::named("audit.token.create");
pub(crate) const TOKEN_REVOKE: Action = Action::named("audit.token.revoke");
pub(crate) const ALERT: Action = Action::named("audit.alert");
pub(crate) const ACKNOWLEDGE: Action = Action::named("audit.acknowledge");
pub(crate) const VERIFY: Action = Action::named("audit.verify");
pub(crate) const UNVERIFIED: Action = Action::named("audit.unverified");
pub(crate) const BACKUP: Action = Action::named("audit.backup");
pub(crate) const FORGERY: Action = Action::named("audit.forgery");
pub(crate) const KEY_BINDING: Action = Action::named("audit.pin");
pub(crate) const RETIRED_KEY: Action = Action::named("audit.retired-key");
pub(crate) const BATCH: Action = Action::named("audit.batch");
pub(crate) const STREAM_GAP: Action = Action::named("audit.stream.gap");
pub(crate) const STREAM_LATE: Action = Action::named("audit.stream.late");
pub(crate) const STREAM_REPEAT: Action = Action::named("audit.stream.repeat");

/// Every action belongs to one kind of sender, so that none can pass for another.
pub(crate) fn may_report(sender: &Origin, action: &Action) -> bool {
    let name = action.as_str();
    match name.split_once('.') {
        Some(("audit", _)) => *sender == Origin::AuditService,
        Some(("file" | "mount" | "client", _)) => matches!(sender, Origin::User(_)),
        // A query for a whole family would also find its bare name.
        _ => *sender == Origin::MainService && !matches!(name, "audit" | "file" | "mount" | "client"),
    }
}

/// What a mount reports. A delegate signs no keyring, and shares and declassifies nothing.
pub(crate) fn delegate_may_report(action: &Action) -> bool {
    match action.as_str() {
        "file.share" | "file.declassify" | "mount.rollback" => false,
        name => ["file.", "mount.", "client.snapshot.", "client.group"]
            .iter()
            .any(|start| name.starts_with(start)),
    }
}
