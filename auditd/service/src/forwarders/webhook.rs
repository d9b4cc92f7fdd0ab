//! Posts each alert as JSON.

use secrecy::ExposeSecret;
use serde::Serialize;
use strongroom_audit_protocol::{Alert, Record};
use strongroom_common::{Result, text};
use strongroom_local::secret_line;
use strongroom_transport::{Endpoint, Method};

use super::destination::{Destination, TIMEOUT};
use crate::{alerts, config};

pub(super) struct Webhook(Endpoint);

#[derive(Serialize)]
struct Post<'a> {
    /// What chat services show.
    text: String,
    alert: &'a Alert,
}

impl Webhook {
    pub(super) fn new(config: &config::Webhook) -> Result<Self> {
        let url = secret_line::read(&config.url_file)?;
        Endpoint::web("the webhook", url.expose_secret().trim(), config.authorities.as_deref()).map(Self)
    }
}

impl Destination for Webhook {
    fn max_records(&self) -> usize {
        1
    }

    fn send(&self, records: &[Record]) -> Result<()> {
        records.iter().try_for_each(|record| self.send_emergency(&alerts::from_record(record)))
    }

    fn send_emergency(&self, alert: &Alert) -> Result<()> {
        // Chat services take what is in angle brackets for a link or a mention.
        let message = text::inert(&alert.message).replace('<', "‹").replace('>', "›");
        let text = format!("Strongroom, {}: {message}", alert.severity.as_str());
        self.0
            .call(Method::POST, "")
            .json(&Post { text, alert })
            .timeout(TIMEOUT)
            .receive_bytes(1 << 20)
            .map(drop)
    }
}
