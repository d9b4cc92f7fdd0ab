//! The socket on which a mount takes requests: one line of JSON each way.
//!
//! It is in the abstract namespace, so a crash leaves no file. Each end checks the other's user.
//! A mount outlives an upgrade, so a later release must go on speaking this version.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use backon::{BlockingRetryable, ConstantBuilder};
use rustix::net::Shutdown;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use strongroom_common::bell::Bell;
use strongroom_common::{Context, FailureKind, Result};
use strongroom_researcher::front_end::SnapshotTask;

use crate::table::Entry;

const VERSION: u32 = 1;
const MAX_LINE_BYTES: u64 = 4 << 20;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
/// Longer than a mount waits for the main service while it saves.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(300);

#[derive(Serialize, Deserialize)]
struct Versioned<R> {
    version: u32,
    #[serde(flatten)]
    request: R,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "request", rename_all = "kebab-case")]
pub(crate) enum Request {
    /// Answered with what, if anything, keeps the mount from saving or from recording.
    Check,
    /// Answered with [`Saving`](crate::Saving). A mount of the first release hangs up.
    Saving,
    /// Answered with whether it shows one state for good, as a snapshot's does. A mount of the first release hangs up.
    IsFixed,
    /// Answered with the vault's full name.
    Name,
    /// Answered once everything is saved and the folder is free.
    End(Ending),
    /// Answered with the result, or with nothing unless this mount writes that vault.
    Snapshot { vault: String, task: SnapshotTask },
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Ending {
    pub(crate) even_if_busy: bool,
    pub(crate) even_if_unsaved: bool,
    /// Whether the folder then refuses new files.
    pub(crate) block_folder: bool,
}

impl Ending {
    pub(crate) const LOCK: Self = Self { even_if_busy: true, even_if_unsaved: false, block_folder: true };
}

/// Takes requests until it is dropped.
pub(crate) struct Listening {
    listener: Arc<UnixListener>,
    closed: Arc<Bell>,
}

/// Passes each request to `take`, in a thread of its own, with the bell that is stopped when listening ends.
pub(crate) fn listen(
    name: &str,
    take: impl Fn(Request, UnixStream, &Bell) + Send + 'static,
) -> Result<Listening> {
    let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?);
    let (listener, closed) =
        (Arc::new(listener.context(|| "cannot make the control socket")?), Arc::<Bell>::default());
    let listening = Listening { listener: listener.clone(), closed: closed.clone() };
    thread::spawn(move || {
        while !closed.is_stopped() {
            match accept(&listener) {
                Ok((request, asker)) => take(request, asker, &closed),
                // A stranger, or someone who only looked whether the mount is alive.
                Err(_) => thread::sleep(Duration::from_millis(10)),
            }
        }
    });
    Ok(listening)
}

impl Drop for Listening {
    fn drop(&mut self) {
        self.closed.stop();
        // This wakes the thread. If it fails, the thread ends with the process.
        let _ = rustix::net::shutdown(&*self.listener, Shutdown::Both);
    }
}

/// The next request from the user who mounted, or from root.
fn accept(listener: &UnixListener) -> Result<(Request, UnixStream)> {
    let (stream, _) = listener.accept()?;
    if ![0, rustix::process::getuid().as_raw()].contains(&peer(&stream)?) {
        return Err(FailureKind::Denied.because("the mount is another user's"));
    }
    stream.set_read_timeout(Some(REQUEST_TIMEOUT))?;
    match receive(&stream) {
        Ok(Versioned { version: VERSION, request }) => Ok((request, stream)),
        _ => {
            let refusal = FailureKind::Invalid
                .because("the mount is from another release; end it with `fusermount3 -u`, and mount again");
            send(&stream, &Err::<(), _>(&refusal)).and(Err(refusal))
        }
    }
}

/// Connects to a mount's process, unless it has none.
pub(crate) fn connect(entry: &Entry) -> Option<UnixStream> {
    let stream = UnixStream::connect_addr(&SocketAddr::from_abstract_name(&entry.source).ok()?).ok()?;
    // Once a mount has died, anyone can take its socket's name.
    (peer(&stream).ok()? == entry.uid).then_some(stream)
}

pub(crate) fn process_of(entry: &Entry) -> Option<u32> {
    let credentials = rustix::net::sockopt::socket_peercred(connect(entry)?).ok()?;
    Some(credentials.pid.as_raw_pid().cast_unsigned())
}

/// Whether a mount's process is gone. One that has just been killed keeps its sockets for a moment.
pub(crate) fn has_died(entry: &Entry) -> bool {
    (|| (connect(entry).is_none() && entry.is_stale()).then_some(()).ok_or(()))
        .retry(ConstantBuilder::new().with_delay(Duration::from_millis(50)).with_max_times(40))
        .call()
        .is_ok()
}

pub(crate) fn ask<T: DeserializeOwned>(stream: &UnixStream, request: &Request) -> Result<T> {
    // Restoring takes as long as the tree is large.
    stream.set_read_timeout((!matches!(request, Request::Snapshot { .. })).then_some(ANSWER_TIMEOUT))?;
    tell(stream, request)?;
    receive::<Result<T>>(stream).context(|| "the mount did not answer")?
}

pub(crate) fn tell(stream: &UnixStream, request: &Request) -> Result<()> {
    send(stream, &Versioned { version: VERSION, request })
}

pub(crate) fn send(mut to: impl Write, message: &impl Serialize) -> Result<()> {
    let line = serde_json::to_string(message).map_err(std::io::Error::from)? + "\n";
    Ok(to.write_all(line.as_bytes()).and_then(|()| to.flush())?)
}

pub(crate) fn receive<T: DeserializeOwned>(from: impl Read) -> Result<T> {
    let mut line = String::new();
    if BufReader::new(from.take(MAX_LINE_BYTES)).read_line(&mut line)? == 0 {
        return Err(FailureKind::Failed.because("it closed the connection"));
    }
    Ok(serde_json::from_str(&line).map_err(std::io::Error::from)?)
}

pub(crate) fn peer(stream: &UnixStream) -> Result<u32> {
    Ok(rustix::net::sockopt::socket_peercred(stream)?.uid.as_raw())
}
