//! A command's streams, on one stream. A frame is a byte for its kind, its length as a big-endian `u32`, and its body.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};

use crate::TerminalSize;
use crate::message::{invalid, read_counted, write_counted};

/// The most that one frame carries.
pub const MAX_FRAME_BYTES: usize = 64 << 10;

const INPUT: u8 = 0;
const END_OF_INPUT: u8 = 1;
const RESIZE: u8 = 2;
const OUTPUT: u8 = 3;
const ERRORS: u8 = 4;
const EXIT: u8 = 5;

/// The first three go to the command, and the others come from it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame {
    /// For its standard input.
    Input(Vec<u8>),
    /// There is no more of that.
    EndOfInput,
    /// Its terminal has a new size.
    Resize(TerminalSize),
    /// From its standard output, or its terminal. An empty one comes now and then, to find out if the user has gone.
    Output(Vec<u8>),
    /// From its standard error.
    Errors(Vec<u8>),
    /// The last frame. As in a shell, 127 is "not found", 126 "cannot be run", and 128 + N the signal N.
    Exit(u8),
}

impl Frame {
    /// The next frame, or `None` if the stream ends between two. If this is cancelled, the stream is of no more use.
    pub async fn read(from: &mut (impl AsyncRead + Unpin)) -> io::Result<Option<Self>> {
        let mut kind = [0];
        if from.read(&mut kind).await? == 0 {
            return Ok(None);
        }
        let body = read_counted(from, MAX_FRAME_BYTES).await?;
        Ok(Some(match (kind[0], &body[..]) {
            (INPUT, _) => Self::Input(body),
            (END_OF_INPUT, []) => Self::EndOfInput,
            (RESIZE, &[a, b, c, d]) => Self::Resize(TerminalSize {
                rows: u16::from_be_bytes([a, b]),
                columns: u16::from_be_bytes([c, d]),
            }),
            (OUTPUT, _) => Self::Output(body),
            (ERRORS, _) => Self::Errors(body),
            (EXIT, &[code]) => Self::Exit(code),
            (kind, _) => return Err(invalid(format!("no frame is of kind {kind} and {} bytes", body.len()))),
        }))
    }

    /// Writes it, and flushes.
    pub async fn write(&self, to: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        let (kind, body): (_, &[u8]) = match self {
            Self::Input(bytes) => (INPUT, bytes),
            Self::EndOfInput => (END_OF_INPUT, &[]),
            Self::Resize(size) => (RESIZE, &[size.rows.to_be_bytes(), size.columns.to_be_bytes()].concat()),
            Self::Output(bytes) => (OUTPUT, bytes),
            Self::Errors(bytes) => (ERRORS, bytes),
            Self::Exit(code) => (EXIT, &[*code]),
        };
        if body.len() > MAX_FRAME_BYTES {
            return Err(invalid(format!("a frame cannot carry more than {MAX_FRAME_BYTES} bytes")));
        }
        write_counted(to, &[kind], body).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn each_frame_reads_back() {
        let frames = [
            Frame::Input(vec![7; MAX_FRAME_BYTES]),
            Frame::EndOfInput,
            Frame::Resize(TerminalSize { rows: 300, columns: 80 }),
            Frame::Output(Vec::new()),
            Frame::Errors(b"no".to_vec()),
            Frame::Exit(130),
        ];
        let mut wire = Vec::new();
        for frame in &frames {
            frame.write(&mut wire).await.unwrap();
        }
        let mut rest = &wire[..];
        for frame in frames.map(Some).into_iter().chain([None]) {
            assert_eq!(Frame::read(&mut rest).await.unwrap(), frame);
        }
    }

    #[tokio::test]
    async fn a_frame_that_is_too_long_cut_short_or_unknown_is_refused() {
        for (mut wire, fault) in [
            (&[OUTPUT, 0, 1, 0, 1][..], "over the limit"),
            (&[OUTPUT, 0, 0, 0, 2, 9], "eof"),
            (&[EXIT, 0, 0, 0, 0], "kind 5 and 0 bytes"),
            (&[6, 0, 0, 0, 0], "kind 6"),
        ] {
            let said = Frame::read(&mut wire).await.unwrap_err().to_string();
            assert!(said.contains(fault), "{said}");
        }
    }
}
