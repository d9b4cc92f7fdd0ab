//! How auditors' requests travel.
//!
//! Each request is an age file for the service's certified key. It names a new key, known to
//! nobody else, to which the answer is encrypted. So whoever takes over the socket learns no
//! password, session or record, and cannot make up an answer.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use strongroom_common::{FailureKind, Result};
use strongroom_keys::{DecryptionKey, Recipient, Service, Site};
use strongroom_transport::{Address, Endpoint, Method};
use zeroize::Zeroizing;

const MAX_ANSWER_BYTES: usize = 32 << 20;
/// More than any message with a secret in it takes.
const RESERVED_BYTES: usize = 32 << 10;

/// Something that an auditor may ask.
pub trait Request: Serialize + DeserializeOwned {
    /// The route that takes it, by `POST`.
    const ROUTE: &'static str;
    /// What a success returns.
    type Answer: Serialize + DeserializeOwned;
}

/// The plaintext of a request.
#[derive(Serialize, Deserialize)]
pub struct Enclosed<R> {
    /// Its [`Request::ROUTE`], so that it cannot be sent again as another kind.
    pub route: String,
    /// What is asked.
    pub request: R,
    /// Where the answer goes.
    pub reply_to: Recipient,
}

/// Encrypts a request or an answer, as JSON.
pub fn encrypt_message(message: &impl Serialize, to: &Recipient) -> Result<Vec<u8>> {
    // Reserved at once, so that growing leaves no stray copy of a secret.
    let mut json = Zeroizing::new(Vec::with_capacity(RESERVED_BYTES));
    serde_json::to_writer(&mut *json, message).map_err(std::io::Error::from)?;
    to.encrypt(&json)
}

/// Decrypts and parses a request or an answer.
pub fn decrypt_message<T: DeserializeOwned>(file: &[u8], key: &DecryptionKey) -> Result<T> {
    // The parser's own words could quote a secret, and errors travel in the clear.
    serde_json::from_slice(&key.decrypt(file)?).map_err(|error| {
        FailureKind::Invalid.because(format!("its JSON is not as expected at column {}", error.column()))
    })
}

/// An auditor's connection to the audit service.
pub struct AuditorLink {
    endpoint: Endpoint,
    service: Recipient,
}

impl AuditorLink {
    /// The audit service of `site`, listening at `address`.
    pub fn new(address: &Address, site: &Site) -> Self {
        Self {
            endpoint: Endpoint::of(site, Service::Audit, address),
            service: site.service(Service::Audit).recipient.clone(),
        }
    }

    /// Sends `request`, and returns an answer that only the certified service can have given.
    pub fn ask<R: Request>(&self, request: &R) -> Result<R::Answer> {
        let reply_key = DecryptionKey::generate();
        let body = encrypt_message(
            &Enclosed { route: R::ROUTE.to_owned(), request, reply_to: reply_key.recipient() },
            &self.service,
        )?;
        let answer =
            self.endpoint.call(Method::POST, R::ROUTE).bytes(&body).receive_bytes(MAX_ANSWER_BYTES)?;
        decrypt_message(&answer, &reply_key).map_err(|failure| {
            failure.with_message(format!("the answer is not the certified audit service's: {failure}"))
        })
    }
}
