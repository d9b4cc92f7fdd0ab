//! A caller who sends or reads slowly holds a bounded number of turns, and none of another's.

use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use strongroom_api::routes;
use strongroom_common::Token;
use strongroom_system_tests::{MOUNT, Seeded, Signal, Trial, save, trial};

/// Sends a request whose body lacks `missing` bytes, and reads nothing.
fn send(trial: &Trial, token: &Token, line: &str, missing: usize) -> UnixStream {
    let mut stream = UnixStream::connect(trial.path("run/main.sock")).unwrap();
    let headers = format!("host: x\r\nauthorization: Bearer {}\r\ncontent-length: {missing}", token.expose());
    write!(stream, "{line} HTTP/1.1\r\n{headers}\r\nexpect: 100-continue\r\n\r\n").unwrap();
    stream
}

fn status(mut stream: &UnixStream, patience: Duration) -> Option<u16> {
    let mut start = *b"HTTP/1.1 000";
    stream.set_read_timeout(Some(patience)).unwrap();
    match stream.read_exact(&mut start) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => None,
        read => read.map(|()| str::from_utf8(&start[9..]).unwrap().parse().ok()).unwrap(),
    }
}

/// `turns` requests get as far as `reached`, and one more only when one of them has hung up.
fn assert_takes_turns(turns: usize, reached: u16, ask: impl Fn() -> UnixStream, meanwhile: impl Fn()) {
    let gets_on = |stream: &_| assert_eq!(status(stream, Duration::from_secs(50)), Some(reached));
    let mut held: Vec<_> = (0..turns).map(|_| ask()).inspect(gets_on).collect();
    let waiting = ask();
    meanwhile();
    assert_eq!(status(&waiting, Duration::from_secs(1)), None);
    held.pop();
    gets_on(&waiting);
}

#[test]
fn answers_that_an_account_does_not_read_hold_up_only_that_account() {
    let trial = trial!();
    save(&trial.vault().join("large"), &Seeded::new("large").bytes(5 << 20)).unwrap();
    // Until the journal is more than a socket holds.
    for number in (0..).take_while(|_| trial.journal().metadata().unwrap().len() < 1 << 20) {
        save(&trial.vault().join(format!("{number}")), &Seeded::new("small").bytes(30_000)).unwrap();
    }
    trial.process(MOUNT).end_with(Signal::KILL);
    let vault = trial.stored_vault().file_name().unwrap().display().to_string();
    let token = trial.client("researcher1").session().unwrap().token;
    let other = trial.scratch("other");
    trial.run("researcher2", &format!("strongroom mount home {}", other.display())).succeeds();
    save(&other.join("large"), &Seeded::new("other").bytes(5 << 20)).unwrap();
    trial.run("researcher2", &format!("strongroom unmount {}", other.display())).succeeds();

    let another_reads = || drop(trial.run("researcher2", "strongroom vault check home").succeeds());
    let pack = routes::fill(routes::PACK, &[&vault, &"data-0"]) + "?offset=0&length=3000000";
    for (turns, path) in [(32, pack), (16, routes::fill(routes::JOURNAL, &[&vault]))] {
        assert_takes_turns(turns, 200, || send(&trial, &token, &format!("GET {path}"), 0), another_reads);
    }
}

#[test]
fn escrow_bodies_that_never_arrive_hold_up_nothing_else() {
    let trial = trial!();
    let ask = || send(&trial, &Token::generate(), &format!("POST {}", routes::CONTRIBUTIONS), 1 << 20);
    let others_work = || drop(trial.run("admin", "strongroom-admin user show researcher1").succeeds());
    // The service says "continue" when it begins to read a body.
    assert_takes_turns(8, 100, ask, others_work);
}
