//! A client and a daemon, on a real socket and under TLS on loopback.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail by panicking")]

use std::io::{Read, Write};
use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::routing::post;
use futures_util::{StreamExt, stream};
use strongroom_common::{FailureKind, Hash, Result, Token};
use strongroom_daemon::{Daemon, Figure, Json, Listeners, Peer, Refusal};
use strongroom_keys::{Identity, Service, Site};
use strongroom_test_site::TestSite;
use strongroom_transport::{Address, Endpoint, Method, Pulse};

struct Doubler(TestSite);

impl Daemon for Doubler {
    const SERVICE: Service = Service::Main;

    fn credentials(&self) -> (&Site, &Identity) {
        (&self.0.site, &self.0.main)
    }

    fn recognise(&self, token: &Token) -> Option<Hash> {
        (token.expose() != "false").then(|| token.digest())
    }

    fn problems(&self) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    fn figures(&self) -> Result<Vec<Figure>> {
        Ok(Vec::new())
    }
}

struct Running {
    daemon: Arc<Doubler>,
    socket: PathBuf,
    addresses: [Address; 2],
    _runtime: tokio::runtime::Runtime,
    _folder: tempfile::TempDir,
}

impl Running {
    fn endpoint(&self, address: &Address) -> Endpoint {
        Endpoint::of(&self.daemon.0.site, Service::Main, address)
    }

    fn endpoints(&self) -> [Endpoint; 2] {
        self.addresses.each_ref().map(|address| self.endpoint(address))
    }
}

/// Thirty pieces, over three seconds.
async fn slowly() -> Body {
    let piece = async |_| {
        tokio::time::sleep(Duration::from_millis(100)).await;
        std::io::Result::Ok(vec![7; 64 << 10])
    };
    Body::from_stream(stream::iter(0..30).then(piece))
}

fn start() -> Running {
    let (folder, daemon) = (tempfile::tempdir().unwrap(), Arc::new(Doubler(TestSite::generate())));
    let socket = folder.path().join("s.sock");
    let routes = Router::new()
        .route("/double", post(async |Json(number): Json<u32>| Json(2 * number)))
        .route("/refuse", post(async || Refusal::from(FailureKind::Denied.because("not you"))))
        .route("/peer", post(async |peer: Peer| Json((peer.to_string(), format!("{peer:?}")))))
        .route("/slowly", post(slowly))
        .route("/stall", post(std::future::pending::<()>));
    let listeners = Listeners::open(daemon.clone(), &socket, "127.0.0.1:0".parse().ok(), None).unwrap();
    let network = listeners.network_url().unwrap().unwrap().replace("https://", "").parse().unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    runtime.spawn(listeners.serve(routes, std::future::pending()));
    Running {
        daemon,
        addresses: [Address::Socket(socket.clone()), network],
        socket,
        _runtime: runtime,
        _folder: folder,
    }
}

#[test]
fn json_goes_both_ways_within_the_callers_limit() {
    let running = start();
    for endpoint in running.endpoints() {
        let call = || endpoint.call(Method::POST, "/double").json(&21);
        assert_eq!(call().receive_json::<u32>(), Ok(42));
        assert!(call().receive_bytes(1).unwrap_err().to_string().contains("more than the limit"));
    }
}

#[test]
fn a_hosts_users_are_told_apart_for_limits_and_named_by_their_host_in_records() {
    let running = start();
    let peers = |address| {
        ["ada", "ada", "bob", "false"].map(|token| {
            let endpoint = running.endpoint(address).showing(Token::presented(token));
            endpoint.call(Method::POST, "/peer").receive_json::<(String, String)>().unwrap()
        })
    };
    let [local, remote] = running.addresses.each_ref().map(peers);
    assert!(local.iter().all(|peer| *peer == local[0]));
    assert!(remote.iter().all(|(name, _)| name == "ip:127.0.0.1"));
    assert_eq!(remote.each_ref().map(|peer| *peer == remote[0]), [true, true, false, false]);
}

