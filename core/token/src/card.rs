//! A connection to one YubiKey, which outlasts resets and remembers a PIN that was accepted.

use std::fmt;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use std::sync::Arc;
use strongroom_common::{Dialogue, Failure, FailureKind, Result};
use yubikey::piv::{self, ManagementSlotId, SlotId, SlotMetadata};
use yubikey::{Buffer, Error, ObjectId, YubiKey};

use crate::fault::{blocked_for_good, explain, missed_touch, pulled};
use crate::model;
use crate::pin::Pin;
use crate::readers::{self, ATTEMPTS, RESET};

/// An operation that takes longer than this is waiting for a touch.
const PROMPT_AFTER: Duration = Duration::from_millis(500);
/// How the notice begins that asks for a touch.
pub const TOUCH_PROMPT: &str = "Touch YubiKey";
/// A YubiKey waits about 15 seconds for a touch, and no other failure is nearly as slow.
const SURELY_UNTOUCHED: Duration = Duration::from_secs(10);

pub(crate) struct Card {
    serial: u32,
    pub(crate) dialogue: Arc<dyn Dialogue>,
    /// `None` only while it is being dropped.
    yubikey: Option<YubiKey>,
    /// The last PIN that was presented, or why it was refused.
    pin: Option<Result<Pin>>,
}

impl Card {
    pub(crate) fn open(serial: u32, dialogue: Arc<dyn Dialogue>) -> Result<Self> {
        Ok(Self { serial, dialogue, yubikey: Some(readers::connect(serial)?), pin: None })
    }

    pub(crate) fn serial(&self) -> u32 {
        self.serial
    }

    pub(crate) fn yubikey(&mut self) -> &mut YubiKey {
        self.yubikey.as_mut().expect("a card has its handle until it is dropped")
    }

    /// A card that is pulled in mid-answer can seem to have refused, so this first looks whether it is still there.
    pub(crate) fn explain(&mut self, error: Error) -> Failure {
        self.pin_tries().err().unwrap_or_else(|| self.explain_answer(error))
    }

    fn explain_answer(&mut self, error: Error) -> Failure {
        match error {
            Error::WrongPin { tries: 0 } | Error::PinLocked if model::is_bio(self) => blocked_for_good(self),
            _ => explain(self, error),
        }
    }

    /// Runs `step`, and explains its failure.
    pub(crate) fn call<T>(&mut self, step: impl FnOnce(&mut YubiKey) -> yubikey::Result<T>) -> Result<T> {
        step(self.yubikey()).map_err(|error| self.explain(error))
    }

    /// A data object, which is empty if there is none.
    pub(crate) fn object(&mut self, id: ObjectId) -> Result<Buffer> {
        match self.yubikey().fetch_object(id) {
            Err(Error::NotFound) => Ok(Buffer::default()),
            fetched => fetched.map_err(|error| self.explain(error)),
        }
    }

    /// What it says of one of its secrets, or `None` before firmware 5.3.
    pub(crate) fn metadata(&mut self, slot: ManagementSlotId) -> Result<Option<SlotMetadata>> {
        match piv::metadata(self.yubikey(), SlotId::Management(slot)) {
            Err(Error::NotSupported) => Ok(None),
            described => described.map(Some).map_err(|error| self.explain(error)),
        }
    }

    /// How many tries the PIN has left, or `None` while the card is unlocked. It connects afresh if
    /// the card has been reset, plugged in again, or turned to another application.
    pub(crate) fn pin_tries(&mut self) -> Result<Option<u8>> {
        let mut attempts = 1..ATTEMPTS;
        loop {
            // An empty PIN only asks, and costs no try.
            match self.yubikey().verify_pin(&[]) {
                Ok(()) => return Ok(None),
                Err(Error::WrongPin { tries }) => return Ok(Some(tries)),
                Err(error) if attempts.next().is_none() => return Err(explain(&self, error)),
                Err(_) => self.reconnect()?,
            }
        }
    }

