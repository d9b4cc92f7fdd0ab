//! One-time codes as in RFC 6238: SHA-1, six digits and 30 seconds, which every authenticator takes.

use qrcode::QrCode;
use qrcode::render::{svg, unicode::Dense1x2};
use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, FailureKind, Result, Timestamp};
use totp_rs::{Builder, Secret, Totp};
use zeroize::Zeroizing;

/// The secret that an authenticator and a service share, in base 32.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub struct TotpSecret(Zeroizing<String>);

impl TotpSecret {
    /// A new secret of 160 random bits.
    pub fn generate() -> Self {
        let mut bytes = Zeroizing::new([0; 20]);
        strongroom_common::fill_random(&mut *bytes);
        Self(Secret::from(&bytes[..]).to_base32().into())
    }

    /// A secret as [`TotpSecret::expose`] gave it.
    pub fn from_secret_text(text: &[u8]) -> Self {
        Self(String::from_utf8_lossy(text).into_owned().into())
    }

    /// The secret itself.
    pub fn expose(&self) -> &str {
        &self.0
    }

    /// The 30-second step for which `code` is right, if that is `now`'s or one next to it.
    pub fn step_of(&self, code: &str, now: Timestamp) -> Result<Option<u64>> {
        Ok(self.generator()?.check(&Zeroizing::new(code.replace(' ', "")), seconds(now)))
    }

    /// What an authenticator shows at `time`.
    pub fn code_at(&self, time: Timestamp) -> Result<String> {
        Ok(self.generator()?.generate(seconds(time)).to_string())
    }

    fn generator(&self) -> Result<Totp> {
        let secret = Secret::try_from_base32(self.expose()).ok().filter(|secret| secret.len() <= 64);
        let totp = secret.and_then(|secret| Builder::new().with_secret(secret).build().ok());
        totp.ok_or_else(|| FailureKind::Invalid.because("a TOTP secret is 16 to 64 bytes in base 32"))
    }

    /// Its QR code, drawn in text, for an authenticator app, which files it under `service` and `account`.
    pub fn text_picture(&self, service: &'static str, account: &AccountName) -> Result<Zeroizing<String>> {
        // Light on dark, as most terminals are.
        let picture = self
            .qr_code(service, account)?
            .render()
            .dark_color(Dense1x2::Light)
            .light_color(Dense1x2::Dark)
            .build();
        Ok(Zeroizing::new(picture))
    }

    /// The same QR code, as an `svg` element.
    pub fn picture(&self, service: &'static str, account: &AccountName) -> Result<String> {
        let document =
            self.qr_code(service, account)?.render::<svg::Color>().min_dimensions(200, 200).build();
        Ok(document[document.find("<svg").unwrap_or(0)..].to_owned())
    }

    fn qr_code(&self, service: &str, account: &AccountName) -> Result<QrCode> {
        // Names and base 32 need no escaping.
        let secret = self.generator().map(|_| self.expose())?;
        let link =
            Zeroizing::new(format!("otpauth://totp/{service}:{account}?secret={secret}&issuer={service}"));
        QrCode::new(link.as_bytes())
            .map_err(|error| FailureKind::Failed.because(format!("cannot draw the QR code: {error}")))
    }
}

fn seconds(time: Timestamp) -> u64 {
    u64::try_from(time.micros() / 1_000_000).unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use strongroom_test_assertions::assert_fails_with;

    use super::*;

    #[test]
    fn the_rfcs_code_holds_for_its_step_and_the_two_beside_it() {
        let secret = TotpSecret::from_secret_text(b"GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ");
        let step_at =
            |seconds: i64| secret.step_of("081 804", Timestamp::from_micros(seconds * 1_000_000).unwrap());
        for offset in [-30, 0, 30] {
            assert_eq!(step_at(1_111_111_109 + offset), Ok(Some(1_111_111_109 / 30)));
        }
        assert_eq!(step_at(1_111_111_109 + 60), Ok(None));
    }

    #[test]
    fn a_short_secret_is_refused() {
        assert_fails_with(
            TotpSecret::from_secret_text(b"GEZDGNBV").step_of("000000", Timestamp::now()),
            "16 to 64 bytes",
        );
    }
}
