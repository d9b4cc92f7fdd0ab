//! The ways into a guest.

use serde::{Deserialize, Serialize};

/// What a stream leads to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Opening {
    /// A command. The stream carries [`Frame`](crate::Frame)s, and closing it in either direction hangs the command up.
    Exec {
        /// The program and its arguments. With none, it is the login shell.
        command: Vec<String>,
        /// The size of its terminal. With none, it has pipes.
        terminal: Option<TerminalSize>,
    },
    /// The user's desktop. The stream carries RFB, with the security type None.
    Screen,
    /// A TCP port on the user's loopback interface. The stream carries its bytes, and each direction closes apart.
    Port {
        /// Its number.
        port: u16,
    },
}

/// In characters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TerminalSize {
    /// The height.
    pub rows: u16,
    /// The width.
    pub columns: u16,
}
