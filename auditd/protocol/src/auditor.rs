//! What auditors ask of the audit service.
//!
//! Each request is an age file for the service's certified key. It names a new key, known to
//! nobody else, to which the answer is encrypted. So whoever takes over the socket learns no
//! password, session or record, and cannot make up an answer.

use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, FailureKind, Result, Timestamp, Token};
use strongroom_keys::{DecryptionKey, Recipient, Service, Site};
use strongroom_transport::{Endpoint, Method};
use zeroize::Zeroizing;

use crate::{Filter, Record};

const MAX_ANSWER_BYTES: usize = 32 << 20;
/// More than any message with a secret in it takes.
const RESERVED_BYTES: usize = 32 << 10;

/// Something that an auditor may ask.
///
/// Each denies unknown fields, so that one sent again to another's route does not parse.
pub trait Request: Serialize + DeserializeOwned {
    /// The route that takes it, by `POST`.
    const ROUTE: &'static str;
    /// What a success returns.
    type Answer: Serialize + DeserializeOwned;
}

/// Spends an invitation to set an auditor's password.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Enroll {
    /// The auditor who was invited.
    pub name: AccountName,
    /// The invitation.
    pub invitation: Token,
    /// The new password.
    pub password: Zeroizing<String>,
}

impl Request for Enroll {
    const ROUTE: &'static str = "/v1/auditor/enroll";
    type Answer = ();
}

/// Starts a session.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Login {
    /// The auditor.
    pub name: AccountName,
    /// Their password.
    pub password: Zeroizing<String>,
}

impl Request for Login {
    const ROUTE: &'static str = "/v1/auditor/login";
    type Answer = Session;
}

/// An auditor's session.
#[derive(Debug, Serialize, Deserialize)]
pub struct Session {
    /// Admits whoever shows it.
    pub token: Token,
    /// When it stops doing so.
    pub expires: Timestamp,
}

/// Ends a session.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Logout {
    /// The session's token.
    pub session: Token,
}

impl Request for Logout {
    const ROUTE: &'static str = "/v1/auditor/logout";
    type Answer = ();
}

/// Records a query. The answer is that record's number, and the query covers the records before it.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StartQuery {
    /// The session's token.
    pub session: Token,
    /// Which records.
    pub filter: Filter,
}

impl Request for StartQuery {
    const ROUTE: &'static str = "/v1/auditor/query";
    type Answer = u64;
}

/// Reads on in a query that this session has started.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ReadPage {
    /// The session's token.
    pub session: Token,
    /// The answer to [`StartQuery`].
    pub query: u64,
    /// The number of the last record to pass over: 0, or an earlier page's `resume_after`.
    pub after: u64,
}

impl Request for ReadPage {
    const ROUTE: &'static str = "/v1/auditor/page";
    type Answer = Page;
}

/// Some of a query's matches.
#[derive(Debug, Serialize, Deserialize)]
pub struct Page {
    /// In the log's order. There may be none even though later pages have some.
    pub records: Vec<Record>,
    /// Where the next page starts, unless this is the last.
    pub resume_after: Option<u64>,
}

/// The plaintext of a request.
#[derive(Serialize, Deserialize)]
pub struct Enclosed<R> {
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
    /// The audit service of `site`, listening at `socket`.
    pub fn new(socket: &Path, site: &Site) -> Self {
        Self {
            endpoint: Endpoint::unix("the audit service", socket),
            service: site.service(Service::Audit).recipient.clone(),
        }
    }

    /// Sends `request`, and returns an answer that only the certified service can have given.
    pub fn ask<R: Request>(&self, request: &R) -> Result<R::Answer> {
        let reply_key = DecryptionKey::generate();
        let body = encrypt_message(&Enclosed { request, reply_to: reply_key.recipient() }, &self.service)?;
        let answer =
            self.endpoint.call(Method::POST, R::ROUTE).bytes(&body).receive_bytes(MAX_ANSWER_BYTES)?;
        decrypt_message(&answer, &reply_key).map_err(|failure| {
            failure.kind().because(format!("the answer is not the certified audit service's: {failure}"))
        })
    }
}
