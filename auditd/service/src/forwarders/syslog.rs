//! RFC 5424 messages over TCP or TLS, each after its length, as RFC 5425 has it.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use strongroom_audit_protocol::{Alert, ExportFormat, Origin, Outcome, Record, Severity};
use strongroom_common::{FailureKind, Hash, Result};
use strongroom_transport::{is_this_host, tls};

use super::destination::{Destination, TIMEOUT};
use crate::{actions, alerts, config};

/// rsyslog's default limit is 8,096. It may take what is beyond that for a message of its own.
const MAX_MESSAGE_BYTES: usize = 8000;
const MAX_ANSWER_BYTES: u64 = 64 << 10;
/// RFC 5424's "log audit".
const FACILITY: u8 = 13;

pub(super) struct Syslog {
    address: String,
    tls: Option<tls::Connector>,
    own_name: String,
}

impl Syslog {
    pub(super) fn new(config: &config::Syslog) -> Result<Self> {
        let address = config.address.clone();
        let host = address
            .rsplit_once(':')
            .filter(|(_, port)| port.parse::<u16>().is_ok())
            .map(|(host, _)| host.trim_matches(['[', ']']));
        let host = host.ok_or_else(|| {
            FailureKind::Invalid.because(format!("a syslog address is HOST:PORT, and not {address:.100}"))
        })?;
        let own = config.certificate.as_deref().zip(config.key.as_deref());
        let secure =
            config.tls.unwrap_or(config.authorities.is_some() || own.is_some() || !is_this_host(host));
        let unusable = |cause| Err(FailureKind::Invalid.because(format!("syslog at {address} {cause}")));
        if config.certificate.is_some() != config.key.is_some() {
            return unusable("needs both a certificate and a key, or neither");
        } else if own.is_some() && !secure {
            return unusable("can be shown a certificate only over TLS");
        }
        let tls =
            secure.then(|| tls::Connector::new(host, config.authorities.as_deref(), own)).transpose()?;
        let own_name: String = rustix::system::uname()
            .nodename()
            .to_string_lossy()
            .chars()
            .filter(char::is_ascii_graphic)
            .collect();
        Ok(Self { address, tls, own_name: if own_name.is_empty() { "-".to_owned() } else { own_name } })
    }

    fn message(&self, record: &Record) -> String {
        let severity = match record.outcome {
            _ if record.action == actions::ALERT => match alerts::from_record(record).severity {
                Severity::Critical => 2,
                Severity::High => 3,
                Severity::Medium => 4,
            },
            Outcome::Ok => 6,
            _ => 5,
        };
        // Its own clock's time, since a sender's may be one that RFC 5424 cannot spell.
        let header = format!(
            "<{}>1 {:.6} {} strongroom-auditd - {:.32} -",
            FACILITY * 8 + severity,
            record.received,
            self.own_name,
            record.action
        );
        let spell = |record: &Record| format!("{header} {}", ExportFormat::Jsonl.line(record).trim_end());
        let message =
            Some(spell(record)).filter(|message| message.len() <= MAX_MESSAGE_BYTES).unwrap_or_else(|| {
                let start = |text: &Option<String>| text.as_ref().map(|text| format!("{text:.200}"));
                let details = [("shortened".to_owned(), "true".to_owned())].into();
                spell(&Record {
                    object: start(&record.object),
                    path: start(&record.path),
                    details,
                    ..record.clone()
                })
            });
        format!("{} {message}", message.len())
    }

    /// Syslog has no acknowledgement. But a server that closes in answer to our closing has read everything.
    fn transmit(&self, messages: &[u8]) -> io::Result<()> {
        let mut failure = io::Error::other("it has no address");
        let mut addresses = self.address.to_socket_addrs()?;
        let mut stream = loop {
            match addresses.next().map(|address| TcpStream::connect_timeout(&address, TIMEOUT)) {
                Some(Ok(stream)) => break stream,
                Some(Err(error)) => failure = error,
                None => return Err(failure),
            }
        };
        stream.set_read_timeout(Some(TIMEOUT)).and(stream.set_write_timeout(Some(TIMEOUT)))?;
        match &self.tls {
            None => stream.write_all(messages).and_then(|()| stream.shutdown(Shutdown::Write))?,
            Some(tls) => {
                let mut secured = tls.secure(stream)?;
                secured.write_all(messages)?;
                secured.conn.send_close_notify();
                secured.flush()?;
                secured.sock.shutdown(Shutdown::Write)?;
                // A refusal, such as for want of a client certificate, comes only after our handshake has ended.
                match io::copy(&mut (&mut secured).take(MAX_ANSWER_BYTES), &mut io::sink()) {
                    Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => return Err(error),
                    _ => stream = secured.sock,
                }
            }
        }
        io::copy(&mut (&stream).take(MAX_ANSWER_BYTES), &mut io::sink())?;
        // One that closed first, and so has read nothing, answers what came later with a reset.
        let began = Instant::now();
        while stream.peer_addr().is_ok() {
            if began.elapsed() > TIMEOUT {
                return Err(io::ErrorKind::TimedOut.into());
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        stream.take_error()?.map_or(Ok(()), Err)
    }
}

impl Destination for Syslog {
    fn send(&self, records: &[Record]) -> Result<()> {
        let messages: String = records.iter().map(|record| self.message(record)).collect();
        self.transmit(messages.as_bytes())
            .map_err(|error| FailureKind::Unavailable.because(error.to_string()))
    }

    fn send_emergency(&self, alert: &Alert) -> Result<()> {
        let event = alerts::to_event(alert);
        self.send(&[Record {
            seq: 0,
            time: event.time,
            received: event.time,
            sender: Origin::AuditService,
            actor: None,
            action: event.action,
            outcome: event.outcome,
            object: event.object,
            vault: None,
            file: None,
            path: None,
            details: event.details,
            hash: Hash::ZERO,
        }])
    }
}
