//! A client and a daemon on a real socket.

use std::path::PathBuf;
use std::time::Duration;

use axum::Router;
use axum::routing::post;
use strongroom_common::FailureKind;
use strongroom_daemon::{Json, Listener, Refusal};
use strongroom_transport::{Endpoint, Method};

struct Running {
    socket: PathBuf,
    endpoint: Endpoint,
    _runtime: tokio::runtime::Runtime,
    _folder: tempfile::TempDir,
}

fn start() -> Running {
    let folder = tempfile::tempdir().expect("a folder");
    let socket = folder.path().join("s.sock");
    let routes = Router::new()
        .route("/double", post(async |Json(number): Json<u32>| Json(2 * number)))
        .route("/refuse", post(async || Refusal::from(FailureKind::Denied.because("not you"))))
        .route("/stall", post(std::future::pending::<()>));
    let runtime = tokio::runtime::Runtime::new().expect("a runtime");
    runtime.spawn(Listener::bind(&socket).expect("a socket").serve(routes, std::future::pending()));
    Running {
        endpoint: Endpoint::unix("the test service", &socket),
        socket,
        _runtime: runtime,
        _folder: folder,
    }
}

#[test]
fn json_goes_both_ways_within_the_callers_limit() {
    let running = start();
    let call = || running.endpoint.call(Method::POST, "/double").json(&21);
    assert_eq!(call().receive_json::<u32>(), Ok(42));
    assert!(call().receive_bytes(1).unwrap_err().to_string().contains("more than the limit"));
}

#[test]
fn a_refusal_arrives_even_if_the_service_never_read_the_body() {
    let failure = start().endpoint.call(Method::POST, "/refuse").bytes(&vec![0; 8 << 20]).send().unwrap_err();
    assert_eq!(failure, FailureKind::Denied.because("not you"));
}

#[test]
fn oversized_malformed_and_misdirected_requests_are_named() {
    let running = start();
    let refusal =
        |path, body: &[u8]| running.endpoint.call(Method::POST, path).bytes(body).send().unwrap_err();
    assert!(refusal("/double", &vec![b' '; 65 << 10]).to_string().contains("larger than this route's limit"));
    assert!(refusal("/double", b"[").to_string().starts_with("malformed request"));
    assert!(refusal("/other", b"").to_string().contains("no such route"));
}

#[test]
fn a_silent_or_absent_service_is_unavailable() {
    let running = start();
    let stalled = running.endpoint.call(Method::POST, "/stall").timeout(Duration::from_millis(50)).send();
    assert_eq!(stalled.unwrap_err().kind(), FailureKind::Unavailable);
    let absent = Endpoint::unix("nobody", &running.socket.with_extension("gone"));
    assert_eq!(absent.call(Method::GET, "/").send().unwrap_err().kind(), FailureKind::Unavailable);
}

#[test]
fn a_live_socket_is_not_taken_over_but_a_stale_one_is() {
    let running = start();
    assert_eq!(Listener::bind(&running.socket).err().unwrap().kind(), FailureKind::Conflict);
    let stale = running.socket.with_extension("stale");
    drop(std::os::unix::net::UnixListener::bind(&stale).unwrap());
    assert!(Listener::bind(&stale).is_ok());
}
