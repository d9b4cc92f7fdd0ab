//! What the service tells its operator's monitoring.

use std::sync::Arc;

use strongroom_audit_protocol::holder_of_pass;
use strongroom_common::{Hash, Result, Token, size};
use strongroom_daemon::{Daemon, Figure};
use strongroom_keys::{Identity, Service, Site};

use crate::alerts;
use crate::log::{self, Log};
use crate::verify::background;

pub(crate) struct Health {
    pub(crate) log: Arc<Log>,
    pub(crate) low_disk_percent: u8,
}

impl Daemon for Health {
    const SERVICE: Service = Service::Audit;

    fn credentials(&self) -> (&Site, &Identity) {
        (&self.log.site, &self.log.identity)
    }

    fn recognise(&self, token: &Token) -> Option<Hash> {
        holder_of_pass(&self.log.site, token)
    }

    fn problems(&self) -> Result<Vec<String>> {
        let room = self.log.ballast.adjust()?;
        let failed = background::Soundness::of_last_run(&self.log).is_in_doubt();
        let problems = [
            self.log.trouble().map(|failure| format!("the log takes no records: {failure}")),
            failed.then(|| "the log failed its last verification".to_owned()),
            room.is_below(self.low_disk_percent)
                .then(|| format!("the log's disk has {} free", size::show(room.free))),
        ];
        Ok(problems.into_iter().flatten().collect())
    }

    fn figures(&self) -> Result<Vec<Figure>> {
        let (records, open) = self.log.read(|db| Ok((log::length(db)?, alerts::newest(db, false)?.len())))?;
        let room = self.log.ballast.adjust()?;
        Ok(vec![
            Figure("audit_records", "Records in the log", records),
            Figure("audit_open_alerts", "Alerts that no auditor has acknowledged", open as u64),
            Figure("disk_size_bytes", "The size of the log's disk", room.total),
            Figure("disk_free_bytes", "What is free on it", room.free),
        ])
    }
}
