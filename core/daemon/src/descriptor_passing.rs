//! Sends a file descriptor along with an answer on a Unix socket.

use std::fs::File;
use std::io::{self, ErrorKind, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::UnixStream;

/// The descriptor that goes with a connection's next bytes. Every request has an `Option` of it as an extension.
#[derive(Clone, Default)]
pub struct DescriptorSlot(Arc<Mutex<Option<File>>>);

impl DescriptorSlot {
    /// Sends `file` with the answer, unless the kernel refuses.
    pub fn attach(&self, file: File) {
        *self.0.lock() = Some(file);
    }
}

/// A stream that sends what is in its slot.
pub(crate) struct PassingStream(pub(crate) UnixStream, pub(crate) DescriptorSlot);

impl PassingStream {
    fn send(&self, file: &File, bytes: &[IoSlice]) -> io::Result<usize> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let (files, mut control) = ([file.as_fd()], SendAncillaryBuffer::new(&mut space));
        control.push(SendAncillaryMessage::ScmRights(&files));
        self.0.try_io(Interest::WRITABLE, || Ok(sendmsg(&self.0, bytes, &mut control, SendFlags::NOSIGNAL)?))
    }
}

impl AsyncWrite for PassingStream {
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        task: &mut Context,
        bytes: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let slot = self.1.clone();
        let mut waiting = slot.0.lock();
        while let Some(file) = &*waiting {
            ready!(self.0.poll_write_ready(task))?;
            match self.send(file, bytes) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                // Such as too many descriptors on their way. The answer is whole without it.
                Err(_) => *waiting = None,
                sent => {
                    *waiting = None;
                    return Poll::Ready(sent);
                }
            }
        }
        Pin::new(&mut self.0).poll_write_vectored(task, bytes)
    }

    fn poll_write(self: Pin<&mut Self>, task: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(task, &[IoSlice::new(bytes)])
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, task: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(task)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, task: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(task)
    }
}

impl AsyncRead for PassingStream {
    fn poll_read(mut self: Pin<&mut Self>, task: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(task, buffer)
    }
}
