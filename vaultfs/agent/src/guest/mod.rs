//! The agent of the whole guest, which answers the host.

mod boot;
mod load;
mod seats;

use std::sync::Arc;

use rustix::system::{RebootCommand, reboot};
use strongroom_channel::agent::{Answer, MAX_REQUEST_BYTES, Request};
use strongroom_channel::link::{Link, Stream};
use strongroom_channel::{MAX_FRAME_BYTES, receive, send};
use strongroom_common::Result;
use tokio::io::{BufReader, copy_buf, split};
use tokio::net::UnixStream;

use self::seats::Seats;
use crate::device::Device;

pub(crate) async fn serve() -> Result<()> {
    boot::prepare()?;
    let port = Device::new(boot::open_port().await?)?;
    // Each read of the port is a system call, and most are of a 12-byte header.
    let port = BufReader::with_capacity(MAX_FRAME_BYTES, port);
    let (mut link, seats) = (Link::to_host(port), Arc::new(Seats::default()));
    while let Some(stream) = link.accept().await {
        tokio::spawn(answer(stream, seats.clone()));
    }
    power_off(&seats).await
}

async fn answer(mut host: Stream, seats: Arc<Seats>) -> Result<()> {
    let request = receive(&mut host, MAX_REQUEST_BYTES).await?;
    let outcome = match &request {
        Request::Begin { hostname, sudo } => boot::begin(hostname, *sudo).map(|()| Answer::Done),
        Request::Open { seat, .. } => match seats.connect(seat).await {
            Ok(inside) => return hand_over(&request, host, inside).await,
            Err(failure) => Err(failure),
        },
        Request::Leave(slot) => seats.end(|other| other == *slot).await.map(|()| Answer::Done),
        Request::Load => load::busy_millis().map(|millis| Answer::Busy { millis }),
        Request::PowerOff => return power_off(&seats).await,
    };
    Ok(send(&mut host, &outcome.unwrap_or_else(|failure| Answer::Refused(failure.to_string()))).await?)
}

/// The seat's own agent answers.
async fn hand_over(request: &Request, host: Stream, mut inside: UnixStream) -> Result<()> {
    send(&mut inside, request).await?;
    let ((from_host, mut to_host), (from_seat, mut to_seat)) = (split(host), inside.into_split());
    let mut from_host = BufReader::with_capacity(MAX_FRAME_BYTES, from_host);
    let mut from_seat = BufReader::with_capacity(MAX_FRAME_BYTES, from_seat);
    let inward = async move {
        // A seat that takes no more has still to be heard out. Dropping this half tells it that the host has gone.
        let _ = copy_buf(&mut from_host, &mut to_seat).await;
        drop(to_seat);
        std::future::pending().await
    };
    tokio::select! {
        () = inward => Ok(()),
        copied = copy_buf(&mut from_seat, &mut to_host) => Ok(copied.map(drop)?),
    }
}

async fn power_off(seats: &Seats) -> Result<()> {
    seats.end(|_| true).await?;
    Ok(reboot(RebootCommand::PowerOff)?)
}
