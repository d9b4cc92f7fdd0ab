//! What a YubiKey does and the firmware does not. Keys, the PIN, the PUK and a DES management key stay the firmware's.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;

use crate::aes_key::{AES_192, AesKey, TRIPLE_DES};
use crate::firmware::{Firmware, OK};
use crate::model::Model;

pub const GENERAL_AUTHENTICATE: u8 = 0x87;
pub const MANAGEMENT_KEY: u8 = 0x9b;
pub const SECURITY_NOT_SATISFIED: u16 = 0x6982;
const VERIFY: u8 = 0x20;
const CHANGE_REFERENCE: u8 = 0x24;
const GENERATE: u8 = 0x47;
const SELECT: u8 = 0xa4;
const GET_RESPONSE: u8 = 0xc0;
const GET_DATA: u8 = 0xcb;
const PUT_DATA: u8 = 0xdb;
const GET_METADATA: u8 = 0xf7;
const GET_SERIAL: u8 = 0xf8;
const ATTEST: u8 = 0xf9;
const GET_VERSION: u8 = 0xfd;
const SET_MANAGEMENT_KEY: u8 = 0xff;
/// The instructions that change what a card keeps.
pub const WRITES: [u8; 4] = [CHANGE_REFERENCE, GENERATE, PUT_DATA, SET_MANAGEMENT_KEY];

const PIN: u8 = 0x80;
const PUK: u8 = 0x81;
const FINGERPRINTS: u8 = 0x96;
const TRIES: u8 = 3;
const PIV_APPLICATION: [u8; 5] = [0xa0, 0, 0, 3, 8];
const PIN_PROTECTED_OBJECT: [u8; 3] = [0x5f, 0xc1, 0x09];
pub const CHAINED: u8 = 0x10;

const MORE_DATA: u16 = 0x6100;
const TRIES_LEFT: u16 = 0x63c0;
const BLOCKED: u16 = 0x6983;
const CONDITIONS_NOT_SATISFIED: u16 = 0x6985;
pub const BAD_DATA: u16 = 0x6a80;
const NOT_FOUND: u16 = 0x6a82;
const NO_SUCH_KEY: u16 = 0x6a88;
const NOT_SUPPORTED: u16 = 0x6d00;

pub struct YubiKey<'a> {
    firmware: Firmware<'a>,
    serial: u32,
    model: Model,
    aes_key: Option<AesKey>,
    /// By their tags, each with its `53` header. The firmware refuses Yubico's own.
    pub objects: BTreeMap<[u8; 3], Vec<u8>>,
    /// The slots that hold a key, and the PIN and the PUK once they have been changed.
    written: BTreeSet<u8>,
    puk_tries: u8,
    is_managed: bool,
    chained: Vec<u8>,
    unsent: Vec<u8>,
}

impl<'a> YubiKey<'a> {
    pub fn new(firmware: Firmware<'a>, serial: u32) -> Self {
        Self {
            firmware,
            serial,
            model: Model::Firmware52,
            aes_key: None,
            objects: BTreeMap::new(),
            written: BTreeSet::new(),
            puk_tries: TRIES,
            is_managed: false,
            chained: Vec::new(),
            unsent: Vec::new(),
        }
    }

    pub fn pass_for(&mut self, model: Model) {
        self.model = model;
        self.aes_key = (model.version() >= [5, 7, 0]).then(|| AesKey::in_front_of(self.firmware));
    }

    /// Forgets that the PIN and the management key were shown.
    pub fn reset(&mut self) {
        (self.firmware)([0, VERIFY, 0xff, PIN], &[]).expect("the firmware can log out");
        self.is_managed = false;
        self.chained.clear();
    }

    /// Has the firmware make a new key in `slot`, and leaves the slot's certificate as it is.
    pub fn replace_key(&mut self, slot: u8) {
        (self.firmware)([0, GENERATE, 0, slot], &[0xac, 3, 0x80, 1, 0x11]).expect("the card has been set up");
    }

    /// Answers one short APDU, with at most 256 bytes and a status word.
    pub fn answer(&mut self, header: [u8; 4], body: &[u8]) -> Vec<u8> {
        let data =
            body.split_first().and_then(|(&length, rest)| rest.get(..length.into())).unwrap_or_default();
        self.chained.extend(data);
        if header[0] & CHAINED != 0 {
            return OK.to_be_bytes().into();
        }
        let data = take(&mut self.chained);
        match self.execute(header, &data) {
            Ok(mut reply) => {
                self.unsent = reply.split_off(reply.len().min(256));
                let status = match self.unsent.len() {
                    0 => OK,
                    left => MORE_DATA | u16::from(u8::try_from(left).unwrap_or(0)),
                };
                [reply, status.to_be_bytes().into()].concat()
            }
            Err(status) => status.to_be_bytes().into(),
        }
    }

