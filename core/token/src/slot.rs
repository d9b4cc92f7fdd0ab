//! Where the two keys are on a token. A slot's certificate says whose key it is, and holds the public half.

use std::fmt;

use strongroom_common::Result;
use strongroom_keys::{PivRecipient, PublicIdentity};
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::der::referenced::OwnedToRef;
use yubikey::piv::{self, RetiredSlotId, SlotId};
use yubikey::{Error, ObjectId};

use crate::card::Card;

/// The last two "retired" slots. Other programs use the four standard ones, and fill these from the first.
pub(crate) const SIGNING: Slot =
    Slot { id: SlotId::Retired(RetiredSlotId::R19), object: 0x5f_c11f, purpose: "signing" };
pub(crate) const DECRYPTION: Slot =
    Slot { id: SlotId::Retired(RetiredSlotId::R20), object: 0x5f_c120, purpose: "decryption" };

/// Stands in for the certificate while a key is made, so that a set-up that was cut short knows its own work.
const CLAIM: &[u8] = b"\x70\x15strongroom unfinished\x71\x01\x00\xfe\x00";

#[derive(Clone, Copy)]
pub(crate) struct Slot {
    pub(crate) id: SlotId,
    object: ObjectId,
    purpose: &'static str,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Contents {
    Empty,
    Unfinished,
    Ours(p256::PublicKey),
    /// Another program's key, or something unreadable.
    Other,
}

impl Slot {
    pub(crate) fn subject(self) -> String {
        format!("CN=Strongroom {} key", self.purpose)
    }

    pub(crate) fn read(self, card: &mut Card) -> Result<Contents> {
        let object = card.object(self.object)?;
        Ok(match object.as_slice() {
            [] if self.has_key(card)? => Contents::Other,
            [] => Contents::Empty,
            CLAIM => Contents::Unfinished,
            object => self.our_key(object).map_or(Contents::Other, Contents::Ours),
        })
    }

    pub(crate) fn claim(self, card: &mut Card) -> Result<()> {
        card.call(|yubikey| yubikey.save_object(self.object, &mut CLAIM.to_vec()))
    }

    fn our_key(self, object: &[u8]) -> Option<p256::PublicKey> {
        let certificate = Certificate::from_der(certificate_in(object)?).ok()?;
        let body = certificate.tbs_certificate();
        let key = body.subject_public_key_info().owned_to_ref().try_into().ok();
        key.filter(|_| body.subject().to_string() == self.subject())
    }

    /// A key can be there without a certificate.
    fn has_key(self, card: &mut Card) -> Result<bool> {
        card.call(|yubikey| match piv::metadata(yubikey, self.id) {
            Ok(_) => Ok(true),
            Err(Error::NotFound) => Ok(false),
            // Before firmware 5.3 the only sign of a key is that the token attests it.
            Err(Error::NotSupported) => Ok(attest(yubikey, self)?.is_some()),
            Err(error) => Err(error),
        })
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a {} key in slot {:x}", self.purpose, u8::from(self.id))
    }
}

/// The token's certificate of the key in `slot`, if it made one there and can attest.
pub(crate) fn attest(yubikey: &mut yubikey::YubiKey, slot: Slot) -> yubikey::Result<Option<Vec<u8>>> {
    match piv::attest(yubikey, slot.id) {
        Ok(certificate) => Ok(Some(certificate.to_vec())),
        Err(Error::NotSupported | Error::GenericError) => Ok(None),
        Err(error) => Err(error),
    }
}

pub(crate) fn identity(signing: p256::PublicKey, decryption: p256::PublicKey) -> PublicIdentity {
    PublicIdentity { signing_key: signing.into(), recipient: PivRecipient::from(decryption).into() }
}

/// The DER in a certificate object. The `yubikey` crate's own reader panics on one that is cut short.
pub(crate) fn certificate_in(object: &[u8]) -> Option<&[u8]> {
    match object {
        [0x70, 0x82, high, low, rest @ ..] => rest.get(..u16::from_be_bytes([*high, *low]).into()),
        [0x70, 0x81, length, rest @ ..] | [0x70, length @ ..=0x7f, rest @ ..] => rest.get(..(*length).into()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_object_that_is_cut_anywhere_holds_no_certificate() {
        for (head, length) in [(&[0x70, 5][..], 5), (&[0x70, 0x81, 200], 200), (&[0x70, 0x82, 1, 44], 300)] {
            let object = [head, &vec![7; length]].concat();
            assert_eq!(certificate_in(&object), Some(&object[head.len()..]));
            assert!((0..object.len()).all(|cut| certificate_in(&object[..cut]).is_none()));
        }
        assert_eq!(certificate_in(CLAIM), Some(&b"strongroom unfinished"[..]));
    }
}
