//! Takes batches from where a sender keeps them to the audit service.

use std::time::Duration;

use strongroom_common::bell::Bell;
use strongroom_common::{Result, text};

use crate::{Delivery, Intake, Verdict};

const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// Another process may add to a backlog without ringing.
const RECHECK_INTERVAL: Duration = Duration::from_secs(5);

/// Sealed batches that wait on a sender's disk.
pub trait Backlog {
    /// Names one batch.
    type Id;

    /// The oldest batches, and the ids of at least those.
    fn oldest(&mut self) -> Result<(Vec<Self::Id>, Delivery)>;

    /// Discards the batches that were stored, and sets aside those that were refused.
    fn settle(&mut self, answered: &[(Self::Id, Verdict)]) -> Result<()>;

    /// Delivers until nothing waits.
    fn drain(&mut self, intake: &Intake) -> Result<()> {
        loop {
            let (ids, delivery) = self.oldest()?;
            if delivery.batches.is_empty() {
                return Ok(());
            }
            // The service would turn the whole delivery away every time, and nothing behind it would arrive.
            let verdicts = match delivery.is_oversized() {
                true => vec![Verdict::Refused { reason: "it is larger than a delivery".to_owned() }],
                false => intake.deliver(&delivery)?,
            };
            let answered: Vec<_> = ids.into_iter().zip(verdicts).collect();
            self.settle(&answered)?;
            for (_, verdict) in answered {
                if let Verdict::Refused { reason } = verdict {
                    tracing::error!(
                        "the audit service refused a batch, which is kept: {}",
                        text::inert(&reason)
                    );
                }
            }
        }
    }

    /// Delivers at once, whenever `bell` rings, and once more when it stops.
    fn forward(&mut self, intake: &Intake, bell: &Bell) {
        let (mut failing, mut running) = (false, true);
        loop {
            let outcome = self.drain(intake);
            match &outcome {
                Err(failure) if !failing => {
                    tracing::warn!("events are waiting: {}", text::inert(&failure.to_string()))
                }
                Ok(()) if failing => tracing::info!("the audit service has taken the events that waited"),
                _ => {}
            }
            failing = outcome.is_err();
            if !running {
                return;
            }
            running = if failing { bell.pause(RETRY_PAUSE) } else { bell.wait_at_most(RECHECK_INTERVAL) };
        }
    }
}
