//! Where a service listens.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use strongroom_common::{Failure, FailureKind, Result};
use strongroom_local::config;
use ureq::http::uri::Authority;

/// As text, it is a path if it has a slash, and otherwise `HOST:PORT`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Address {
    /// A Unix socket on this host.
    Socket(PathBuf),
    /// A host and a port, reached under TLS.
    Network(Authority),
}

impl Address {
    /// As it is meant in `file`: a relative path starts at that file's folder.
    pub fn written_in(self, file: &Path) -> Result<Self> {
        match self {
            Self::Socket(path) => config::resolve(file, &path).map(Self::Socket),
            network => Ok(network),
        }
    }

    /// As it is meant on a command line.
    pub fn absolute(self) -> Result<Self> {
        self.written_in(Path::new("./file"))
    }

    /// As a TOML string, for writing a config.
    pub fn quote(&self) -> Result<String> {
        match self {
            Self::Socket(path) => config::quote(path),
            Self::Network(place) => Ok(format!("\"{place}\"")),
        }
    }
}

impl FromStr for Address {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        if text.contains('/') && !text.contains("://") {
            return Ok(Self::Socket(text.into()));
        }
        let is_whole = |place: &Authority| {
            !text.contains('@') && !place.host().is_empty() && place.port_u16().is_some_and(|port| port > 0)
        };
        text.parse().ok().filter(is_whole).map(Self::Network).ok_or_else(|| {
            FailureKind::Invalid.because(
                "an address is HOST:PORT, such as vault.example.org:8740, or a socket's path, which has a slash",
            )
        })
    }
}

impl TryFrom<String> for Address {
    type Error = Failure;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl From<Address> for String {
    fn from(address: Address) -> Self {
        address.to_string()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Socket(path) => path.display().fmt(f),
            Self::Network(place) => place.fmt(f),
        }
    }
}

#[test]
fn what_is_neither_a_path_nor_a_host_with_its_port_is_refused() {
    for host in ["vault.example.org:8740", "192.0.2.1:1", "[2001:db8::1]:8740"] {
        assert!(matches!(host.parse(), Ok(Address::Network(place)) if place == host));
    }
    assert_eq!("./a:1".parse(), Ok(Address::Socket("./a:1".into())));
    for wrong in
        ["", "vault.example.org", "main.sock", "https://a:1", "a:0", "a:65536", ":1", "me@a:1", "a\"b:1"]
    {
        strongroom_test_assertions::assert_fails_with(wrong.parse::<Address>(), "an address is HOST:PORT");
    }
}
