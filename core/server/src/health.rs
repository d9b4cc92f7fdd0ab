//! What the service tells its operator's monitoring.

use std::sync::Arc;

use strongroom_common::{Hash, Result, Token, size};
use strongroom_daemon::database::Sql;
use strongroom_daemon::{Daemon, Figure};
use strongroom_keys::{Identity, Service, Site};
use strongroom_local::ballast::{self, LOW_PERCENT};

use crate::credentials::Credentials;
use crate::recorder::Recorder;
use crate::registry::sessions;
use crate::registry::{Registry, outbox};
use crate::stores::Stores;
use crate::watch::AuditStatus;

/// The parts that the listeners and the monitor look at.
pub(crate) struct Health {
    pub(crate) credentials: Arc<Credentials>,
    pub(crate) registry: Arc<Registry>,
    pub(crate) recorder: Arc<Recorder>,
    pub(crate) stores: Arc<Stores>,
    pub(crate) audit_status: Arc<AuditStatus>,
}

impl Daemon for Health {
    const SERVICE: Service = Service::Main;

    fn credentials(&self) -> (&Site, &Identity) {
        (&self.credentials.site, &self.credentials.identity)
    }

    fn recognise(&self, token: &Token) -> Option<Hash> {
        let holder = self.registry.read(|db| match sessions::caller_or_delegate(db, Some(token)) {
            Ok((caller, None)) => Ok(Some(caller.name.to_string())),
            Ok((caller, Some(delegation))) => {
                delegation.check_is_live().map(|()| Some(format!("{}'s delegates", caller.name)))
            }
            Err(_) => Ok(sessions::escrow_user(db, Some(token))?.map(|name| name.to_string())),
        });
        Some(Hash::of(holder.ok()??.as_bytes()))
    }

    fn problems(&self) -> Result<Vec<String>> {
        let (total, free) = self.stores.disk_space()?;
        let refused = self.registry.read(outbox::refused)?;
        let problems = [
            (!self.audit_status.answers()).then(|| "the audit service does not answer".to_owned()),
            self.recorder.check_backlog().err().map(|failure| failure.to_string()),
            (refused > 0).then(|| {
                format!("batches that the audit service has refused, which fill the backlog: {refused}")
            }),
            self.stores.bucket_trouble.lock().as_ref().map(ToString::to_string),
            ballast::is_low(total, free, LOW_PERCENT)
                .then(|| format!("the store's disk has {} free", size::show(free))),
        ];
        Ok(problems.into_iter().flatten().chain(self.audit_status.notices()).collect())
    }

    fn figures(&self) -> Result<Vec<Figure>> {
        const TOTALS: &str =
            "SELECT count(*), coalesce(sum(leased), 0), coalesce(sum(stored_bytes), 0) FROM vaults";
        let (vaults, leased, stored) = self
            .registry
            .read(|db| db.query_row(TOTALS, [], |row| Ok((row.get(0)?, row.get(1)?, row.get(2)?))).sql())?;
        let (total, free) = self.stores.disk_space()?;
        Ok(vec![
            Figure("vaults", "Vaults in the registry", vaults),
            Figure("vaults_leased", "Vaults that their last writer has not closed", leased),
            Figure("stored_bytes", "Ciphertext in all vaults", stored),
            Figure(
                "audit_backlog_bytes",
                "Events that the audit service has not taken",
                self.registry.read(outbox::backlog)?,
            ),
            Figure(
                "audit_backlog_limit_bytes",
                "The backlog at which new actions are refused",
                self.recorder.max_backlog_bytes,
            ),
            Figure("disk_size_bytes", "The size of the store's disk", total),
            Figure("disk_free_bytes", "What is free on it", free),
        ])
    }
}
