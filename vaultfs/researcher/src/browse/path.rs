//! A place in a vault.

use std::fmt::{self, Display, Write};
use std::str::FromStr;

use strongroom_common::{Failure, FailureKind, Result};

const MAX_NAME_BYTES: usize = 255;
const MAX_DEPTH: usize = 2048;

/// The names that lead from the top of a vault to a file or a folder. The default is the top itself.
///
/// As text it is exact, and has no control character for a form to alter: `\` becomes `\\`, and any other such byte `\xNN`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct VaultPath(Vec<Vec<u8>>);

impl VaultPath {
    /// What is called `name` in this folder.
    pub fn join(&self, name: &[u8]) -> Result<Self> {
        if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
            return Err(
                FailureKind::Invalid.because("a name cannot be empty, be only dots, or have a slash in it")
            );
        }
        if name.len() > MAX_NAME_BYTES || self.0.len() >= MAX_DEPTH {
            return Err(FailureKind::Invalid.because(format!(
                "a name has at most {MAX_NAME_BYTES} bytes, and a path at most {MAX_DEPTH} names"
            )));
        }
        Ok(Self([&self.0[..], &[name.to_vec()]].concat()))
    }

    /// What a plain `relative` path, with slashes, leads to from this folder.
    pub fn join_all(&self, relative: &[u8]) -> Result<Self> {
        let mut names = relative.split(|&byte| byte == b'/').filter(|name| !name.is_empty());
        names.try_fold(self.clone(), |above, name| above.join(name))
    }

    /// Its names, from the top down.
    pub fn names(&self) -> &[Vec<u8>] {
        &self.0
    }

    /// Its last name, which is empty for the top.
    pub fn name(&self) -> &[u8] {
        self.0.last().map_or(&[], Vec::as_slice)
    }

    /// The folder that it is in. The top is in itself.
    #[must_use]
    pub fn parent(&self) -> Self {
        Self(self.0[..self.0.len().saturating_sub(1)].to_vec())
    }

    /// Whether it is the top of the vault.
    pub fn is_top(&self) -> bool {
        self.0.is_empty()
    }

    /// Its names with slashes between them.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.0.join(&b'/')
    }
}

impl Display for VaultPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_char('/')?;
        for chunk in self.to_bytes().utf8_chunks() {
            for letter in chunk.valid().chars() {
                match letter {
                    '\\' => f.write_str(r"\\"),
                    _ if letter.is_ascii_control() => write!(f, r"\x{:02x}", u32::from(letter)),
                    _ => f.write_char(letter),
                }?;
            }
            chunk.invalid().iter().try_for_each(|byte| write!(f, r"\x{byte:02x}"))?;
        }
        Ok(())
    }
}

impl FromStr for VaultPath {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self> {
        let (mut bytes, mut rest) = (Vec::new(), text);
        while let Some((plain, escaped)) = rest.split_once('\\') {
            let hex =
                || Some((u8::from_str_radix(escaped.strip_prefix('x')?.get(..2)?, 16).ok()?, &escaped[3..]));
            let byte;
            (byte, rest) = (escaped.strip_prefix('\\').map(|rest| (b'\\', rest)).or_else(hex))
                .ok_or_else(|| FailureKind::Invalid.because("that is not a path in a vault"))?;
            bytes.extend(plain.bytes().chain([byte]));
        }
        Self::default().join_all(&[&bytes, rest.as_bytes()].concat())
    }
}

#[test]
fn every_name_survives_being_text_and_none_climbs_out() {
    for name in [
        &b"plain.txt"[..],
        b" spaces ",
        b"line\r\nbreak",
        br"back\slash\x41",
        b"\xff\xfe",
        "caf\u{e9}".as_bytes(),
    ] {
        let path = VaultPath::default().join(name).and_then(|path| path.join(name)).unwrap();
        assert!(!path.to_string().contains(char::is_control));
        assert_eq!(path.to_string().parse(), Ok(path));
    }
    for (text, cause) in [
        ("/a/../b", "only dots"),
        (r"/\x2e\x2e", "only dots"),
        (r"/a\x00", "cannot be"),
        (r"/a\x4", "not a path"),
    ] {
        assert!(text.parse::<VaultPath>().unwrap_err().to_string().contains(cause), "{text}");
    }
}
