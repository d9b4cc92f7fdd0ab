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
pub(crate) const REKEY: Action = Action::named("vault.rekey");
pub(crate) const ORDER_REQUEST: Action = Action::named("order.request");
pub(crate) const ORDER_CANCEL: Action = Action::named("order.cancel");
pub(crate) const ROSTER: Action = Action::named("escrow.roster");
pub(crate) const ESCROW_STEP: Action = Action::named("escrow.step");
pub(crate) const ESCROW_LOGIN: Action = Action::named("escrow.login");
pub(crate) const ESCROW_CERTIFICATES: Action = Action::named("escrow.certificates");
pub(crate) const ESCROW_STATUS: Action = Action::named("escrow.status");
pub(crate) const ESCROW_LIST: Action = Action::named("escrow.list");
pub(crate) const ESCROW_TRANSCRIPT: Action = Action::named("escrow.transcript");
pub(crate) const ESCROW_OVERSEE: Action = Action::named("escrow.oversee");
pub(crate) const ESCROW_DEPOSIT: Action = Action::named("escrow.deposit");
pub(crate) const ESCROW_REMOVE: Action = Action::named("escrow.remove");
pub(crate) const ESCROW_FETCH: Action = Action::named("escrow.fetch");
pub(crate) const ESCROW_CONTRIBUTE: Action = Action::named("escrow.contribute");
pub(crate) const ESCROW_PASS: Action = Action::named("escrow.pass");
pub(crate) const ESCROW_DEAL: Action = Action::named("escrow.deal");
pub(crate) const ESCROW_PROVE: Action = Action::named("escrow.prove");
pub(crate) const ESCROW_FAULT: Action = Action::named("escrow.fault");
pub(crate) const RECOVERY_BEGIN: Action = Action::named("recovery.begin");
pub(crate) const RECOVERY_RELEASE: Action = Action::named("recovery.release");
pub(crate) const RECOVERY_DELIVER: Action = Action::named("recovery.deliver");
pub(crate) const RECOVERY_COMPLETE: Action = Action::named("recovery.complete");
pub(crate) const RECOVERY_CONCLUDE: Action = Action::named("recovery.conclude");
pub(crate) const RECOVERY_COLLECT: Action = Action::named("recovery.collect");
