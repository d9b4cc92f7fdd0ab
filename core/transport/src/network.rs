//! Carries `ureq` to one of the site's services on another host.

use std::cell::Cell;
use std::fmt;
use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use rustix::net::sockopt;
use rustls::{CertificateError, ClientConnection, StreamOwned};
use strongroom_keys::{Service, Site};
use ureq::unversioned::transport::{
    Buffers, ConnectionDetails, Connector, LazyBuffers, NextTimeout, Transport,
};

use crate::certificate;
use crate::stream::{buffers_for, is_hang_up, is_quiet, time_left, timed_out_or};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// The kernel would go on offering a request for minutes after its caller has given up.
const UNACKNOWLEDGED_MILLIS: u32 = 30_000;

thread_local! {
    /// Of the call that this thread is making. `ureq` passes on only the deadline.
    pub(crate) static LONGEST_SILENCE: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

#[derive(Debug)]
pub(crate) struct SiteConnector(pub(crate) Site, pub(crate) Service);

impl Connector for SiteConnector {
    type Out = Secured;

    fn connect(&self, details: &ConnectionDetails, _: Option<()>) -> Result<Option<Secured>, ureq::Error> {
        let (config, name) = certificate::client(&self.0, self.1).map_err(io::Error::other)?;
        let mut tls = ClientConnection::new(config, name).map_err(io::Error::other)?;
        let deadline = deadline(details.timeout)?;
        let mut open = || {
            let mut wire = Wire::connect(details, deadline)?;
            while tls.is_handshaking() {
                tls.complete_io(&mut wire).map_err(explain)?;
            }
            Ok(wire)
        };
        let wire = open().map_err(|error| timed_out_or(error, details.timeout))?;
        Ok(Some(Secured { stream: StreamOwned::new(tls, wire), buffers: buffers_for(details) }))
    }
}

/// An impostor is an outage and not damage, since nothing was taken from it or shown to it.
fn explain(error: io::Error) -> io::Error {
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(
            CertificateError::ExpiredContext { .. } | CertificateError::NotValidYetContext { .. },
        )) => {
            io::Error::other("its certificate is not for today; one of the two clocks is wrong by over a day")
        }
        Some(rustls::Error::InvalidCertificate(_)) => {
            io::Error::other("what listens there does not hold the key that this site has certified")
        }
        Some(other) => {
            io::Error::other(format!("what listens there does not speak the service's TLS ({other})"))
        }
        None => error,
    }
}

/// For a handshake, or for one buffer's worth of a request or an answer.
fn deadline(timeout: NextTimeout) -> Result<Option<Instant>, ureq::Error> {
    Ok(time_left(timeout)?.map(|left| Instant::now() + left.min(LONGEST_SILENCE.get())))
}

/// A connection with a deadline. A timeout for each read would let a trickle last for ever.
struct Wire {
    stream: TcpStream,
    deadline: Option<Instant>,
}

impl Wire {
    fn connect(details: &ConnectionDetails, deadline: Option<Instant>) -> io::Result<Self> {
        let mut connected = Err(ErrorKind::AddrNotAvailable.into());
        for address in details.addrs.iter() {
            let patience = until(deadline)?.map_or(CONNECT_TIMEOUT, |left| left.min(CONNECT_TIMEOUT));
            // Its own kind would be reported as the whole request's timeout.
            connected = TcpStream::connect_timeout(address, patience).map_err(io::Error::other);
            if connected.is_ok() {
                break;
            }
        }
        let stream = connected?;
        stream.set_nodelay(true)?;
        sockopt::set_tcp_user_timeout(&stream, UNACKNOWLEDGED_MILLIS)?;
        Ok(Self { stream, deadline })
    }
}

fn until(deadline: Option<Instant>) -> io::Result<Option<Duration>> {
    match deadline.map(|deadline| deadline.saturating_duration_since(Instant::now())) {
        Some(Duration::ZERO) => Err(ErrorKind::TimedOut.into()),
        left => Ok(left),
    }
}

impl Read for Wire {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.set_read_timeout(until(self.deadline)?)?;
        self.stream.read(buffer)
    }
}

impl Write for Wire {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[io::IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, parts: &[io::IoSlice]) -> io::Result<usize> {
        self.stream.set_write_timeout(until(self.deadline)?)?;
        match self.stream.write_vectored(parts) {
            Err(error) if is_hang_up(&error) => Ok(parts.iter().map(|part| part.len()).sum()),
            other => other,
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) struct Secured {
    stream: StreamOwned<ClientConnection, Wire>,
    buffers: LazyBuffers,
}

impl fmt::Debug for Secured {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.stream.sock.stream.fmt(f)
    }
}

impl Transport for Secured {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.buffers
    }

    fn transmit_output(&mut self, amount: usize, timeout: NextTimeout) -> Result<(), ureq::Error> {
        let timeout = timeout.for_write();
        self.stream.sock.deadline = deadline(timeout)?;
        let sent = self.stream.write_all(&self.buffers.output()[..amount]).and_then(|()| self.stream.flush());
        sent.map_err(|error| timed_out_or(error, timeout))
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, ureq::Error> {
        let timeout = timeout.for_read();
        self.stream.sock.deadline = deadline(timeout)?;
        let amount = self.stream.read(self.buffers.input_append_buf());
        let amount = amount.map_err(|error| timed_out_or(error, timeout))?;
        self.buffers.input_appended(amount);
        Ok(amount > 0)
    }

    fn is_open(&mut self) -> bool {
        is_quiet(&self.stream.sock.stream)
    }

    fn is_tls(&self) -> bool {
        true
    }
}
