//! A pcscd that has only virtual readers, and that nothing outside its namespaces can reach but by its socket.

use std::ffi::{CString, OsStr};
use std::fmt::Write;
use std::path::Path;
use std::process::{Child, Command};
use std::time::Duration;
use std::{fs, thread};

use pcsc::{Context, ReaderState, Scope, State};

use crate::Result;

const DRIVERS: &str = "/usr/lib/pcsc/drivers";
const FIRST_TCP_PORT: u16 = 20_000;
const PAUSE: Duration = Duration::from_millis(20);
const MAX_PAUSES: usize = 3000;
const SLOTS_PER_DRIVER: u16 = 2;

pub struct Pcscd {
    pub context: Context,
    /// It ends with this process, as everything in the PID namespace does.
    _process: Child,
}

impl Pcscd {
    /// Starts it with at least `count` readers, listening on `FOLDER/pcscd/pcscd.comm`.
    pub fn start(folder: &Path, count: u16) -> Result<Self> {
        if std::process::id() != 1 {
            return Err(
                "it mounts over /run, so it runs only under `unshare --net --mount --pid --fork`".into()
            );
        }
        let driver = fs::read(format!("{DRIVERS}/serial/libifdvpcd.so"))?;
        run("ip", ["link", "set", "lo", "up"])?;
        run("mount", ["--bind".as_ref(), folder.as_os_str(), "/run".as_ref()])?;
        // With no USB driver in sight, pcscd cannot open a real token.
        run("mount", ["-t", "tmpfs", "tmpfs", DRIVERS])?;
        let mut readers = String::new();
        for first in (0..count).step_by(SLOTS_PER_DRIVER.into()) {
            // The driver keeps its state in globals, so each entry needs its own copy.
            let (copy, port) = (format!("{DRIVERS}/vpcd-{first}.so"), Self::tcp_port(first));
            fs::write(&copy, &driver)?;
            writeln!(
                readers,
                "FRIENDLYNAME \"Virtual {first}\"\nDEVICENAME /dev/null:{port:#x}\nLIBPATH {copy}\nCHANNELID {port:#x}\n"
            )?;
        }
        fs::write("/run/reader.conf", readers)?;
        let log = fs::File::create("/run/pcscd.log")?;
        let mut process = Command::new("pcscd")
            .args(["--foreground", "--config", "/run/reader.conf"])
            .stdout(log)
            .spawn()?;
        loop {
            if let Ok(context) = Context::establish(Scope::System) {
                return Ok(Self { context, _process: process });
            }
            if let Some(status) = process.try_wait()? {
                return Err(
                    format!("pcscd ended with {status}: {}", fs::read_to_string("/run/pcscd.log")?).into()
                );
            }
            thread::sleep(PAUSE);
        }
    }

    pub fn tcp_port(index: u16) -> u16 {
        FIRST_TCP_PORT + index
    }

    pub fn reader(index: u16) -> CString {
        let slot = index % SLOTS_PER_DRIVER;
        CString::new(format!("Virtual {} 00 {slot:02}", index - slot)).expect("it has no NUL")
    }

    /// Waits until pcscd has seen a card come, and returns how many comings and goings it has seen there.
    pub fn await_card(&self, index: u16) -> Result<u32> {
        self.await_state(index, |state| state.event_state().contains(State::PRESENT))
    }

    /// Waits until pcscd has seen the card go that came as event `came`. A failed command makes a reader look
    /// empty sooner than that, and a card that came back in between would never be noticed.
    pub fn await_removal(&self, index: u16, came: u32) -> Result<u32> {
        self.await_state(index, |state| {
            state.event_state().contains(State::EMPTY) && state.event_count() != came
        })
    }

    fn await_state(&self, index: u16, holds: impl Fn(&ReaderState) -> bool) -> Result<u32> {
        for _ in 0..MAX_PAUSES {
            let mut states = [ReaderState::new(Self::reader(index), State::UNAWARE)];
            self.context.get_status_change(None, &mut states)?;
            if holds(&states[0]) {
                return Ok(states[0].event_count());
            }
            thread::sleep(PAUSE);
        }
        Err(format!("pcscd did not notice the change in reader {index}").into())
    }
}

fn run(program: &str, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<()> {
    match Command::new(program)
        .args(arguments)
        .status()
        .map_err(|error| format!("cannot run {program}: {error}"))?
    {
        status if status.success() => Ok(()),
        status => Err(format!("{program} ended with {status}").into()),
    }
}
