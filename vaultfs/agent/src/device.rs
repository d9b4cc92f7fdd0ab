//! A serial port, a terminal or a pipe, as a stream.
//!
//! tokio's own pipes take a short read or write to mean that the next would block. That is false of a virtio port and
//! of a terminal, which would then wait for ever with bytes in hand.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// One clone may read while another writes.
#[derive(Clone)]
pub(crate) struct Device(Arc<AsyncFd<File>>);

impl Device {
    #[expect(
        deprecated,
        reason = "its successor is unsafe, and a `File` keeps its descriptor open as it must"
    )]
    pub(crate) fn new(descriptor: impl Into<OwnedFd>) -> io::Result<Self> {
        let file = File::from(descriptor.into());
        rustix::io::ioctl_fionbio(&file, true)?;
        Ok(Self(AsyncFd::new(file)?.into()))
    }
}

impl AsFd for Device {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl AsyncRead for Device {
    fn poll_read(self: Pin<&mut Self>, task: &mut Context, into: &mut ReadBuf) -> Poll<io::Result<()>> {
        loop {
            let mut ready = ready!(self.0.poll_read_ready(task))?;
            // tokio never forgets a hang-up, so waiting for more after one would spin.
            let is_closed = ready.ready().is_read_closed();
            match ready.try_io(|file| file.get_ref().read(into.initialize_unfilled())) {
                Ok(read) => return Poll::Ready(read.map(|count| into.advance(count))),
                Err(_) if is_closed => return Poll::Ready(Ok(())),
                Err(_) => {}
            }
        }
    }
}

impl AsyncWrite for Device {
    fn poll_write(self: Pin<&mut Self>, task: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        loop {
            let mut ready = ready!(self.0.poll_write_ready(task))?;
            let is_closed = ready.ready().is_write_closed();
            match ready.try_io(|file| file.get_ref().write(bytes)) {
                Ok(written) => return Poll::Ready(written),
                Err(_) if is_closed => return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into())),
                Err(_) => {}
            }
        }
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
