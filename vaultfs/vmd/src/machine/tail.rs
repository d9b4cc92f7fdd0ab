//! The last of what some processes have printed, in memory.

use std::collections::VecDeque;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use strongroom_common::{Context, Result, text};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::process::{Child, Command};
use tokio::task::JoinHandle;

const KEPT_BYTES: usize = 4 << 10;
/// After each read, so that a guest which floods its console slows only itself.
const PAUSE: Duration = Duration::from_millis(5);

#[derive(Clone, Default)]
pub(super) struct Tail(Arc<Mutex<VecDeque<u8>>>);

impl Tail {
    /// Starts `command`, and follows its standard error.
    pub(super) fn spawn(&self, command: &mut Command) -> Result<Child> {
        let mut child = command.stderr(Stdio::piped()).spawn().context(|| "cannot start a process")?;
        child.stderr.take().map(|errors| self.follow(errors));
        Ok(child)
    }

    /// The task ends with `source`.
    pub(super) fn follow(&self, mut source: impl AsyncRead + Unpin + Send + 'static) -> JoinHandle<()> {
        let kept = self.0.clone();
        tokio::spawn(async move {
            let mut buffer = vec![0; KEPT_BYTES];
            while let Ok(count @ 1..) = source.read(&mut buffer).await {
                {
                    let mut kept = kept.lock();
                    let excess = (kept.len() + count).saturating_sub(KEPT_BYTES);
                    kept.drain(..excess);
                    kept.extend(&buffer[..count]);
                }
                tokio::time::sleep(PAUSE).await;
            }
        })
    }

    /// None of them can act on a terminal or a log.
    pub(super) fn lines(&self) -> Vec<String> {
        let all = String::from_utf8_lossy(self.0.lock().make_contiguous()).into_owned();
        all.lines()
            .map(str::trim)
            .filter(|line| !line.is_empty())
            .map(|line| text::inert(line).into())
            .collect()
    }
}

#[cfg(test)]
#[tokio::test]
async fn only_the_end_of_a_flood_is_kept_and_it_is_inert() {
    let tail = Tail::default();
    tail.follow(tokio::io::repeat(b'x').take(5 * KEPT_BYTES as u64).chain(&b"\r\n\x1b[2J\n"[..]))
        .await
        .unwrap();
    let [flood, last] = &tail.lines()[..] else { panic!() };
    assert!(flood.len() < KEPT_BYTES && last.ends_with("[2J") && !last.contains('\x1b'), "{last:?}");
}
