//! The host's side of the link. Whoever is root in the guest chooses every byte that comes in here.

use std::time::Duration;

use strongroom_common::{Failure, FailureKind, Result, text};
use tokio::io::{AsyncRead, AsyncWrite, BufReader};
use tokio::sync::{mpsc, oneshot};

use crate::agent::{Answer, MAX_ANSWER_BYTES, Request};
use crate::link::{Link, Stream};
use crate::pace::Paced;
use crate::{receive, send};

/// The way to ask things of one guest's agent.
pub struct Guest(mpsc::Sender<oneshot::Sender<Stream>>);

impl Guest {
    /// The future must be polled for anything to move. It completes when the link ends, and dropping it ends the link.
    pub fn new(
        from_agent: impl AsyncRead + Unpin,
        to_agent: impl AsyncWrite + Unpin,
    ) -> (Self, impl Future<Output = ()>) {
        let mut link = Link::to_agent(tokio::io::join(Paced::new(BufReader::new(from_agent)), to_agent));
        let (wishes, mut wished) = mpsc::channel::<oneshot::Sender<Stream>>(16);
        let carry = async move {
            loop {
                tokio::select! {
                    biased;
                    Some(asker) = wished.recv() => drop(link.open().map(|stream| asker.send(stream))),
                    // The real agent opens no stream, so one that does is heard no further.
                    _ = link.accept() => return,
                }
            }
        };
        (Self(wishes), carry)
    }

    /// The answer, unless it is a refusal, and the stream that it came on.
    pub async fn ask(&self, request: &Request, patience: Duration) -> Result<(Answer, Stream)> {
        let ask = async {
            let (asker, opened) = oneshot::channel();
            self.0.send(asker).await.ok()?;
            let mut stream = opened.await.ok()?;
            send(&mut stream, request).await.ok()?;
            Some((receive(&mut stream, MAX_ANSWER_BYTES).await.ok()?, stream))
        };
        match tokio::time::timeout(patience, ask).await.ok().flatten().ok_or_else(silent)? {
            (Answer::Refused(why), _) => {
                Err(FailureKind::Failed.because(format!("the VM says: {}", text::inert(&why))))
            }
            answered => Ok(answered),
        }
    }
}

/// It has none of the guest's words, not even those that a parser would quote.
fn silent() -> Failure {
    FailureKind::Unavailable.because("the VM's agent does not answer")
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncWriteExt, DuplexStream, duplex, split};

    use super::*;

    const PATIENCE: Duration = Duration::from_secs(60);

    fn linked() -> (Guest, tokio::task::JoinHandle<()>, Link<DuplexStream>) {
        let (host, agent) = duplex(4096);
        let (from_agent, to_agent) = split(host);
        let (guest, carry) = Guest::new(from_agent, to_agent);
        (guest, tokio::spawn(carry), Link::to_host(agent))
    }

    async fn asked_of_one_who_says(answer: Answer) -> Result<Answer> {
        let (guest, _carrying, mut agent) = linked();
        tokio::spawn(async move {
            while let Some(mut stream) = agent.accept().await {
                let answer = answer.clone();
                tokio::spawn(async move {
                    assert_eq!(receive::<Request>(&mut stream, 100).await.unwrap(), Request::Load);
                    send(&mut stream, &answer).await
                });
            }
        });
        guest.ask(&Request::Load, PATIENCE).await.map(|(answer, _)| answer)
    }

    #[tokio::test]
    async fn a_refusal_is_made_inert_and_a_long_one_is_not_read() {
        assert_eq!(asked_of_one_who_says(Answer::Busy { millis: 7 }).await, Ok(Answer::Busy { millis: 7 }));
        let said = asked_of_one_who_says(Answer::Refused("\x1b[2Jno".into())).await.unwrap_err().to_string();
        assert!(said.ends_with("[2Jno") && !said.contains('\x1b'), "{said:?}");
        assert_eq!(asked_of_one_who_says(Answer::Refused("a".repeat(MAX_ANSWER_BYTES))).await, Err(silent()));
    }

    #[tokio::test]
    async fn an_agent_that_opens_a_stream_loses_the_link() {
        let (guest, carrying, mut agent) = linked();
        let mut stream = agent.open().unwrap();
        tokio::spawn(async move { agent.accept().await.map(drop) });
        stream.write_all(b"hello").await.unwrap();
        tokio::time::timeout(PATIENCE, carrying).await.unwrap().unwrap();
        assert_eq!(guest.ask(&Request::Load, PATIENCE).await.err(), Some(silent()));
    }
}
