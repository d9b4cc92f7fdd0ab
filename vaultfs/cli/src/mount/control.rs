//! The socket on which a mount takes requests: one line of JSON each way.
//!
//! It is in the abstract namespace, so a crash leaves no file. Each end checks the other's user.
//! A mount outlives an upgrade, so a later release must go on speaking this version.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use backon::{BlockingRetryable, ConstantBuilder};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use strongroom_client::Home;
use strongroom_common::{Context, FailureKind, Result, VaultRef};

use super::table::{self, Entry};
use crate::snapshot::{Answer, Task};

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
pub(super) enum Request {
    /// Answered with what, if anything, keeps the mount from saving or from recording.
    Check,
    /// Answered with the vault's full name.
    Name,
    /// Answered once everything is saved and the folder is free.
    End(Ending),
    /// Answered with the result, or with nothing unless this mount writes that vault.
    Snapshot { vault: String, task: Task },
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Ending {
    pub(super) even_if_busy: bool,
    pub(super) even_if_unsaved: bool,
    /// Whether the folder then refuses new files.
    pub(super) block_folder: bool,
}

impl Ending {
    pub(super) const LOCK: Self = Self { even_if_busy: true, even_if_unsaved: false, block_folder: true };
}

/// Has the mount that writes `vault` do `task`. Gives `None` if there is no such mount.
pub(crate) fn ask_writer(home: &Home, vault: &VaultRef, task: &Task) -> Result<Option<Answer>> {
    let request = Request::Snapshot { vault: vault.to_string(), task: task.clone() };
    let streams = table::of_home(home)?.into_iter().filter_map(|entry| connect(&entry));
    streams.filter_map(|stream| ask::<Option<Answer>>(&stream, &request).transpose()).next().transpose()
}

/// The folder of this home folder's mount that has `path` in it, and the vault's name.
pub(crate) fn holding(home: &Home, path: &Path) -> Result<(PathBuf, VaultRef)> {
    let above = table::of_home(home)?.into_iter().filter(|entry| path.starts_with(&entry.folder));
    let found = above
        .max_by_key(|entry| entry.folder.as_os_str().len())
        .and_then(|entry| Some((connect(&entry)?, entry.folder)));
    let (stream, folder) = found.ok_or_else(|| {
        FailureKind::Invalid.because(format!("{} is not in a vault that you have mounted", path.display()))
    })?;
    Ok((folder, ask::<String>(&stream, &Request::Name)?.parse()?))
}

pub(super) fn listen(source: &str) -> Result<UnixListener> {
    UnixListener::bind_addr(&SocketAddr::from_abstract_name(source)?)
        .context(|| "cannot make the control socket")
}

/// The next request from the user who mounted, or from root.
pub(super) fn accept(listener: &UnixListener) -> Result<(Request, UnixStream)> {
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
pub(super) fn connect(entry: &Entry) -> Option<UnixStream> {
    let stream = UnixStream::connect_addr(&SocketAddr::from_abstract_name(&entry.source).ok()?).ok()?;
    // Once a mount has died, anyone can take its socket's name.
    (peer(&stream).ok()? == entry.uid).then_some(stream)
}

pub(super) fn process_of(entry: &Entry) -> Option<u32> {
    let credentials = rustix::net::sockopt::socket_peercred(connect(entry)?).ok()?;
    Some(credentials.pid.as_raw_pid().cast_unsigned())
}

/// Whether a mount's process is gone. One that has just been killed keeps its sockets for a moment.
pub(super) fn has_died(entry: &Entry) -> bool {
    (|| (connect(entry).is_none() && entry.is_stale()).then_some(()).ok_or(()))
        .retry(ConstantBuilder::new().with_delay(Duration::from_millis(50)).with_max_times(40))
        .call()
        .is_ok()
}

pub(super) fn ask<T: DeserializeOwned>(stream: &UnixStream, request: &Request) -> Result<T> {
    // Restoring takes as long as the tree is large.
    stream.set_read_timeout((!matches!(request, Request::Snapshot { .. })).then_some(ANSWER_TIMEOUT))?;
    send(stream, &Versioned { version: VERSION, request })?;
    receive::<Result<T>>(stream).context(|| "the mount did not answer")?
}

pub(super) fn send(mut to: impl Write, message: &impl Serialize) -> Result<()> {
    let line = serde_json::to_string(message).map_err(std::io::Error::from)? + "\n";
    Ok(to.write_all(line.as_bytes()).and_then(|()| to.flush())?)
}

pub(super) fn receive<T: DeserializeOwned>(from: impl Read) -> Result<T> {
    let mut line = String::new();
    if BufReader::new(from.take(MAX_LINE_BYTES)).read_line(&mut line)? == 0 {
        return Err(FailureKind::Failed.because("it closed the connection"));
    }
    Ok(serde_json::from_str(&line).map_err(std::io::Error::from)?)
}

fn peer(stream: &UnixStream) -> Result<u32> {
    Ok(rustix::net::sockopt::socket_peercred(stream)?.uid.as_raw())
}
