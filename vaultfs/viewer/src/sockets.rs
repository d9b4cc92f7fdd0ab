//! Joins a page's WebSocket to a stream into the guest.
//!
//! Bytes go in binary messages. A shell's page sends its size as the text `ROWS COLUMNS`, first and at each change.

use axum::extract::ws::{CloseFrame, Message, WebSocket, close_code};
use futures_util::{SinkExt, StreamExt};
use strongroom_channel::{Frame, MAX_FRAME_BYTES, Opening, TerminalSize};
use strongroom_common::{FailureKind, Result};
use strongroom_researcher::VmVisit;
use tokio::io::{AsyncReadExt, AsyncWriteExt, split};

use crate::View;

/// What a close frame has room for.
const MAX_REASON_BYTES: usize = 123;

pub(crate) async fn join(mut socket: WebSocket, visit: VmVisit, view: View) {
    let ended = match view {
        View::Screen => screen(&mut socket, &visit).await,
        View::Shell => shell(&mut socket, &visit).await,
    };
    let reason = ended.map_or_else(|failure| failure.to_string(), str::to_owned);
    let reason = reason[..reason.floor_char_boundary(MAX_REASON_BYTES)].into();
    // The page may have gone.
    let _ = socket.send(Message::Close(Some(CloseFrame { code: close_code::NORMAL, reason }))).await;
}

const CUT: &str = "the connection to the VM has ended";

async fn screen(socket: &mut WebSocket, visit: &VmVisit) -> Result<&'static str> {
    let ((mut from_guest, mut to_guest), (mut to_page, mut from_page)) =
        (split(visit.open(Opening::Screen).await?), socket.split());
    let inward = async {
        while let Some(Ok(message)) = from_page.next().await {
            if let Message::Binary(bytes) = message {
                to_guest.write_all(&bytes).await.ok()?;
                to_guest.flush().await.ok()?;
            }
        }
        Some(())
    };
    let outward = async {
        let mut buffer = vec![0; MAX_FRAME_BYTES];
        while let Ok(count @ 1..) = from_guest.read(&mut buffer).await {
            to_page.send(Message::binary(buffer[..count].to_vec())).await.ok()?;
        }
        Some(())
    };
    tokio::select! { _ = inward => {}, _ = outward => {} }
    Ok(CUT)
}

fn size_in(message: &Message) -> Option<TerminalSize> {
    let Message::Text(text) = message else { return None };
    let (rows, columns) = text.split_once(' ')?;
    Some(TerminalSize { rows: rows.parse().ok()?, columns: columns.parse().ok()? })
}

async fn shell(socket: &mut WebSocket, visit: &VmVisit) -> Result<&'static str> {
    let size = socket.recv().await.and_then(|message| size_in(&message.ok()?));
    let size =
        size.ok_or_else(|| FailureKind::Invalid.because("the page did not say how large its terminal is"))?;
    let stream = visit.open(Opening::Exec { command: Vec::new(), terminal: Some(size) }).await?;
    let ((mut from_guest, mut to_guest), (mut to_page, mut from_page)) = (split(stream), socket.split());
    let inward = async {
        while let Some(Ok(message)) = from_page.next().await {
            let frames = match &message {
                Message::Binary(bytes) => {
                    bytes.chunks(MAX_FRAME_BYTES).map(|part| Frame::Input(part.to_vec())).collect()
                }
                other => Vec::from_iter(size_in(other).map(Frame::Resize)),
            };
            for frame in frames {
                frame.write(&mut to_guest).await.ok()?;
            }
        }
        None
    };
    let outward = async {
        loop {
            match Frame::read(&mut from_guest).await.ok()?? {
                Frame::Output(bytes) | Frame::Errors(bytes) => {
                    to_page.send(Message::binary(bytes)).await.ok()?
                }
                _ => return Some("the shell has ended"),
            }
        }
    };
    Ok(tokio::select! { ended = inward => ended, ended = outward => ended }.unwrap_or(CUT))
}
