//! One request, and its answer.

use std::io::Read;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use strongroom_common::{FailureKind, Result, Token};
use zeroize::Zeroizing;

use crate::{Endpoint, network, unix};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(20);
/// On a network, a call gets more time while its bytes move at least this fast.
const SLOWEST_BYTES_PER_SECOND: u64 = 64 << 10;
/// What has been written may still be in the kernel.
const LONGEST_DRAIN: Duration = Duration::from_secs(10);
const MAX_JSON_BYTES: usize = 32 << 20;
const MAX_FAILURE_BYTES: usize = 16 << 10;

/// A request being put together.
#[must_use]
pub struct Call<'a> {
    endpoint: &'a Endpoint,
    request: ureq::http::request::Builder,
    body: Body<'a>,
    timeout: Duration,
}

enum Body<'a> {
    None,
    Bytes(&'a [u8]),
    Json(serde_json::Result<Zeroizing<Vec<u8>>>),
}

impl<'a> Call<'a> {
    pub(crate) fn new(endpoint: &'a Endpoint, request: ureq::http::request::Builder) -> Self {
        Self { endpoint, request, body: Body::None, timeout: DEFAULT_TIMEOUT }
    }

    /// Shows a session's token.
    pub fn bearer(mut self, token: &Token) -> Self {
        self.request = self.request.header("authorization", format!("Bearer {}", token.expose()));
        self
    }

    /// Sends `body` as JSON.
    pub fn json(mut self, body: &impl Serialize) -> Self {
        self.request = self.request.header("content-type", "application/json");
        Self { body: Body::Json(serde_json::to_vec(body).map(Zeroizing::new)), ..self }
    }

    /// Sends `body` as it is.
    pub fn bytes(self, body: &'a [u8]) -> Self {
        Self { body: Body::Bytes(body), ..self }
    }

    /// Gives up after `timeout` instead of 20 seconds. On a network, time in which bytes move does not count.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Sends the request and ignores the body of a success.
    pub fn send(self) -> Result<()> {
        self.receive_bytes(MAX_JSON_BYTES).map(drop)
    }

    /// Sends the request and parses an answer of at most 32 MiB.
    pub fn receive_json<T: DeserializeOwned>(self) -> Result<T> {
        self.receive_json_up_to(MAX_JSON_BYTES)
    }

    /// Sends the request and parses an answer of at most `limit` bytes.
    pub fn receive_json_up_to<T: DeserializeOwned>(self, limit: usize) -> Result<T> {
        let service = &self.endpoint.service;
        serde_json::from_slice(&Zeroizing::new(self.receive_bytes(limit)?)).map_err(|error| {
            FailureKind::Failed.because(format!("{service} gave a malformed answer: {error}"))
        })
    }

    /// Like [`Call::receive_bytes`], with the file that came with the answer, if one did.
    pub fn receive_with_file(self, limit: usize) -> Result<(Vec<u8>, Option<std::fs::File>)> {
        unix::ENCLOSED.take();
        let (answer, file) = (self.receive_bytes(limit), unix::ENCLOSED.take());
        Ok((answer?, file.map(Into::into)))
    }

    /// Sends the request and returns an answer of at most `limit` bytes.
    pub fn receive_bytes(self, limit: usize) -> Result<Vec<u8>> {
        let endpoint = self.endpoint;
        let malformed = |cause: &dyn std::fmt::Display| {
            FailureKind::Invalid.because(format!("cannot form a request to {}: {cause}", endpoint.service))
        };
        let body = match &self.body {
            Body::None => &[][..],
            Body::Bytes(bytes) => bytes,
            Body::Json(json) => json.as_ref().map_err(|error| malformed(error))?,
        };
        let request = self.request.body(body).map_err(|error| malformed(&error))?;
        let mut deadline = self.timeout;
        if endpoint.is_site_network {
            let time_for = |bytes: usize| Duration::from_secs(bytes as u64 / SLOWEST_BYTES_PER_SECOND);
            network::LONGEST_SILENCE.set(self.timeout + time_for(body.len()).min(LONGEST_DRAIN));
            deadline += time_for(body.len().saturating_add(limit));
        }
        let request = endpoint.agent.configure_request(request).timeout_global(Some(deadline)).build();
        let response = endpoint.agent.run(request).map_err(|error| match error {
            ureq::Error::Io(cause) => endpoint.unavailable(cause),
            ureq::Error::Timeout(_) => endpoint.unavailable(format!("nothing came in {:?}", self.timeout)),
            other => endpoint.unavailable(other),
        })?;
        endpoint.read_answer(response, limit)
    }
}

impl Endpoint {
    fn read_answer(&self, response: ureq::http::Response<ureq::Body>, limit: usize) -> Result<Vec<u8>> {
        let status = response.status();
        let limit = if status.is_success() { limit } else { MAX_FAILURE_BYTES };
        let announced = response.body().content_length().and_then(|length| usize::try_from(length).ok());
        let mut answer = Vec::with_capacity(announced.unwrap_or(0).min(limit));
        let mut reader = response.into_body().into_reader().take(limit as u64 + 1);
        reader.read_to_end(&mut answer).map_err(|error| self.unavailable(error))?;
        if !status.is_success() {
            return Err(serde_json::from_slice(&answer).unwrap_or_else(|_| {
                // A proxy answers so for a service that is away.
                let kind = if matches!(status.as_u16(), 429 | 502..=504) {
                    FailureKind::Unavailable
                } else {
                    FailureKind::Failed
                };
                kind.because(format!("{} answered with status {status}", self.service))
            }));
        }
        if answer.len() > limit {
            let message = format!("{} answered with more than the limit of {limit} bytes", self.service);
            return Err(FailureKind::Failed.because(message));
        }
        Ok(answer)
    }
}
