//! HTTP on a Unix socket.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use axum::Router;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use strongroom_common::{Context, FailureKind, Result, text};
use strongroom_local::socket;

use crate::Peer;
use crate::admission::Allowance;
use crate::connections::{self, Accept, Handshake, Stream};
use crate::descriptor_passing::{DescriptorSlot, PassingStream};

const ALLOWANCE: Allowance = Allowance {
    connections: 1024,
    connections_of_all: 1 << 20,
    openings_per_second: 50_000,
    requests_per_second: 50_000,
    buffer_bytes: 400 << 10,
    tells_local_users_apart: true,
};

/// A bound socket. Its file is removed when it is dropped.
pub(crate) struct Listener {
    socket: UnixListener,
    path: PathBuf,
}

impl Listener {
    /// Binds `path`, replacing a socket that a crash left behind.
    ///
    /// Every local user may connect, since every route checks its caller. The mode of the
    /// socket's folder can narrow that.
    pub(crate) fn bind(path: &Path) -> Result<Self> {
        let bind = || {
            // `/run` is emptied at every boot.
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            if fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket()) {
                if socket::connect(path).is_ok() {
                    return Err(FailureKind::Conflict.because("another process listens there"));
                }
                fs::remove_file(path)?;
            }
            let listener = Self { socket: socket::bind(path)?, path: path.to_owned() };
            listener.socket.set_nonblocking(true)?;
            fs::set_permissions(path, Permissions::from_mode(0o666))?;
            Ok(listener)
        };
        bind().context(|| format!("cannot listen at {}", path.display()))
    }

    /// Serves `routes` until `stop` completes, then lets requests in progress finish.
    pub(crate) async fn serve(self, routes: Router, stop: BoxFuture<'_, ()>) -> Result<()> {
        let socket = tokio::net::UnixListener::from_std(self.socket.try_clone()?)?;
        tracing::info!("listening at {}", text::inert(&self.path.to_string_lossy()));
        connections::serve(Box::new(Accepting { socket, _bound: self }), routes, &ALLOWANCE, None, stop)
            .await;
        Ok(())
    }
}

struct Accepting {
    socket: tokio::net::UnixListener,
    /// Its file goes when the listening ends.
    _bound: Listener,
}

impl Accept for Accepting {
    fn accept(&self) -> BoxFuture<'_, io::Result<(Peer, Handshake)>> {
        Box::pin(async {
            let (stream, _) = self.socket.accept().await?;
            let (peer, slot) = (Peer::User(stream.peer_cred()?.uid()), DescriptorSlot::default());
            let stream: Box<dyn Stream> = Box::new(PassingStream(stream, slot.clone()));
            Ok((peer, std::future::ready(Ok((stream, Some(slot)))).boxed()))
        })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // A socket left behind is replaced at the next start.
        let _ = fs::remove_file(&self.path);
    }
}
