//! Starts and ends the seats. Each has its own mounts, network, processes and IPC.

use std::collections::BTreeMap;
use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixListener;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use strongroom_channel::agent::{Seat, Slot};
use strongroom_common::{Context, Result};
use tokio::net::UnixStream;
use tokio::process::{Child, Command};
use tokio::sync::Mutex;

use crate::{seat, system};

/// A process that waits for a drive cannot be killed until the drive answers.
const END_TIMEOUT: Duration = Duration::from_secs(10);

/// The `unshare` of each seat, whose one child is the seat's first process.
#[derive(Default)]
pub(super) struct Seats(Mutex<BTreeMap<Slot, Child>>);

impl Seats {
    /// A connection to the seat's agent, which is started if it is not running.
    pub(super) async fn connect(&self, seat: &Seat) -> Result<UnixStream> {
        // No seat sees this /run.
        let socket = format!("/run/{}", seat.slot.tag());
        let mut running = self.0.lock().await;
        if !running.get_mut(&seat.slot).is_some_and(|child| matches!(child.try_wait(), Ok(None))) {
            running.insert(seat.slot, start(&socket).context(|| "cannot set up the seat")?);
        }
        drop(running);
        Ok(UnixStream::connect(socket).await?)
    }

    /// Ends the seats that are `chosen`, and writes out what their programs had left in memory.
    pub(super) async fn end(&self, chosen: impl Fn(Slot) -> bool) -> Result<()> {
        let mut ending = Vec::from_iter(self.0.lock().await.extract_if(.., |slot, _| chosen(*slot)));
        for pid in ending.iter().filter_map(|(_, unshare)| first_process(unshare)) {
            // It fails only if the seat has ended by itself.
            let _ = kill_process(pid, Signal::TERM);
        }
        for (_, unshare) in &mut ending {
            if tokio::time::timeout(END_TIMEOUT, unshare.wait()).await.is_err() {
                unshare.start_kill()?;
            }
        }
        tokio::task::spawn_blocking(rustix::fs::sync).await.map_err(std::io::Error::from)?;
        Ok(())
    }
}

/// The seat's agent gets the listening socket as its standard input.
fn start(socket: &str) -> std::io::Result<Child> {
    // There is one only if the seat has run before.
    let _ = fs::remove_file(socket);
    Command::new("/usr/bin/unshare")
        .args(["--mount", "--net", "--ipc", "--pid", "--fork", "--kill-child", "--mount-proc"])
        .args(["/usr/bin/tini", "--", system::AGENT, seat::ARGUMENT])
        .stdin(OwnedFd::from(UnixListener::bind(socket)?))
        .spawn()
}

fn first_process(unshare: &Child) -> Option<Pid> {
    let id = unshare.id()?;
    Pid::from_raw(fs::read_to_string(format!("/proc/{id}/task/{id}/children")).ok()?.trim().parse().ok()?)
}
