//! Rewriting what is under a vault's older keys.

use strongroom_audit_protocol::{Action, Event};
use strongroom_common::{FailureKind, Reason, Result, VaultRef, size};

use crate::open_vault::{OpenVault, Purpose};
use crate::progress::Meter;
use crate::{Researcher, backup};

const REKEY: Action = Action::named("client.rekey");

impl Researcher {
    /// Puts a vault's data under its newest key. The vault can stay mounted, and this can be stopped and run again.
    ///
    /// Returns how many bytes stay under older keys, which is none unless `keep_snapshots` allows it.
    pub fn rekey(&self, vault: &VaultRef, keep_snapshots: bool) -> Result<u64> {
        let opened =
            OpenVault::open(self, &self.unlock()?, vault, Purpose::WriteBeside, false, &Event::now(REKEY))?;
        let outcome = backup::wait_out(&opened, |_| self.rewrite(&opened, keep_snapshots));
        let event = outcome.iter().fold(Event::now(REKEY), |event, left| event.with("left", left));
        match opened.close_after(event, outcome)? {
            left if left == 0 || keep_snapshots => Ok(left),
            left => Err(FailureKind::Conflict.because(format!(
                "{} is still under older keys, since a read-only mount or a check is using it; run this again when that has ended",
                size::show(left)
            ))),
        }
    }

    /// Returns how many bytes are still under older keys.
    fn rewrite(&self, opened: &OpenVault, keep_snapshots: bool) -> Result<u64> {
        let vault = &opened.vault;
        let (earlier, snapshots) = (vault.bytes_under_earlier_keys()?, vault.snapshots()?.len());
        if earlier > 0 && snapshots > 0 && !keep_snapshots {
            return Err(Reason::SnapshotsInTheWay.because(format!(
                "a snapshot keeps its data under the keys of its time, and there are {snapshots}; delete them, or pass --keep-snapshots"
            )));
        }
        let meter = Meter::new(&*self.dialogue, "Rewriting", earlier);
        Ok(vault.rewrite_earlier_epochs(&|bytes| opened.halt_if_failed(meter.advance(bytes)))?)
    }
}
