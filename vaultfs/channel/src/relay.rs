//! Carrying an opening between a host and an agent, where everything goes in frames.
//!
//! A screen or a port has its bytes in [`Frame::Input`], both ways, and [`Frame::EndOfInput`] for a half-close. So the
//! end of the stream itself always means that the other side has gone.

use std::io::{self, ErrorKind};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, split};

use crate::message::invalid;
use crate::{Frame, MAX_FRAME_BYTES};

/// Joins a screen's or a port's `plain` bytes to a `framed` stream, until both directions have closed or either breaks.
pub async fn bytes(
    plain: impl AsyncRead + AsyncWrite,
    framed: impl AsyncRead + AsyncWrite,
) -> io::Result<()> {
    let ((mut from_plain, mut to_plain), (mut from_framed, mut to_framed)) = (split(plain), split(framed));
    let wrap = async {
        let mut buffer = vec![0; MAX_FRAME_BYTES];
        loop {
            let count = from_plain.read(&mut buffer).await?;
            let frame = if count == 0 { Frame::EndOfInput } else { Frame::Input(buffer[..count].to_vec()) };
            // If the other side has gone, `unwrap` finds that out, after it has delivered what was sent.
            if frame.write(&mut to_framed).await.is_err() || count == 0 {
                return Ok(());
            }
        }
    };
    let unwrap = async {
        loop {
            match Frame::read(&mut from_framed).await? {
                Some(Frame::Input(bytes)) => to_plain.write_all(&bytes).await?,
                Some(Frame::EndOfInput) => return to_plain.shutdown().await,
                Some(_) => return Err(misplaced()),
                None => return Err(ErrorKind::ConnectionReset.into()),
            }
            to_plain.flush().await?;
        }
    };
    tokio::try_join!(wrap, unwrap).map(drop)
}

/// Passes a command's frames on, each only in its own direction, until it exits or the user goes.
pub async fn command(
    user: impl AsyncRead + AsyncWrite,
    guest: impl AsyncRead + AsyncWrite,
) -> io::Result<()> {
    let ((mut from_user, mut to_user), (mut from_guest, mut to_guest)) = (split(user), split(guest));
    let inward = async {
        while let Some(frame) = Frame::read(&mut from_user).await? {
            if !matches!(frame, Frame::Input(_) | Frame::EndOfInput | Frame::Resize(_)) {
                return Err(misplaced());
            }
            // A command that has ended takes no input, and its last frames are still to be passed on.
            let _ = frame.write(&mut to_guest).await;
        }
        Ok(())
    };
    let outward = async {
        loop {
            match Frame::read(&mut from_guest).await? {
                Some(frame @ (Frame::Output(_) | Frame::Errors(_))) => frame.write(&mut to_user).await?,
                Some(last @ Frame::Exit(_)) => return last.write(&mut to_user).await,
                Some(_) => return Err(misplaced()),
                None => return Err(ErrorKind::ConnectionReset.into()),
            }
        }
    };
    tokio::select! {
        ended = inward => ended,
        ended = outward => ended,
    }
}

fn misplaced() -> io::Error {
    invalid("a frame came from the wrong side")
}

#[cfg(test)]
mod tests {
    use tokio::io::duplex;

    use super::*;

    #[tokio::test]
    async fn a_half_close_is_passed_on_and_the_answer_still_comes_back() {
        let ((mut client, near), (left, right), (far, mut server)) = (duplex(64), duplex(64), duplex(64));
        let relays = [tokio::spawn(bytes(near, left)), tokio::spawn(bytes(far, right))];
        client.write_all(b"question").await.unwrap();
        client.shutdown().await.unwrap();
        let (mut question, mut answer) = (String::new(), String::new());
        server.read_to_string(&mut question).await.unwrap();
        server.write_all(b"answer").await.unwrap();
        drop(server);
        client.read_to_string(&mut answer).await.unwrap();
        assert_eq!([question, answer], ["question", "answer"]);
        for relay in relays {
            relay.await.unwrap().unwrap();
        }
    }

    #[tokio::test]
    async fn a_guest_cannot_send_a_user_input() {
        let ((mut user, near), (far, mut guest)) = (duplex(64), duplex(64));
        Frame::Output(b"a".to_vec()).write(&mut guest).await.unwrap();
        Frame::Input(b"b".to_vec()).write(&mut guest).await.unwrap();
        assert_eq!(command(near, far).await.unwrap_err().to_string(), misplaced().to_string());
        assert_eq!(Frame::read(&mut user).await.unwrap(), Some(Frame::Output(b"a".to_vec())));
        assert_eq!(Frame::read(&mut user).await.unwrap(), None);
    }
}
