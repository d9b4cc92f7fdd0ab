//! Unix sockets at paths of any length.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::time::Duration;

use rustix::fs::{Mode, OFlags};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType, sockopt};

use crate::files;

/// The kernel's `sun_path`, less its terminator.
const MAX_ADDRESS_BYTES: usize = 107;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Connects to the socket at `path`.
pub fn connect(path: &Path) -> io::Result<UnixStream> {
    let socket = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    // Connecting waits for as long as a frozen listener's queue is full, unless this is set.
    sockopt::set_socket_timeout(&socket, sockopt::Timeout::Send, Some(CONNECT_TIMEOUT))?;
    with_short_address(path, |address| Ok(net::connect(&socket, &SocketAddrUnix::new(address)?)?))?;
    Ok(socket.into())
}

/// Creates a listening socket at `path`.
pub fn bind(path: &Path) -> io::Result<UnixListener> {
    with_short_address(path, |address| UnixListener::bind(address))
}

fn with_short_address<T>(path: &Path, open: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    match path.file_name() {
        Some(name) if path.as_os_str().len() > MAX_ADDRESS_BYTES => {
            let folder =
                rustix::fs::open(files::parent(path), OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
            open(&Path::new("/proc/self/fd").join(folder.as_raw_fd().to_string()).join(name))
        }
        _ => open(path),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_socket_works_in_a_deep_folder() {
        let root = tempfile::tempdir().unwrap();
        let folder = root.path().join("d".repeat(200));
        std::fs::create_dir(&folder).unwrap();
        let listener = bind(&folder.join("s.sock")).unwrap();
        connect(&folder.join("s.sock")).unwrap();
        assert!(listener.accept().is_ok());
    }
}
