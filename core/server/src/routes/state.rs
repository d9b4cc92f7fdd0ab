//! What the router holds. A handler never sees the whole: it names the parts that it uses as extractors.

use std::sync::Arc;

use axum::extract::FromRef;
use strongroom_audit_protocol::Intake;

use super::access::DataPath;
use super::call::Common;
use super::challenges::Challenges;
use super::sessions::Logins;
use crate::hosts::Hosts;
use crate::stores::Stores;
use crate::watch::AuditStatus;

/// All that any route uses.
pub(crate) struct Parts {
    pub(crate) common: Arc<Common>,
    pub(crate) data_path: Arc<DataPath>,
    pub(crate) challenges: Arc<Challenges>,
    pub(crate) audit_status: Arc<AuditStatus>,
    pub(crate) intake: Arc<Intake>,
    pub(crate) hosts: Arc<Hosts>,
}

/// One pointer, since axum clones it several times for each request.
#[derive(Clone)]
pub(super) struct RouterState(Arc<Parts>);

impl From<Parts> for RouterState {
    fn from(parts: Parts) -> Self {
        Self(Arc::new(parts))
    }
}

macro_rules! extractable {
    ($part:ty, $($field:ident).+) => {
        impl FromRef<RouterState> for Arc<$part> {
            fn from_ref(state: &RouterState) -> Self {
                state.0.$($field).+.clone()
            }
        }
    };
}

extractable!(Common, common);
extractable!(DataPath, data_path);
extractable!(Stores, data_path.stores);
extractable!(Challenges, challenges);
extractable!(Intake, intake);
extractable!(Hosts, hosts);

impl FromRef<RouterState> for Logins {
    fn from_ref(RouterState(parts): &RouterState) -> Self {
        Self { challenges: parts.challenges.clone(), audit_status: parts.audit_status.clone() }
    }
}
