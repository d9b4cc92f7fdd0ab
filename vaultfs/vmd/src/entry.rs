//! The port at which users come in. Each TLS connection proves a key and a ticket, and then carries one stream.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use strongroom_api::vm::Way;
use strongroom_api::vm::entry::{EXPORTER_LABEL, MAX_ENTRY_BYTES, MAX_MESSAGE_BYTES, VmEntry};
use strongroom_api::vm::host::LONGEST_SILENCE;
use strongroom_channel::agent::MAX_REQUEST_BYTES;
use strongroom_channel::{Opening, receive, relay, send};
use strongroom_common::{Failure, FailureKind, Hash, Reason, Result};
use strongroom_daemon::{Peer, Throttle, Turns, peer_at, renewing_tls};
use strongroom_keys::Signed;
use strongroom_transport::certificate;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use crate::reporter::Reporter;
use crate::run::{Occupant, Run, Seat, not_running};

/// Connections that have proved nothing yet: how many from one host, how many in all, and for how long.
const STRANGERS: (usize, usize, Duration) = (128, 4096, Duration::from_secs(20));
/// From one host, in a minute and at once. Each costs a signature.
const HANDSHAKES: (u32, u32) = (12_000, 1000);
/// For each later message. Before its keys, the user's program has the main service note each delegation.
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(120);
const LINGER: Duration = Duration::from_secs(2);
/// The rest of the agent's limit is for what the host adds.
const MAX_OPENING_BYTES: usize = MAX_REQUEST_BYTES / 2;

type User = TlsStream<TcpStream>;

/// Shows certificates that the host's certified key has signed.
pub(crate) fn tls(reporter: &Arc<Reporter>) -> Result<TlsAcceptor> {
    let (site, host) = (reporter.host.ground.site.lock().clone(), reporter.clone());
    let issue = move |now| {
        certificate::issue(&site, &host.credentials.certificate, &host.credentials.identity.signing, now)
    };
    Ok(Arc::new(renewing_tls(issue)?).into())
}