    /// Whether the card takes `pin`. If not, that cost a try, and the card's answer is kept.
    pub(crate) fn accepts(&mut self, pin: Pin) -> Result<bool> {
        match self.yubikey().verify_pin(pin.expose()) {
            Ok(()) => self.pin = Some(Ok(pin)),
            Err(error @ Error::WrongPin { .. }) => self.pin = Some(Err(self.explain_answer(error))),
            Err(error) => {
                // The card may have counted it, so it is not sent again either.
                let failure = self.explain(error);
                self.pin = Some(Err(failure.clone()));
                return Err(failure);
            }
        }
        Ok(matches!(self.pin, Some(Ok(_))))
    }

    /// Presents `pin`, and fails unless the card takes it.
    pub(crate) fn present(&mut self, pin: Pin) -> Result<()> {
        self.accepts(pin)?;
        self.pin.clone().transpose().map(drop)
    }

    /// Asks for the PIN and presents it, unless that has been done. After a failure it fails in the same way
    /// for ever, so that a caller's loop cannot use up the tries.
    pub(crate) fn unlock_once(&mut self, ask: impl FnOnce(Option<u8>) -> Result<Pin>) -> Result<()> {
        if let Some(earlier) = &self.pin {
            return earlier.as_ref().map(drop).map_err(Clone::clone);
        }
        let tries = self.pin_tries()?;
        if tries == Some(0) {
            return Err(self.explain(Error::PinLocked));
        }
        let pin = ask(tries).inspect_err(|failure| self.pin = Some(Err(failure.clone())))?;
        // Much can happen to a card while someone types.
        self.pin_tries()?;
        self.present(pin)
    }

    /// Presents the accepted PIN again if the card has forgotten it.
    pub(crate) fn stay_unlocked(&mut self) -> Result<()> {
        match (self.pin.clone().transpose()?, self.pin_tries()?) {
            (Some(accepted), Some(_)) => self.present(accepted),
            _ => Ok(()),
        }
    }

    /// Runs `operation`, which uses a private key and so may wait for a touch.
    pub(crate) fn use_key<T>(&mut self, operation: impl Fn(&mut YubiKey) -> yubikey::Result<T>) -> Result<T> {
        for _ in 0..ATTEMPTS {
            self.stay_unlocked()?;
            let began = Instant::now();
            match prompting_for_touch(&*self.dialogue.clone(), self.serial, || operation(self.yubikey())) {
                Ok(result) => return Ok(result),
                Err(RESET) => {}
                Err(error @ Error::PcscError { .. }) => return Err(self.explain(error)),
                Err(error) => {
                    // A card gives the same answer for a missed touch as for a PIN that it has forgotten.
                    let (slow, unlocked) = (began.elapsed() > SURELY_UNTOUCHED, self.pin_tries()?.is_none());
                    if slow || (unlocked && error == Error::AuthenticationError) {
                        return Err(missed_touch(&self));
                    } else if unlocked {
                        return Err(self.explain(error));
                    }
                }
            }
        }
        Err(self.explain(RESET))
    }

    fn reconnect(&mut self) -> Result<()> {
        let fresh = readers::connect(self.serial).map_err(|failure| match failure.kind() {
            FailureKind::NotFound => pulled(&self),
            _ => failure,
        })?;
        readers::leave(std::mem::replace(self.yubikey(), fresh));
        Ok(())
    }
}

impl fmt::Display for Card {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "YubiKey {}", self.serial)
    }
}

impl Drop for Card {
    /// A card that was given its PIN is reset with its handle, so that it is not left unlocked.
    fn drop(&mut self) {
        if let Some(untouched) = self.yubikey.take_if(|_| self.pin.is_none()) {
            readers::leave(untouched);
        }
    }
}

/// A card does not say when its last touch runs out, so the prompt comes only if it keeps us waiting.
fn prompting_for_touch<T>(dialogue: &dyn Dialogue, serial: u32, operation: impl FnOnce() -> T) -> T {
    thread::scope(|scope| {
        let (_running, ended) = mpsc::channel::<()>();
        scope.spawn(move || {
            if ended.recv_timeout(PROMPT_AFTER) == Err(RecvTimeoutError::Timeout) {
                dialogue.notice(&format_args!("{TOUCH_PROMPT} {serial}."));
            }
        });
        operation()
    })
}
