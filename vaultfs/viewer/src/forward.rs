//! Joins each connection to a port in the guest.

use std::io;
use std::sync::Arc;

use axum::serve::Listener;
use strongroom_channel::Opening;
use strongroom_common::Failure;
use strongroom_researcher::{VmStream, VmVisit};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, copy, split};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;

use crate::listener::{InUse, OwnListener, Usage};

/// Others wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 64;
/// How far into a web request its `Host` must come.
const MAX_HEAD_BYTES: usize = 64 << 10;

pub(crate) async fn serve(
    mut listener: OwnListener,
    visit: VmVisit,
    port: u16,
    usage: Usage,
    tell: Arc<dyn Fn(&Failure) + Send + Sync>,
) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let ((local, _), visit, tell) = (listener.accept().await, visit.clone(), tell.clone());
        let in_use = usage.begin();
        tokio::spawn(async move {
            let _place = place;
            match visit.open(Opening::Port { port }).await {
                // Either end may hang up as it likes.
                Ok(guest) => drop(join(local, guest, in_use).await),
                Err(failure) => tell(&failure),
            }
        });
    }
}

async fn join(local: TcpStream, guest: VmStream, in_use: InUse) -> io::Result<()> {
    let ((mut from_local, mut to_local), (mut from_guest, mut to_guest)) = (local.into_split(), split(guest));
    let inward = async {
        // A guest that keeps its own half open must not keep the app unlocked.
        let _in_use = in_use;
        let start = checked_start(&mut from_local).await?;
        copy(&mut start.as_slice().chain(from_local), &mut to_guest).await?;
        to_guest.shutdown().await
    };
    let outward = async {
        copy(&mut from_guest, &mut to_local).await?;
        to_local.shutdown().await
    };
    tokio::try_join!(inward, outward).map(drop)
}

/// The first bytes, unless they are a web request for another host. Any site can point a name of its own at this port,
/// and could then read the answers.
async fn checked_start(local: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let mut start = Vec::with_capacity(4 << 10);
    while local.read_buf(&mut start).await? > 0 && start.len() <= MAX_HEAD_BYTES {
        match is_for_this_computer(&start) {
            Some(true) => return Ok(start),
            Some(false) => break,
            None => {}
        }
    }
    if start.is_empty() { Ok(start) } else { Err(io::ErrorKind::PermissionDenied.into()) }
}

/// Gives nothing while it cannot be told. What no browser would send passes.
fn is_for_this_computer(start: &[u8]) -> Option<bool> {
    let is_in_method = |byte: &&u8| byte.is_ascii_graphic() && **byte != b'/';
    if !start[start.iter().take_while(is_in_method).count()..].starts_with(b" /") {
        return Some(true);
    }
    let text = String::from_utf8_lossy(start).to_ascii_lowercase();
    let mut headers = text.split_inclusive('\n').skip(1).filter(|line| line.ends_with('\n')).map(str::trim);
    headers.find_map(|line| match line.strip_prefix("host:") {
        Some(host) => Some(matches!(host.trim().split(':').next(), Some("127.0.0.1" | "localhost"))),
        None => line.is_empty().then_some(true),
    })
}

#[test]
fn a_web_request_passes_only_if_it_names_this_computer() {
    for (start, passes) in [
        ("GET /a HTTP/1.1\r\nHost: 127.0.0.1:26000\r\n", Some(true)),
        ("POST /a HTTP/1.1\r\nAccept: */*\r\nhost: LOCALHOST\r\n", Some(true)),
        ("GET /a HTTP/1.1\r\nHost: 127.0.0.1.example.org:26000\r\n", Some(false)),
        ("odd-method /a HTTP/1.1\r\nHost: example.org\r\n", Some(false)),
        ("GET /a HTTP/1.1\r\nHost: 127.0.0.1", None),
        ("GET /a-very-long-path", None),
        ("GET /a HTTP/1.0\r\n\r\n", Some(true)),
        ("SSH-2.0-OpenSSH_9.2 Debian\r\n", Some(true)),
        ("\0\0\0\x08\x04", Some(true)),
    ] {
        assert_eq!(is_for_this_computer(start.as_bytes()), passes, "{start}");
    }
}