/// Never returns.
pub(crate) async fn keep_accepting(listener: TcpListener, tls: TlsAcceptor, reporter: Arc<Reporter>) {
    let (of_each, of_all) = (Turns::<Peer>::new(STRANGERS.0), Turns::new(STRANGERS.1));
    let handshakes = Throttle::new("connections", HANDSHAKES.0, HANDSHAKES.1);
    loop {
        let (stream, peer) = match listener.accept().await {
            Ok((stream, address)) => (stream, peer_at(address.ip())),
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        if let (Ok(()), Some(own), Some(shared)) =
            (handshakes.admit(&peer), of_each.take(peer), of_all.take(()))
        {
            // A user who hangs up, or a stranger, is no fault of the host's.
            tokio::spawn(converse(stream, tls.clone(), reporter.clone(), (own, shared)));
        }
    }
}

async fn converse(
    stream: TcpStream,
    tls: TlsAcceptor,
    reporter: Arc<Reporter>,
    place: impl Send,
) -> Result<()> {
    strongroom_daemon::tune(&stream)?;
    // A quiet stream whose user has vanished would keep the VM from being idle.
    rustix::net::sockopt::set_socket_keepalive(&stream, true)?;
    rustix::net::sockopt::set_tcp_keepidle(&stream, Duration::from_secs(60))?;
    let introduce = async {
        let mut user = tls.accept(stream).await?;
        let admitted = admit(&mut user, &reporter).await;
        Ok::<_, Failure>((user, admitted))
    };
    let (mut user, admitted) = timeout(STRANGERS.2, introduce).await.map_err(|_| too_slow())??;
    let seated = async {
        let (run, occupant, way) = admitted?;
        let seat = timeout(MESSAGE_TIMEOUT, run.seat(&occupant)).await.map_err(|_| too_slow())??;
        Ok((seat.take_turn()?, seat, way))
    };
    match seated.await {
        Ok((_turn, seat, way)) => {
            drop(place);
            // These two close the connection with no farewell, so that nothing cut short can pass for whole.
            tokio::select! {
                biased;
                () = seat.closed() => return Ok(()),
                () = reporter.silence() => return Ok(()),
                attended = attend(&mut user, &seat, way) => attended?,
            }
            hang_up(&mut user).await
        }
        Err(refusal) => answer::<()>(&mut user, Err(refusal)).await.map(drop),
    }
}

async fn admit(user: &mut User, reporter: &Reporter) -> Result<(Arc<Run>, Occupant, Way)> {
    let channel = user.get_ref().1.export_keying_material([0; 32], EXPORTER_LABEL, None);
    let channel = Hash::from_bytes(channel.map_err(|error| FailureKind::Failed.because(error.to_string()))?);
    let entry: Signed<VmEntry> = receive(user, MAX_ENTRY_BYTES).await?;
    // Only someone who knows a run's id gets further, so a stranger cannot cause reports.
    let run = reporter.host.run(entry.unverified()?.run).ok_or_else(not_running)?;
    if run.roll().admit(&entry, channel).is_err() {
        // The ticket, or the list that has them, may be newer than the last orders.
        reporter.refresh().await;
    }
    if reporter.since_orders().is_none_or(|since| since >= LONGEST_SILENCE) {
        return Err(Reason::ServiceUnreachable.because("the VM's host cannot reach the main service"));
    }
    let (occupant, way) = run.roll().admit(&entry, channel)?;
    Ok((run, occupant, way))
}

async fn attend(user: &mut User, seat: &Seat, way: Way) -> Result<()> {
    answer(user, Ok(seat.lobby())).await?;
    let keys = next(user, MAX_MESSAGE_BYTES).await?;
    answer(user, seat.supply(keys).await).await?;
    let opening = next(user, MAX_OPENING_BYTES).await?;
    let opened = match way_of(&opening) == way {
        true => seat.open(opening).await,
        false => Err(FailureKind::Denied.because(format!("the ticket is for {way}, and not for that"))),
    };
    answer(user, opened.as_ref().map(drop).map_err(Failure::clone)).await?;
    Ok(match way {
        Way::Exec => relay::command(user, opened?).await,
        _ => relay::bytes(user, opened?).await,
    }?)
}

fn way_of(opening: &Opening) -> Way {
    match opening {
        Opening::Exec { .. } => Way::Exec,
        Opening::Screen => Way::Screen,
        Opening::Port { port } => Way::Port(*port),
    }
}

async fn next<T: DeserializeOwned>(user: &mut User, max_bytes: usize) -> Result<T> {
    Ok(timeout(MESSAGE_TIMEOUT, receive(user, max_bytes)).await.map_err(|_| too_slow())??)
}

/// Sends `outcome`. If that is a failure, it hangs up and returns it.
async fn answer<T: Serialize>(user: &mut User, outcome: Result<T>) -> Result<T> {
    timeout(MESSAGE_TIMEOUT, send(user, &outcome)).await.map_err(|_| too_slow())??;
    if outcome.is_err() {
        hang_up(user).await?;
    }
    outcome
}

/// Closing a socket with input unread would reset it, and the user could lose the last of the output.
async fn hang_up(user: &mut User) -> Result<()> {
    timeout(MESSAGE_TIMEOUT, user.shutdown()).await.map_err(|_| too_slow())??;
    let _ = timeout(LINGER, tokio::io::copy(user, &mut tokio::io::sink())).await;
    Ok(())
}

fn too_slow() -> Failure {
    FailureKind::Unavailable.because("the entry took too long")
}

#[cfg(test)]
mod tests {
    use strongroom_api::vm::entry::Lobby;
    use strongroom_common::RandomId;
    use tokio_rustls::TlsConnector;

    use super::*;
    use crate::testing::Lab;

    /// Why Bob is refused. No guest boots here, so the furthest that he can get is to be told that.
    async fn refusal(lab: &Lab, reporter: &Arc<Reporter>, change: fn(&mut VmEntry)) -> Reason {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let stream = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        tokio::spawn(keep_accepting(listener, tls(reporter).unwrap(), reporter.clone()));
        let (config, name) = certificate::client(&lab.made.site, &reporter.credentials.certificate).unwrap();
        let mut host = TlsConnector::from(config).connect(name, stream).await.unwrap();
        let channel = host.get_ref().1.export_keying_material([0; 32], EXPORTER_LABEL, None).unwrap();
        let entry = lab.entry("bob", "bob", |entry| {
            entry.channel = Hash::from_bytes(channel);
            change(entry);
        });
        send(&mut host, &entry).await.unwrap();
        receive::<Result<Lobby>>(&mut host, MAX_MESSAGE_BYTES).await.unwrap().unwrap_err().reason()
    }

    #[tokio::test]
    async fn an_entry_counts_only_on_its_own_connection_and_while_the_host_has_orders() {
        let lab = Lab::new();
        let (folder, reporter) = lab.reporter();
        reporter.host.obey(&[], &[lab.order()]);
        assert_eq!(refusal(&lab, &reporter, |_| {}).await, Reason::ServiceUnreachable);

        lab.serve_orders(folder.path(), None);
        reporter.refresh().await;
        assert_eq!(refusal(&lab, &reporter, |_| {}).await, Reason::VmStopped);
        assert_eq!(refusal(&lab, &reporter, |entry| entry.channel = Hash::ZERO).await, Reason::NotVmUser);
        assert_eq!(
            refusal(&lab, &reporter, |entry| entry.ticket = RandomId::generate()).await,
            Reason::NotVmUser
        );
    }
}
