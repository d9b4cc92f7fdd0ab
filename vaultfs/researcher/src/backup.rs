//! Waits for the operator's backup, during which no space can be freed.

use std::time::{Duration, Instant};

use backon::{BlockingRetryable, ExponentialBuilder};
use strongroom_common::{Failure, Reason, Result};
use strongroom_engine::Vault;

use crate::open_vault::OpenVault;

/// Each look takes a turn from the vault's other writers.
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const STEP: Duration = Duration::from_millis(100);

/// Does `work`, and does it again after each backup that gets in its way.
pub(crate) fn wait_out<T>(opened: &OpenVault, work: impl Fn(&Vault) -> Result<T>) -> Result<T> {
    let is_for_a_backup = |failure: &Failure| failure.reason() == Reason::BackupRunning;
    loop {
        match work(&opened.vault) {
            Err(failure) if is_for_a_backup(&failure) => {
                opened.found.notice("Waiting for a backup of the store to end.")
            }
            outcome => return outcome,
        }
        let storage = opened.found.storage.clone();
        (|| opened.found.storage.check_not_halted().and_then(|()| Ok(opened.vault.compact()?)))
            .retry(ExponentialBuilder::new().with_max_delay(LONGEST_PAUSE).without_max_times())
            .sleep(move |pause| {
                let began = Instant::now();
                while began.elapsed() < pause && storage.check_not_halted().is_ok() {
                    std::thread::sleep(STEP);
                }
            })
            .when(is_for_a_backup)
            .call()?;
    }
}
