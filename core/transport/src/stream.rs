//! What both kinds of connection need.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};
use ureq::unversioned::transport::{ConnectionDetails, LazyBuffers, NextTimeout, time};

pub(crate) fn buffers_for(details: &ConnectionDetails) -> LazyBuffers {
    LazyBuffers::new(details.config.input_buffer_size(), details.config.output_buffer_size())
}

/// Whether an idle connection can take another request.
pub(crate) fn is_quiet(stream: impl AsFd) -> bool {
    matches!(recv(stream, &mut [0; 1], RecvFlags::DONTWAIT | RecvFlags::PEEK), Err(Errno::AGAIN))
}

/// Such a failure to write is passed over. A service that refuses a request may close before it has
/// read the body. Its reason is waiting to be read; if there is none, that read fails instead.
pub(crate) fn is_hang_up(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset)
}

pub(crate) fn time_left(timeout: NextTimeout) -> Result<Option<Duration>, ureq::Error> {
    match timeout.after {
        time::Duration::Exact(Duration::ZERO) => Err(ureq::Error::Timeout(timeout.reason)),
        time::Duration::Exact(left) => Ok(Some(left)),
        time::Duration::NotHappening => Ok(None),
    }
}

pub(crate) fn timed_out_or(error: io::Error, timeout: NextTimeout) -> ureq::Error {
    match error.kind() {
        ErrorKind::WouldBlock | ErrorKind::TimedOut => ureq::Error::Timeout(timeout.reason),
        _ => error.into(),
    }
}
