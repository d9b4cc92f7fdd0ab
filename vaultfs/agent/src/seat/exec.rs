//! Runs one command for as long as its user is there, much as sshd does.

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group};
use strongroom_channel::{Frame, MAX_FRAME_BYTES, TerminalSize};
use strongroom_common::{Context, Result};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::net::unix::{ReadHalf, WriteHalf};
use tokio::process::Child;
use tokio::time::sleep;

use super::terminal;
use super::user::User;
use crate::device::Device;

/// While input that the command does not read is in the way, only a write shows that the user has gone.
const PROBE_AFTER: Duration = Duration::from_secs(5);
/// After its command has exited, a terminal is read until it is quiet for this long, or has given this much.
const LAST_WORDS: (Duration, usize) = (Duration::from_millis(100), 256 << 10);
const END_OF_TRANSMISSION: u8 = 4;

pub(super) struct Job {
    child: Child,
    has_terminal: bool,
    input: Device,
    output: Device,
    errors: Option<Device>,
}

impl Job {
    pub(super) fn start(user: &User, words: &[String], size: Option<TerminalSize>) -> Result<Self> {
        let mut command = user.command(words, size.is_some());
        let (input, output, errors) = match size {
            Some(size) => {
                let (own, theirs) = terminal::open(size, user.id).context(|| "cannot open a terminal")?;
                command.stdin(theirs.try_clone()?).stdout(theirs.try_clone()?).stderr(theirs);
                let own = Device::new(own)?;
                (own.clone(), own, None)
            }
            None => {
                let ((stdin, input), (output, stdout), (errors, stderr)) =
                    (pipe_of(user)?, pipe_of(user)?, pipe_of(user)?);
                command.stdin(stdin).stdout(stdout).stderr(stderr);
                (Device::new(input)?, Device::new(output)?, Some(Device::new(errors)?))
            }
        };
        let child = command.spawn().context(|| "cannot start the command")?;
        Ok(Self { child, has_terminal: size.is_some(), input, output, errors })
    }

    /// If the user goes first, the command's process group is hung up.
    pub(super) async fn attend(self, mut host: UnixStream) -> io::Result<()> {
        let Self { mut child, has_terminal, input, output, errors } = self;
        let (from_host, to_host) = host.split();
        let ended = tokio::select! {
            ended = feed(from_host, input, has_terminal) => ended,
            ended = report(&mut child, has_terminal, Some(output), errors, to_host) => ended,
        };
        drop(host);
        // There is an id only until the child is reaped, so it is nobody else's.
        if let Some(group) = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
            let _ = kill_process_group(group, Signal::HUP);
            child.wait().await?;
        }
        ended
    }
}

/// It is the user's, so that they can open it again as `/dev/stdout`.
fn pipe_of(user: &User) -> io::Result<(io::PipeReader, io::PipeWriter)> {
    let (reader, writer) = io::pipe()?;
    std::os::unix::fs::fchown(&writer, Some(user.id), Some(user.id))?;
    Ok((reader, writer))
}

async fn feed(mut host: ReadHalf<'_>, input: Device, has_terminal: bool) -> io::Result<()> {
    let mut input = Some(input);
    while let Some(frame) = Frame::read(&mut host).await? {
        let Some(open) = &mut input else { continue };
        let goes_on = match frame {
            Frame::Input(bytes) => open.write_all(&bytes).await.is_ok(),
            Frame::EndOfInput => has_terminal && open.write_all(&[END_OF_TRANSMISSION]).await.is_ok(),
            Frame::Resize(size) if has_terminal => terminal::resize(&*open, size).is_ok(),
            _ => true,
        };
        input = input.filter(|_| goes_on);
    }
    Ok(())
}

/// Pipes are read to their ends, even if a job in the background holds them. A terminal ends with its command.
async fn report(
    child: &mut Child,
    has_terminal: bool,
    mut output: Option<Device>,
    mut errors: Option<Device>,
    mut host: WriteHalf<'_>,
) -> io::Result<()> {
    let (mut status, mut since_exit) = (None, 0);
    loop {
        let is_closing = has_terminal && status.is_some();
        if let Some(status) = status
            && (output.is_none() && errors.is_none() || is_closing && since_exit > LAST_WORDS.1)
        {
            return Frame::Exit(exit_code(status)).write(&mut host).await;
        }
        let frame = tokio::select! {
            biased;
            exited = child.wait(), if status.is_none() => {
                status = Some(exited?);
                None
            }
            bytes = read_some(&mut errors) => bytes.map(Frame::Errors),
            bytes = read_some(&mut output) => {
                since_exit += bytes.as_ref().filter(|_| is_closing).map_or(0, Vec::len);
                bytes.map(Frame::Output)
            }
            () = sleep(LAST_WORDS.0), if is_closing => {
                output = None;
                None
            }
            () = sleep(PROBE_AFTER) => Some(Frame::Output(Vec::new())),
        };
        if let Some(frame) = frame {
            frame.write(&mut host).await?;
        }
    }
}

/// At its end, which for a terminal is an error, the source is taken away. After that this never completes.
async fn read_some(source: &mut Option<Device>) -> Option<Vec<u8>> {
    let Some(open) = source else { return std::future::pending().await };
    let mut bytes = Vec::with_capacity(MAX_FRAME_BYTES);
    if let Ok(1..) = open.take(MAX_FRAME_BYTES as u64).read_buf(&mut bytes).await {
        return Some(bytes);
    }
    *source = None;
    None
}

fn exit_code(status: ExitStatus) -> u8 {
    let code = status.code().or_else(|| status.signal().map(|signal| 128 + signal));
    code.and_then(|code| code.try_into().ok()).unwrap_or(u8::MAX)
}
