//! What sets one model or firmware apart from another.

use std::ffi::CString;

use pcsc::{Context, Disposition, Protocols, Scope, ShareMode};
use yubikey::Version;

use crate::card::Card;

/// GET METADATA of slot 96, the fingerprint sensor, which the `yubikey` crate has no way to ask for.
const DESCRIBE_SENSOR: [u8; 5] = [0, 0xf7, 0, 0x96, 0];
const SUCCESS: [u8; 2] = [0x90, 0];

const FIRST_BIO: [u8; 3] = [5, 6, 0];
/// The first firmware that YSA-2024-03 does not affect.
const MENDED: [u8; 3] = [5, 7, 0];
const MENDED_BIO: [u8; 3] = [5, 7, 2];

fn firmware(card: &mut Card) -> [u8; 3] {
    let Version { major, minor, patch } = card.yubikey().version();
    [major, minor, patch]
}

/// Whether it is a YubiKey Bio, which has no PUK. A card that cannot be asked is taken for none.
pub(crate) fn is_bio(card: &mut Card) -> bool {
    let has_sensor = |reader: &str| {
        let (context, reader) = (Context::establish(Scope::System).ok()?, CString::new(reader).ok()?);
        let beside = context.connect(&reader, ShareMode::Shared, Protocols::T1).ok()?;
        let mut answer = [0; pcsc::MAX_BUFFER_SIZE];
        let described =
            beside.transmit(&DESCRIBE_SENSOR, &mut answer).map(|answer| answer.ends_with(&SUCCESS));
        // Dropping it would reset the card.
        let _ = beside.disconnect(Disposition::LeaveCard);
        described.ok()
    };
    firmware(card) >= FIRST_BIO && has_sensor(card.yubikey().name()) == Some(true)
}

pub(crate) fn warn_of_firmware(card: &mut Card) {
    let version = firmware(card);
    if version < MENDED || (version < MENDED_BIO && is_bio(card)) {
        let version = card.yubikey().version();
        card.dialogue.notice(&format_args!(
            "Warning: {card} has firmware {version}, from which someone with the YubiKey, its PIN and laboratory \
             equipment can copy a signing key (Yubico's advisory YSA-2024-03). Firmware cannot be updated, so for \
             the site key or an escrow user's keys, prefer a YubiKey with 5.7.2 or later."
        ));
    }
}
