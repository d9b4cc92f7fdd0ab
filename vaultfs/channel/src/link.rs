//! Many streams between a host and an agent, on one serial port, by yamux.
//!
//! A stream is only ever dropped, which resets it, and never shut down. yamux tells a peer nothing of a stream that is
//! dropped after its shutdown, so that peer could wait for ever to write.

use std::task::{Context, Poll, Waker};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::compat::{Compat, FuturesAsyncReadCompatExt, TokioAsyncReadCompatExt};
use yamux::{Config, Connection, DEFAULT_CREDIT, Mode};

/// How many streams the host may have open. It must keep count, since one too many ends the link.
pub const MAX_STREAMS: usize = 256;
/// yamux forgets a stream a little after it is dropped, and the agent later still.
const TABLE_SIZE: usize = 4 * MAX_STREAMS;

/// One stream.
pub type Stream = Compat<yamux::Stream>;

/// One end. Its streams move only while it is polled for the next inbound one.
pub struct Link<T>(Connection<Compat<T>>);

impl<T: AsyncRead + AsyncWrite + Unpin> Link<T> {
    /// The host's end.
    pub fn to_agent(port: T) -> Self {
        Self::new(port, Mode::Client)
    }

    /// The agent's end.
    pub fn to_host(port: T) -> Self {
        Self::new(port, Mode::Server)
    }

    fn new(port: T, mode: Mode) -> Self {
        let mut config = Config::default();
        // No window grows, so each stream holds at most its first 256 KiB.
        config
            .set_max_num_streams(TABLE_SIZE)
            .set_max_connection_receive_window(Some(TABLE_SIZE * DEFAULT_CREDIT as usize));
        Self(Connection::new(port.compat(), config, mode))
    }

    /// The next stream that the other end opens, or `None` once the link has ended. It may be cancelled.
    pub async fn accept(&mut self) -> Option<Stream> {
        let inbound = std::future::poll_fn(|task| self.0.poll_next_inbound(task)).await;
        Some(inbound?.ok()?.compat())
    }

    /// A new stream, unless the link has ended or the other end has left too many unanswered.
    pub fn open(&mut self) -> Option<Stream> {
        match self.0.poll_new_outbound(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Ok(stream)) => Some(stream.compat()),
            _ => None,
        }
    }
}