    fn execute(&mut self, header: [u8; 4], data: &[u8]) -> Result<Vec<u8>, u16> {
        let [_, instruction, algorithm, reference] = header;
        match (instruction, data) {
            (GET_RESPONSE, _) => Ok(take(&mut self.unsent)),
            (SELECT, _) if data.starts_with(&PIV_APPLICATION) => Ok(Vec::new()),
            (SELECT, _) => Err(NOT_FOUND),
            (GET_VERSION, _) => Ok(self.model.version().into()),
            (GET_SERIAL, _) => Ok(self.serial.to_be_bytes().into()),
            (GET_METADATA, _) if self.model != Model::Firmware52 => self.metadata(reference),
            (GET_METADATA | ATTEST, _) => Err(NOT_SUPPORTED),
            (GENERATE | PUT_DATA | SET_MANAGEMENT_KEY, _) if !self.is_managed => Err(SECURITY_NOT_SATISFIED),
            (GENERATE, _) | (GET_DATA | PUT_DATA, [0x5c, 3, 0x5f, 0xc1, 0x09, ..])
                if self.awaits_approval() =>
            {
                Err(CONDITIONS_NOT_SATISFIED)
            }
            (GET_DATA, &[0x5c, 3, a, b, c]) => {
                if [a, b, c] == PIN_PROTECTED_OBJECT {
                    (self.firmware)([0, VERIFY, 0, PIN], &[]).map_err(|_| SECURITY_NOT_SATISFIED)?;
                }
                self.objects.get(&[a, b, c]).filter(|object| **object != [0x53, 0]).cloned().ok_or(NOT_FOUND)
            }
            (PUT_DATA, &[0x5c, 3, a, b, c, ref object @ ..]) => {
                self.objects.insert([a, b, c], object.into());
                Ok(Vec::new())
            }
            (PUT_DATA, _) => Err(BAD_DATA),
            (CHANGE_REFERENCE, _) if reference == PUK && self.model == Model::Bio => Err(NO_SUCH_KEY),
            (CHANGE_REFERENCE, _) if reference == PUK && self.puk_tries == 0 => Err(BLOCKED),
            (CHANGE_REFERENCE, _) if !self.model.allows(&data[8..]) => Err(CONDITIONS_NOT_SATISFIED),
            _ => {
                let reply = match (instruction, &mut self.aes_key) {
                    (SET_MANAGEMENT_KEY, Some(key)) => key.set(data),
                    (GENERAL_AUTHENTICATE, Some(key)) if reference == MANAGEMENT_KEY => {
                        key.authenticate(algorithm, data)
                    }
                    _ => (self.firmware)(header, data),
                };
                self.follow(header, data, reply)
            }
        }
    }

    fn awaits_approval(&self) -> bool {
        let has_factory_secret = ![PIN, PUK].iter().all(|secret| self.written.contains(secret))
            || self.aes_key.as_ref().is_some_and(AesKey::is_factory);
        self.model == Model::Fips && has_factory_secret
    }

    /// Keeps track of what the firmware has done, which it has no way to tell.
    fn follow(&mut self, header: [u8; 4], data: &[u8], reply: Result<Vec<u8>, u16>) -> Result<Vec<u8>, u16> {
        match (header, &reply) {
            // Only the second half of the exchange carries a proof.
            ([_, GENERAL_AUTHENTICATE, _, MANAGEMENT_KEY], _) => {
                self.is_managed = reply.is_ok() && data.len() > 4
            }
            ([_, CHANGE_REFERENCE, _, PUK], Err(_)) => {
                self.puk_tries -= 1;
                return Err(TRIES_LEFT | u16::from(self.puk_tries));
            }
            ([_, CHANGE_REFERENCE, _, reference], Ok(_)) => {
                self.written.extend((data[..8] != data[8..]).then_some(reference));
                self.puk_tries = if reference == PUK { TRIES } else { self.puk_tries };
            }
            ([_, GENERATE, _, slot], Ok(_)) => drop(self.written.insert(slot)),
            _ => {}
        }
        reply
    }

    /// Only the fields that Strongroom reads: 1 is the algorithm, 5 "is the factory's", and 6 the tries.
    fn metadata(&self, reference: u8) -> Result<Vec<u8>, u16> {
        let is_factory = u8::from(!self.written.contains(&reference));
        match reference {
            PIN => Ok(vec![1, 1, 0xff, 5, 1, is_factory]),
            FINGERPRINTS if self.model == Model::Bio => Ok(vec![7, 1, 0, 6, 1, TRIES, 8, 1, 0]),
            PUK if self.model == Model::Bio => Err(NO_SUCH_KEY),
            PUK => Ok(vec![1, 1, 0xff, 5, 1, is_factory, 6, 2, TRIES, self.puk_tries]),
            MANAGEMENT_KEY => Ok(vec![1, 1, if self.aes_key.is_some() { AES_192 } else { TRIPLE_DES }]),
            slot if self.written.contains(&slot) => Ok(vec![1, 1, 0x11]),
            _ => Err(NO_SUCH_KEY),
        }
    }
}
