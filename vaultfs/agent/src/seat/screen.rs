//! A seat's desktop. It starts when it is first looked at, and goes on while nobody looks.

use std::path::Path;
use std::time::Duration;

use strongroom_common::{FailureKind, Result};
use tokio::net::UnixStream;
use tokio::process::Child;
use tokio::sync::Mutex;

use super::user::{DISPLAY, User};

const SERVER: &str = "/usr/bin/Xtigervnc";
/// It has no password, since only this seat can reach its sockets.
const OPTIONS: &str = "-rfbport -1 -nolisten tcp -SecurityTypes None -AlwaysShared -SendPrimary=0 -noreset \
                       -geometry 1280x800 -depth 24";
/// The window manager is started again for as long as there is a screen.
const SESSION: &str = "while xsetroot -solid '#2f4858'; do dbus-run-session icewm; sleep 1; done";

/// The X server, once it has been started.
#[derive(Default)]
pub(super) struct Screen(Mutex<Option<Child>>);

impl Screen {
    pub(super) async fn connect(&self, user: &User) -> Result<UnixStream> {
        if !Path::new(SERVER).exists() {
            return Err(FailureKind::NotFound.because("this VM's image has no desktop"));
        }
        let (socket, mut running) = (format!("{}/screen", user.runtime_folder), self.0.lock().await);
        if running.as_mut().is_some_and(is_alive) {
            return Ok(UnixStream::connect(socket).await?);
        }
        let words = [SERVER, DISPLAY, "-rfbunixpath", &socket].into_iter().chain(OPTIONS.split_whitespace());
        let server = running.insert(user.command(&Vec::from_iter(words), false).spawn()?);
        while is_alive(server) {
            if let Ok(stream) = UnixStream::connect(&socket).await {
                let mut session = user.command(&["sh", "-c", SESSION], false).spawn()?;
                tokio::spawn(async move { session.wait().await });
                return Ok(stream);
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        Err(FailureKind::Failed.because("the desktop ended as it started; is the VM's memory full?"))
    }
}

fn is_alive(server: &mut Child) -> bool {
    matches!(server.try_wait(), Ok(None))
}