#[test]
fn a_refusal_arrives_even_if_the_service_never_read_the_body() {
    let running = start();
    for endpoint in running.endpoints() {
        let failure = endpoint.call(Method::POST, "/refuse").bytes(&vec![0; 8 << 20]).send().unwrap_err();
        assert_eq!(failure, FailureKind::Denied.because("not you"));
    }
}

#[test]
fn oversized_malformed_and_misdirected_requests_are_named() {
    let running = start();
    for endpoint in running.endpoints() {
        let refusal = |path, body: &[u8]| endpoint.call(Method::POST, path).bytes(body).send().unwrap_err();
        assert!(
            refusal("/double", &vec![b' '; 65 << 10]).to_string().contains("larger than this route's limit")
        );
        assert!(refusal("/double", b"[").to_string().starts_with("malformed request"));
        assert!(refusal("/other", b"").to_string().contains("no such route"));
    }
}

#[test]
fn a_silent_or_absent_service_is_unavailable() {
    let running = start();
    for endpoint in running.endpoints() {
        let stalled = endpoint.call(Method::POST, "/stall").timeout(Duration::from_millis(200)).send();
        assert_eq!(stalled.unwrap_err().kind(), FailureKind::Unavailable);
    }
    let absent = running.endpoint(&Address::Socket(running.socket.with_extension("gone")));
    assert_eq!(absent.call(Method::GET, "/").send().unwrap_err().kind(), FailureKind::Unavailable);
}

#[test]
fn on_a_network_an_answer_that_keeps_coming_may_outlast_the_timeout() {
    let running = start();
    let [socket, network] = running.endpoints().map(|endpoint| {
        endpoint.call(Method::POST, "/slowly").timeout(Duration::from_secs(2)).receive_bytes(2 << 20)
    });
    assert_eq!(socket.unwrap_err().kind(), FailureKind::Unavailable);
    assert_eq!(network.unwrap().len(), 30 << 16);
}

#[test]
fn a_handshake_that_trickles_ends_at_the_calls_deadline() {
    let (running, listener) = (start(), TcpListener::bind("127.0.0.1:0").unwrap());
    let endpoint = running.endpoint(&listener.local_addr().unwrap().to_string().parse().unwrap());
    let trickler = std::thread::spawn(move || {
        let mut stream = listener.accept().unwrap().0;
        stream.read_exact(&mut [0; 5]).and_then(|()| stream.write_all(&[22, 3, 3, 0x3f, 0])).unwrap();
        (0..0x3f00)
            .take_while(|_| stream.write_all(&[0]).is_ok())
            .inspect(|_| std::thread::sleep(Duration::from_millis(5)))
            .count()
    });
    let failure = endpoint.call(Method::GET, "/").timeout(Duration::from_millis(500)).send().unwrap_err();
    assert!(failure.to_string().contains("nothing came"), "{failure}");
    assert!(trickler.join().unwrap() < 0x3f00);
}

#[test]
fn another_site_or_the_sites_other_service_is_told_from_the_one_that_is_wanted() {
    let (running, other) = (start(), TestSite::generate().site);
    let (site, [socket, network]) = (&running.daemon.0.site, &running.addresses);
    for address in [socket, network] {
        assert!(Pulse::take(site, Service::Main, address).unwrap().healthy);
        for (site, service) in [(&other, Service::Main), (site, Service::Audit)] {
            let failure = Pulse::take(site, service, address).err().unwrap();
            assert!(failure.to_string().contains("does not hold the key"), "{failure}");
        }
    }
    let stranger = Endpoint::of(&other, Service::Main, network);
    let failure = stranger.call(Method::POST, "/double").json(&1).send().unwrap_err();
    assert!(failure.to_string().contains("does not hold the key"), "{failure}");
}

#[test]
fn a_live_socket_is_not_taken_over_but_a_stale_one_is() {
    let running = start();
    let open = |socket: &PathBuf| Listeners::open(running.daemon.clone(), socket, None, None);
    assert_eq!(open(&running.socket).err().unwrap().kind(), FailureKind::Conflict);
    let stale = running.socket.with_extension("stale");
    drop(std::os::unix::net::UnixListener::bind(&stale).unwrap());
    assert!(open(&stale).is_ok());
}
