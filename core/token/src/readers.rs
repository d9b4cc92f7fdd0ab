//! Finds the YubiKeys that are plugged in, without disturbing another program's use of them.

use strongroom_common::{Reason, Result};
use yubikey::{Context, Error, YubiKey};

use crate::fault::explain;

/// How often a step is begun when other programs keep resetting the card under it.
pub(crate) const ATTEMPTS: usize = 3;
pub(crate) const RESET: Error = Error::PcscError { inner: Some(pcsc::Error::ResetCard) };

/// What is plugged in.
pub(crate) struct Survey {
    pub(crate) serials: Vec<u32>,
    /// Why a card, which may be a YubiKey, could not be asked for its serial number.
    pub(crate) obstacle: Option<Error>,
}

impl Survey {
    pub(crate) fn take() -> Result<Self> {
        let mut survey = Self { serials: Vec::new(), obstacle: None };
        survey.until(None)?;
        Ok(survey)
    }

    fn until(&mut self, wanted: Option<u32>) -> Result<Option<YubiKey>> {
        let failed = |error| explain("the search for YubiKeys", error);
        let mut context = Context::open().map_err(failed)?;
        for reader in context.iter().map_err(failed)? {
            let opened = (0..ATTEMPTS).map(|_| reader.open()).find(|opened| !matches!(opened, Err(RESET)));
            match opened.unwrap_or(Err(RESET)) {
                Ok(yubikey) if Some(yubikey.serial().0) == wanted => return Ok(Some(yubikey)),
                Ok(yubikey) => {
                    self.serials.push(yubikey.serial().0);
                    leave(yubikey);
                }
                Err(
                    error @ Error::PcscError {
                        inner:
                            Some(
                                pcsc::Error::SharingViolation
                                | pcsc::Error::SecurityViolation
                                | pcsc::Error::ResetCard,
                            ),
                    },
                ) => self.obstacle = Some(error),
                // An empty reader, or a card of another kind.
                Err(_) => {}
            }
        }
        Ok(None)
    }
}

/// The serial numbers of the YubiKeys that can be used now.
pub fn plugged_in() -> Result<Vec<u32>> {
    match Survey::take()? {
        Survey { obstacle: Some(error), .. } => Err(explain("a card", error)),
        Survey { serials, .. } => Ok(serials),
    }
}

/// Fails with `NotFound` if that YubiKey is surely not there.
pub(crate) fn connect(serial: u32) -> Result<YubiKey> {
    let mut others = Survey { serials: Vec::new(), obstacle: None };
    others.until(Some(serial))?.ok_or_else(|| {
        if let Some(error) = others.obstacle {
            return explain(format_args!("a card that may be YubiKey {serial}"), error);
        }
        let found = match Vec::from_iter(others.serials.iter().map(u32::to_string)).join(", ") {
            serials if serials.is_empty() => "no other is either".to_owned(),
            serials => format!("these are: {serials}"),
        };
        Reason::TokenAbsent
            .because(format!("YubiKey {serial} is not plugged in ({found}); plug it in, and try again"))
    })
}

/// Dropping a handle would reset the card, under every program that is using it.
pub(crate) fn leave(yubikey: YubiKey) {
    let _ = yubikey.disconnect(pcsc::Disposition::LeaveCard);
}
