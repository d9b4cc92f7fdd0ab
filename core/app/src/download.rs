//! Files for the browser to save. None is ever shown on the app's origin.

use std::io::{self, BufWriter, Write};
use std::sync::Arc;

use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use strongroom_common::Result;
use tokio::sync::mpsc;

use crate::Tasks;

const PIECE_BYTES: usize = 256 << 10;
const PIECES_IN_FLIGHT: usize = 4;

type Source = Box<dyn FnOnce(&mut dyn Write) -> Result<()> + Send>;

/// A file to save.
pub struct Download {
    name: String,
    length: Option<u64>,
    write: Source,
}

impl Download {
    /// One that is in memory.
    pub fn of(name: impl Into<String>, bytes: Vec<u8>) -> Self {
        Self::streamed(name, Some(bytes.len() as u64), move |out| Ok(out.write_all(&bytes)?))
    }

    /// One that `write` makes as the browser takes it. If that fails, the browser says that the download has.
    pub fn streamed(
        name: impl Into<String>,
        length: Option<u64>,
        write: impl FnOnce(&mut dyn Write) -> Result<()> + Send + 'static,
    ) -> Self {
        Self { name: name.into(), length, write: Box::new(write) }
    }

    pub(crate) fn respond(self, tasks: &Arc<Tasks>) -> Response {
        let (Self { name, length, write }, (sender, mut pieces)) = (self, mpsc::channel(PIECES_IN_FLIGHT));
        let pipe = Pipe { sender: sender.clone(), tasks: tasks.clone() };
        let tasks = tasks.clone();
        std::thread::spawn(move || {
            let mut out = BufWriter::with_capacity(PIECE_BYTES, pipe);
            if let Err(failure) = write(&mut out).and_then(|()| Ok(out.flush()?))
                && sender.blocking_send(Err(io::Error::other("the download broke off"))).is_ok()
            {
                tasks.warn(format!("A download broke off: {failure}."));
            }
        });
        let encoded: String = name.bytes().map(|byte| format!("%{byte:02X}")).collect();
        let headers = [
            (header::CONTENT_TYPE, "application/octet-stream".to_owned()),
            (header::CONTENT_DISPOSITION, format!("attachment; filename*=UTF-8''{encoded}")),
            (header::CONTENT_SECURITY_POLICY, "sandbox allow-downloads".to_owned()),
        ];
        let body = Body::from_stream(futures_util::stream::poll_fn(move |context| pieces.poll_recv(context)));
        (headers, length.map(|length| [(header::CONTENT_LENGTH, length)]), body).into_response()
    }
}

struct Pipe {
    sender: mpsc::Sender<io::Result<Vec<u8>>>,
    tasks: Arc<Tasks>,
}

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.tasks.note_activity();
        let piece = &bytes[..bytes.len().min(PIECE_BYTES)];
        self.sender.blocking_send(Ok(piece.to_vec())).map_err(|_| io::ErrorKind::BrokenPipe)?;
        Ok(piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
