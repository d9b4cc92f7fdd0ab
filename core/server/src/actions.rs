//! The actions that this service records. `docs/events.md` describes them.
//!
//! Those of changes to the directory are named after what changed, in `differences`.

use strongroom_audit_protocol::Action;

pub(crate) const START: Action = Action::named("service.start");
pub(crate) const STOP: Action = Action::named("service.stop");
pub(crate) const BACKUP: Action = Action::named("service.backup");
pub(crate) const RESTORE: Action = Action::named("service.restore");
pub(crate) const VACATE: Action = Action::named("service.vacate");
pub(crate) const REGISTER: Action = Action::named("account.register");
pub(crate) const TOTP: Action = Action::named("account.totp");
pub(crate) const LIST: Action = Action::named("admin.list");
pub(crate) const WHY: Action = Action::named("admin.why");
pub(crate) const SIGNATURE: Action = Action::named("admin.signature");
pub(crate) const TURNED_AWAY: Action = Action::named("request.refused");
pub(crate) const CHALLENGE: Action = Action::named("session.challenge");
pub(crate) const CODE_WANTED: Action = Action::named("session.code-wanted");
pub(crate) const LOGIN: Action = Action::named("session.login");
pub(crate) const LOGOUT: Action = Action::named("session.logout");
pub(crate) const ADMIN: Action = Action::named("admin.action");
pub(crate) const ORDER: Action = Action::named("order.execute");
pub(crate) const VIOLATION: Action = Action::named("security.violation");
pub(crate) const CREATE: Action = Action::named("vault.create");
pub(crate) const FIND: Action = Action::named("vault.find");
pub(crate) const OPEN: Action = Action::named("vault.open");
pub(crate) const LEASE: Action = Action::named("vault.lease");
pub(crate) const RELEASE: Action = Action::named("vault.release");
pub(crate) const COMMIT: Action = Action::named("vault.commit");
pub(crate) const FETCH: Action = Action::named("vault.fetch");
pub(crate) const DISCARD: Action = Action::named("vault.discard");
pub(crate) const SALVAGE: Action = Action::named("vault.salvage");
