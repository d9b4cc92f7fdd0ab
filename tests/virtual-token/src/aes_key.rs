//! The AES-192 management key of firmware 5.7, which Nitrokey's firmware lacks.

use aes::Aes192;
use aes::cipher::{BlockDecrypt, BlockEncrypt, KeyInit};
use des::TdesEde3;

use crate::firmware::Firmware;
use crate::yubikey::{BAD_DATA, GENERAL_AUTHENTICATE, MANAGEMENT_KEY, SECURITY_NOT_SATISFIED};

pub const AES_192: u8 = 0x0a;
pub const TRIPLE_DES: u8 = 0x03;
const FACTORY: [u8; 24] = [1, 2, 3, 4, 5, 6, 7, 8, 1, 2, 3, 4, 5, 6, 7, 8, 1, 2, 3, 4, 5, 6, 7, 8];
const ASK_FOR_WITNESS: [u8; 4] = [0x7c, 2, 0x80, 0];

pub struct AesKey {
    key: [u8; 24],
    /// What the host must decrypt to show that it has the key.
    witness: Option<[u8; 16]>,
}

impl AesKey {
    /// Takes over from the firmware's own key, which it presents once and for all.
    pub fn in_front_of(firmware: Firmware<'_>) -> Self {
        let header = [0, GENERAL_AUTHENTICATE, TRIPLE_DES, MANAGEMENT_KEY];
        let mut witness = firmware(header, &ASK_FOR_WITNESS).expect("the firmware gives one").split_off(4);
        TdesEde3::new(&FACTORY.into()).decrypt_block(witness.as_mut_slice().into());
        let proof = [&[0x7c, 20, 0x80, 8][..], &witness, &[0x81, 8], &[0; 8]].concat();
        firmware(header, &proof).expect("the card is new");
        Self { key: FACTORY, witness: None }
    }

    pub fn is_factory(&self) -> bool {
        self.key == FACTORY
    }

    pub fn set(&mut self, data: &[u8]) -> Result<Vec<u8>, u16> {
        let key = data.strip_prefix(&[AES_192, MANAGEMENT_KEY, 24]).and_then(|key| key.try_into().ok());
        self.key = key.ok_or(BAD_DATA)?;
        Ok(Vec::new())
    }

    /// Answers either half of a mutual authentication.
    pub fn authenticate(&mut self, algorithm: u8, data: &[u8]) -> Result<Vec<u8>, u16> {
        let (tag, mut block) = match self.witness.take() {
            _ if algorithm != AES_192 => return Err(BAD_DATA),
            _ if data == ASK_FOR_WITNESS => {
                let witness = self.witness.insert([0; 16]);
                getrandom::fill(witness).expect("the kernel supplies random bytes");
                (0x80, *witness)
            }
            witness => {
                let proof =
                    witness.map(|witness| [&[0x7c, 36, 0x80, 16][..], &witness, &[0x81, 16]].concat());
                let challenge = proof.and_then(|proof| data.strip_prefix(proof.as_slice())?.try_into().ok());
                (0x82, challenge.ok_or(SECURITY_NOT_SATISFIED)?)
            }
        };
        Aes192::new(&self.key.into()).encrypt_block((&mut block).into());
        Ok([&[0x7c, 18, tag, 16][..], &block].concat())
    }
}
