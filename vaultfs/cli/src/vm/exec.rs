//! `strongroom vm exec` and `strongroom vm shell`. As with `ssh`, the guest's bytes are passed on as they are.

use std::io::{self, ErrorKind, IsTerminal, Read, Write};

use rustix::stdio::stdin;
use rustix::termios::{OptionalActions, Termios, tcgetattr, tcgetwinsize, tcsetattr};
use signal_hook::consts::{SIGHUP, SIGPIPE, SIGTERM, SIGWINCH};
use signal_hook::iterator::Signals;
use strongroom_channel::{Frame, MAX_FRAME_BYTES, Opening, TerminalSize};
use strongroom_common::{Context, FailureKind, Result, VmRef};
use strongroom_researcher::{Researcher, VmStream, warn_of};
use tokio::sync::mpsc::{self, Receiver, Sender};

use crate::courier;

/// With no `command` it is the login shell, which has a terminal if this program has one.
pub(super) fn run(researcher: &Researcher, vm: &VmRef, command: Vec<String>) -> Result<()> {
    let terminal = (command.is_empty() && io::stdin().is_terminal()).then(terminal_size);
    let (visit, runtime) = (
        researcher.visit_vm(vm)?,
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?,
    );
    let stream = runtime.block_on(visit.open(Opening::Exec { command, terminal }))?;
    let (sender, input) = mpsc::channel(4);
    let raw = terminal.map(|_| RawMode::begin(sender.clone())).transpose()?;
    std::thread::spawn(move || read_input(&sender));
    let ended = runtime.block_on(converse(stream, input));
    drop(raw);
    match ended.context(|| format!("the command in {vm} may not have finished"))? {
        0 => Ok(()),
        code => {
            warn_of(courier::start_if_needed(researcher));
            std::process::exit(code.into())
        }
    }
}

fn terminal_size() -> TerminalSize {
    let known = tcgetwinsize(stdin()).ok().filter(|size| size.ws_row > 0);
    known.map_or(TerminalSize { rows: 24, columns: 80 }, |size| TerminalSize {
        rows: size.ws_row,
        columns: size.ws_col,
    })
}

fn read_input(frames: &Sender<Frame>) {
    let mut buffer = vec![0; MAX_FRAME_BYTES];
    loop {
        let frame = match io::stdin().read(&mut buffer) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            Ok(0) | Err(_) => break,
            Ok(count) => Frame::Input(buffer[..count].to_vec()),
        };
        if frames.blocking_send(frame).is_err() {
            return;
        }
    }
    // The command may have ended first.
    let _ = frames.blocking_send(Frame::EndOfInput);
}

/// Returns the command's exit code.
async fn converse(stream: VmStream, mut input: Receiver<Frame>) -> Result<u8> {
    let (mut from_guest, mut to_guest) = tokio::io::split(stream);
    // Apart, so that input still flows while a reader of the output is slow.
    tokio::spawn(async move {
        while let Some(frame) = input.recv().await
            && frame.write(&mut to_guest).await.is_ok()
        {}
    });
    loop {
        let written = match Frame::read(&mut from_guest).await {
            Ok(Some(Frame::Output(bytes))) => {
                io::stdout().write_all(&bytes).and_then(|()| io::stdout().flush())
            }
            Ok(Some(Frame::Errors(bytes))) => io::stderr().write_all(&bytes),
            Ok(Some(Frame::Exit(code))) => return Ok(code),
            _ => {
                return Err(FailureKind::Unavailable
                    .because("the VM has stopped, your access has ended, or the connection is lost"));
            }
        };
        match written {
            // As for a local command whose reader has gone.
            Err(error) if error.kind() == ErrorKind::BrokenPipe => {
                return Ok(128 + u8::try_from(SIGPIPE).unwrap_or(0));
            }
            other => other.context(|| "cannot write its output")?,
        }
    }
}

/// Keeps the terminal's settings, to put them back.
struct RawMode(Termios);

impl RawMode {
    /// It also passes on each new size, and puts the settings back if a signal ends the program.
    fn begin(frames: Sender<Frame>) -> Result<Self> {
        let (before, mut signals) = (tcgetattr(stdin())?, Signals::new([SIGWINCH, SIGTERM, SIGHUP])?);
        let (mut raw, restore) = (before.clone(), Self(before.clone()));
        raw.make_raw();
        tcsetattr(stdin(), OptionalActions::Drain, &raw)?;
        std::thread::spawn(move || {
            let ending = signals.forever().find(|&signal| {
                signal != SIGWINCH || frames.blocking_send(Frame::Resize(terminal_size())).is_err()
            });
            drop(restore);
            if let Some(signal) = ending.filter(|&signal| signal != SIGWINCH) {
                std::process::exit(128 + signal);
            }
        });
        Ok(Self(before))
    }
}

impl Drop for RawMode {
    fn drop(&mut self) {
        // A terminal that has gone needs nothing put back.
        let _ = tcsetattr(stdin(), OptionalActions::Drain, &self.0);
    }
}
