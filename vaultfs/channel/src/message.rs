//! One message: its length as a big-endian `u32`, then JSON.

use std::io::{self, ErrorKind};

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

/// Writes `message`, and flushes.
pub async fn send<T: Serialize>(to: &mut (impl AsyncWrite + Unpin), message: &T) -> io::Result<()> {
    write_counted(to, &[], &serde_json::to_vec(message)?).await
}

/// Reads one message and no more, unless it is longer than `max_bytes`.
pub async fn receive<T: DeserializeOwned>(
    from: &mut (impl AsyncRead + Unpin),
    max_bytes: usize,
) -> io::Result<T> {
    serde_json::from_slice(&read_counted(from, max_bytes).await?).map_err(invalid)
}

/// In one write, so that it makes one packet.
pub(crate) async fn write_counted(
    to: &mut (impl AsyncWrite + Unpin),
    prefix: &[u8],
    body: &[u8],
) -> io::Result<()> {
    let length = u32::try_from(body.len()).map_err(invalid)?;
    to.write_all(&[prefix, &length.to_be_bytes(), body].concat()).await?;
    to.flush().await
}

pub(crate) async fn read_counted(
    from: &mut (impl AsyncRead + Unpin),
    max_bytes: usize,
) -> io::Result<Vec<u8>> {
    let length = usize::try_from(from.read_u32().await?).map_err(invalid)?;
    if length > max_bytes {
        return Err(invalid(format!("a message of {length} bytes is over the limit of {max_bytes}")));
    }
    let mut body = vec![0; length];
    from.read_exact(&mut body).await?;
    Ok(body)
}

pub(crate) fn invalid(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause)
}

#[cfg(test)]
#[tokio::test]
async fn a_message_is_read_alone_and_only_within_its_limit() {
    let mut wire = Vec::new();
    send(&mut wire, &"abc").await.unwrap();
    wire.push(b'!');
    assert_eq!(wire, b"\0\0\0\x05\"abc\"!");
    let mut rest = &wire[..];
    assert_eq!(receive::<String>(&mut rest, 5).await.unwrap(), "abc");
    assert_eq!(rest, b"!");
    let refusal = receive::<String>(&mut &wire[..], 4).await.unwrap_err();
    assert_eq!(refusal.to_string(), "a message of 5 bytes is over the limit of 4");
}
