//! What the service tells its operator's monitoring.

use std::sync::atomic::Ordering;

use strongroom_common::ballast::{self, LOW_PERCENT};
use strongroom_common::{Result, size};
use strongroom_daemon::database::Sql;
use strongroom_daemon::{Daemon, Figure};
use strongroom_keys::{Identity, Site};

use crate::registry::outbox;
use crate::service::Service;
use crate::watch;

impl Daemon for Service {
    const SERVICE: strongroom_keys::Service = strongroom_keys::Service::Main;

    fn credentials(&self) -> (&Site, &Identity) {
        (&self.site, &self.identity)
    }

    fn problems(&self) -> Result<Vec<String>> {
        let (total, free) = self.stores.disk_space()?;
        let refused = self.registry.read(outbox::refused)?;
        let problems = [
            (!self.audit_answers.load(Ordering::Relaxed))
                .then(|| "the audit service does not answer".to_owned()),
            self.check_backlog().err().map(|failure| failure.to_string()),
            (refused > 0).then(|| {
                format!("batches that the audit service has refused, which fill the backlog: {refused}")
            }),
            watch::notice(self),
            self.stores.bucket_trouble.lock().as_ref().map(ToString::to_string),
            ballast::is_low(total, free, LOW_PERCENT)
                .then(|| format!("the store's disk has {} free", size::show(free))),
        ];
        Ok(problems.into_iter().flatten().collect())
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
                self.max_backlog_bytes,
            ),
            Figure("disk_size_bytes", "The size of the store's disk", total),
            Figure("disk_free_bytes", "What is free on it", free),
        ])
    }
}
