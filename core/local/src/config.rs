//! TOML files that people edit.

use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use crate::files;
use strongroom_common::{Context, FailureKind, Result, text};

const MAX_BYTES: usize = 64 << 10;

/// Reads a config of at most 64 KiB. `T` should deny unknown fields, so that a typo is named.
pub fn load<T: DeserializeOwned>(path: &Path) -> Result<T> {
    parse(&files::read(path, MAX_BYTES)?).context(|| format!("cannot use {}", path.display()))
}

/// The same for a file that has been read, or uploaded.
pub fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let text = text::decode(bytes)?.replace("\r\n", "\n").replace('\r', "\n");
    toml::from_str(&text).map_err(|error| {
        let place = error.span().filter(|span| span.end > 0).map_or_else(String::new, |span| {
            format!("line {}: ", text.bytes().take(span.start).filter(|&byte| byte == b'\n').count() + 1)
        });
        FailureKind::Invalid.because(format!("{place}{}", error.message()))
    })
}

/// Resolves a path found in the config at `config`: a relative one starts at the config's folder.
pub fn resolve(config: &Path, path: &Path) -> Result<PathBuf> {
    std::path::absolute(files::parent(config).join(path))
        .context(|| format!("cannot resolve {}", path.display()))
}

/// A path as a TOML string, for writing a config.
pub fn quote(path: &Path) -> Result<String> {
    let text = path.to_str().ok_or_else(|| {
        FailureKind::Invalid.because(format!("{} is not UTF-8, which a config needs", path.display()))
    })?;
    Ok(toml::Value::from(text).to_string())
}

/// A setting whose value needs no escaping, for writing a config. Without one, `example` is commented out.
pub fn optional_line(key: &str, value: Option<impl std::fmt::Display>, example: &str) -> String {
    value.map_or_else(|| format!("# {key} = \"{example}\""), |value| format!("{key} = \"{value}\""))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Example {
        socket: PathBuf,
    }

    fn load_bytes(bytes: &[u8]) -> Result<Example> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(file.path(), bytes).unwrap();
        load(file.path())
    }

    #[test]
    fn a_config_saved_on_windows_is_read() {
        let saved: Vec<u8> =
            "\u{feff}# é\r\nsocket = 'a'\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(load_bytes(&saved).unwrap().socket, Path::new("a"));
    }

    #[test]
    fn an_unknown_key_is_named_with_its_line() {
        let message = load_bytes(b"socket = 'a'\n\nsoket = 'b'\n").unwrap_err().to_string();
        assert!(message.contains("line 3: unknown field `soket`"), "{message}");
    }

    #[test]
    fn a_quoted_path_reads_back() {
        let path = Path::new("a \"b\" \\ 'c'\nd");
        assert_eq!(load_bytes(format!("socket = {}", quote(path).unwrap()).as_bytes()).unwrap().socket, path);
    }

    #[test]
    fn relative_paths_start_beside_the_config() {
        let config = Path::new("/etc/s/c.toml");
        assert_eq!(resolve(config, Path::new("store")).unwrap(), Path::new("/etc/s/store"));
        assert_eq!(resolve(config, Path::new("/srv")).unwrap(), Path::new("/srv"));
    }
}
