//! Passes HTTP requests on to a server, and spoils some of them.

use std::collections::HashSet;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;

const UNAVAILABLE: &[u8] = b"HTTP/1.1 503 Slow Down\r\ncontent-length: 0\r\nconnection: close\r\n\r\n";

/// How a [`Relay`] treats requests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Weather {
    /// Each is passed on.
    #[default]
    Fair,
    /// The first try of each is refused, or else is carried out and its answer lost.
    Rough,
    /// Each is refused.
    Down,
}

#[derive(Default)]
struct State {
    weather: Weather,
    tried: HashSet<String>,
    has_ended: bool,
}

/// It listens on loopback until it is dropped.
pub struct Relay {
    address: SocketAddr,
    state: Arc<Mutex<State>>,
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Relay {
    /// One for `server`, in fair weather.
    pub fn to(server: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").expect("a port is free");
        let relay = Self { address: listener.local_addr().expect("it is bound"), state: Arc::default() };
        let state = relay.state.clone();
        thread::spawn(move || {
            for caller in listener.incoming().flatten().take_while(|_| !lock(&state).has_ended) {
                let state = state.clone();
                thread::spawn(move || pass_on(&caller, server, &state));
            }
        });
        relay
    }

    /// Where it listens.
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Changes the weather.
    pub fn set(&self, weather: Weather) {
        lock(&self.state).weather = weather;
    }

    /// How many different requests have had `text` in their first line.
    pub fn count(&self, text: &str) -> usize {
        lock(&self.state).tried.iter().filter(|line| line.contains(text)).count()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        lock(&self.state).has_ended = true;
        let _ = TcpStream::connect(self.address);
    }
}

/// One request to a connection, so that the end of an answer needs no parsing.
fn pass_on(mut caller: &TcpStream, server: SocketAddr, state: &Mutex<State>) -> io::Result<()> {
    let mut from = BufReader::new(caller);
    let head: Vec<_> =
        from.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let header = |name| head.iter().find_map(|line| line.strip_prefix(name)).unwrap_or_default();
    let mut body = vec![0; header("content-length: ").parse().unwrap_or(0)];
    from.read_exact(&mut body)?;
    let request = format!("{} {}", head.first().ok_or(io::ErrorKind::UnexpectedEof)?, header("range: "));
    let (weather, is_first_try, is_odd) = {
        let mut state = lock(state);
        (state.weather, state.tried.insert(request), state.tried.len() % 2 == 1)
    };
    let is_spoilt = weather == Weather::Rough && is_first_try;
    if weather == Weather::Down || is_spoilt && is_odd {
        return caller.write_all(UNAVAILABLE);
    }
    let (mut server, mut answer) = (TcpStream::connect(server)?, Vec::new());
    server.write_all(&[head.join("\r\n").as_bytes(), b"\r\nconnection: close\r\n\r\n", &body].concat())?;
    server.read_to_end(&mut answer)?;
    if is_spoilt { Ok(()) } else { caller.write_all(&answer) }
}
