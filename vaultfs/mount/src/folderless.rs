//! Lets `lock` end the commands that have a vault open with no folder, such as a check.
//!
//! Each listens on a control socket of its own, which `lock` finds in the kernel's list of sockets.

use std::collections::BTreeSet;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use strongroom_client::Home;
use strongroom_common::{Failure, FailureKind, Result};
use strongroom_local::files;
use strongroom_researcher::front_end::OpenWork;

use crate::control::{self, Ending, Listening, Request};
use crate::table;
use crate::unmount::Done;

const NAME_ENDING: &str = "-command";
/// How long a command gets to end by itself. It cannot while it waits for a person or a service.
const GRACE: Duration = Duration::from_secs(5);
const END_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) type OnLock = Arc<dyn Fn(&Failure) + Send + Sync>;

/// `lock` can end `work` for as long as the result lives.
pub(crate) fn listen_for_lock(home: &Home, work: OpenWork, on_lock: OnLock) -> Result<Listening> {
    // The asker hears of the end when its connection closes, with the process or after this.
    control::listen(&(table::new_source(home) + NAME_ENDING), move |request, _asker, finished| {
        let Request::End(_) = request else { return };
        let locked = FailureKind::Denied.because("`strongroom lock` has ended this command");
        work.halt(&locked);
        thread::sleep(GRACE);
        if !finished.is_stopped() {
            work.record_end(&locked);
        }
        on_lock(&locked);
        finished.pause(Duration::MAX);
    })
}

/// Returns once all of this home folder's commands have ended, with how that went for each.
pub(crate) fn end_all(home: &Home) -> Result<Vec<Result<Done>>> {
    let (sockets, prefix) =
        (files::read("/proc/net/unix".as_ref(), table::MAX_TABLE_BYTES)?, table::source_prefix(home));
    let sockets = String::from_utf8_lossy(&sockets);
    let names = sockets.lines().filter_map(|line| Some(line.rsplit_once(" @")?.1));
    let names: BTreeSet<_> =
        names.filter(|name| name.starts_with(&prefix) && name.ends_with(NAME_ENDING)).collect();
    // All are told before any is waited for. One that cannot be told has ended.
    let tell = |stream: &UnixStream| control::tell(stream, &Request::End(Ending::LOCK)).is_ok();
    let told: Vec<_> = names.into_iter().filter_map(connect).filter(tell).collect();
    Ok(told.iter().map(await_end).collect())
}

/// Anyone can take such a name, so it neither waits for a stranger nor talks to one.
fn connect(name: &str) -> Option<UnixStream> {
    let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
    let socket = rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None).ok()?;
    rustix::net::connect(&socket, &SocketAddrUnix::new_abstract_name(name.as_bytes()).ok()?).ok()?;
    let stream = UnixStream::from(socket);
    stream.set_nonblocking(false).ok()?;
    (control::peer(&stream).ok()? == rustix::process::getuid().as_raw()).then_some(stream)
}

fn await_end(mut stream: &UnixStream) -> Result<Done> {
    let process = rustix::net::sockopt::socket_peercred(stream)?.pid.as_raw_pid();
    stream.set_read_timeout(Some(END_TIMEOUT))?;
    match std::io::copy(&mut stream, &mut std::io::sink()) {
        Err(error) if error.kind() != std::io::ErrorKind::ConnectionReset => Err(FailureKind::Conflict
            .because(format!("process {process} has a vault open, and does not end; it may be suspended"))),
        _ => Ok(Done::EndedProcess(process.cast_unsigned())),
    }
}
