//! Bounds the time that a guest can make its host spend on what it says.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, ReadBuf};
use tokio::time::{Instant, Sleep, sleep};

const PERIOD: Duration = Duration::from_millis(100);
/// 160 MiB a second.
const BYTES_PER_PERIOD: usize = 16 << 20;
/// What the smallest read counts as, so that empty frames come no faster than 80,000 a second.
const LEAST_BYTES: usize = 2 << 10;

pub(crate) struct Paced<R> {
    source: R,
    spent: usize,
    period: Pin<Box<Sleep>>,
}

impl<R> Paced<R> {
    pub(crate) fn new(source: R) -> Self {
        Self { source, spent: 0, period: Box::pin(sleep(PERIOD)) }
    }
}

impl<R: AsyncRead + Unpin> AsyncRead for Paced<R> {
    fn poll_read(mut self: Pin<&mut Self>, task: &mut Context, into: &mut ReadBuf) -> Poll<io::Result<()>> {
        if self.spent >= BYTES_PER_PERIOD {
            ready!(self.period.as_mut().poll(task));
            self.period.as_mut().reset(Instant::now() + PERIOD);
            self.spent = 0;
        }
        let before = into.filled().len();
        ready!(Pin::new(&mut self.source).poll_read(task, into))?;
        self.spent += (into.filled().len() - before).max(LEAST_BYTES);
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
#[tokio::test]
async fn small_reads_beyond_a_periods_share_wait_for_the_next() {
    use tokio::io::AsyncReadExt;

    let start = Instant::now();
    let mut endless = Paced::new(tokio::io::repeat(0));
    for _ in 0..=2 * BYTES_PER_PERIOD / LEAST_BYTES {
        endless.read_u8().await.unwrap();
    }
    assert!(start.elapsed() >= 2 * PERIOD);
}
