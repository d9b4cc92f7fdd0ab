//! All that a guest can say to its host: yamux, and inside that the agent's answers and the frames of each stream.

use std::time::Duration;

use strongroom_channel::agent::{Answer, Request};
use strongroom_channel::{Frame, Guest, relay, send};
use tokio::io::{AsyncRead, AsyncReadExt, join, sink};
use tokio::runtime::Builder;

use crate::Target;

/// The input ends, and with it every wait, so reaching this is a hang.
const PATIENCE: Duration = Duration::from_secs(3600);

pub(crate) const GUEST: Target = Target {
    name: "guest",
    seeds: || vec![run(seed())],
    run: |input| {
        run(async {
            // A wait at the end lets the streams be read and answered while the link is still up.
            let (end, mut held) = tokio::io::duplex(1);
            let (guest, link) = Guest::new(input.chain(&mut held), sink());
            let ask = async || guest.ask(&Request::Load, PATIENCE).await.ok();
            let figure = async { matches!(ask().await?.0, Answer::Busy { .. }).then_some(()) };
            let command = async { relay::command(join(silent(), sink()), ask().await?.1).await.ok() };
            let port = async { relay::bytes(join(&b"GET /"[..], sink()), ask().await?.1).await.ok() };
            let hang_up = async {
                for _ in 0..16 {
                    tokio::task::yield_now().await;
                }
                drop(end);
            };
            let (figure, command, port, ..) = tokio::join!(biased; figure, command, port, link, hang_up);
            figure.and(command).and(port).is_some()
        })
    },
};

fn run<T>(work: impl Future<Output = T>) -> T {
    Builder::new_current_thread().enable_time().build().unwrap().block_on(work)
}

/// A user who is there, and sends nothing.
fn silent() -> impl AsyncRead {
    let (reader, writer) = tokio::io::simplex(1);
    drop(writer);
    reader
}

async fn seed() -> Vec<u8> {
    let command = [Frame::Output(b"out".into()), Frame::Errors(b"err".into()), Frame::Exit(0)];
    let port = [Frame::Input(b"200".into()), Frame::EndOfInput];
    let streams =
        [(1, Answer::Busy { millis: 7 }, &[][..]), (3, Answer::Done, &command), (5, Answer::Done, &port)];
    // A ping, and more credit for one stream.
    let mut wire = [header(2, 1, 0, 9), header(1, 0, 5, 1024)].concat();
    for (id, answer, frames) in streams {
        let mut body = Vec::new();
        send(&mut body, &answer).await.unwrap();
        for frame in frames {
            frame.write(&mut body).await.unwrap();
        }
        wire.extend([header(0, 2, id, body.len().try_into().unwrap()), body].concat());
    }
    wire
}

fn header(kind: u8, flags: u8, stream: u32, length: u32) -> Vec<u8> {
    [[0, kind, 0, flags], stream.to_be_bytes(), length.to_be_bytes()].concat()
}
