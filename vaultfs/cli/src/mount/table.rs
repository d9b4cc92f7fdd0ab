//! The kernel's list of mounted vaults, and taking one off it.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use strongroom_client::Home;
use strongroom_common::{Context, FailureKind, Hash, RandomId, Result, files};
use strongroom_fuse::FILESYSTEM_TYPE;

const MAX_TABLE_BYTES: usize = 64 << 20;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Entry {
    pub(super) folder: PathBuf,
    /// From [`new_source`]. It is also the name of the control socket.
    pub(super) source: String,
    /// The Unix user who mounted it.
    pub(super) uid: u32,
}

impl Entry {
    /// Whether its process has died.
    pub(super) fn is_stale(&self) -> bool {
        // `stat` would be answered from the kernel's cache.
        matches!(
            rustix::fs::statfs(&self.folder),
            Err(rustix::io::Errno::NOTCONN | rustix::io::Errno::CONNABORTED)
        )
    }
}

/// A name for one mount, which also tells whose home folder it came from.
pub(super) fn new_source(home: &Home) -> String {
    format!("{}{}", source_prefix(home), RandomId::generate())
}

fn source_prefix(home: &Home) -> String {
    let path = home.path().canonicalize().unwrap_or_else(|_| home.path().to_owned());
    format!("strongroom-{:.8}-", Hash::of(path.as_os_str().as_bytes()).to_string())
}

pub(super) fn of_home(home: &Home) -> Result<Vec<Entry>> {
    let (prefix, uid) = (source_prefix(home), rustix::process::getuid().as_raw());
    Ok(all()?.into_iter().filter(|entry| entry.source.starts_with(&prefix) && entry.uid == uid).collect())
}

/// The folder's real path, and the vault on it if there is one.
pub(super) fn at(folder: &Path) -> Result<(PathBuf, Option<Entry>)> {
    // A dead mount may not resolve, though the folder above it does.
    let real = folder.canonicalize().or_else(|error| {
        match (std::path::absolute(folder)?.parent(), folder.file_name()) {
            (Some(above), Some(name)) => Ok(above.canonicalize()?.join(name)),
            _ => Err(error),
        }
    });
    let real = real.context(|| format!("cannot use {}", folder.display()))?;
    let entry = all()?.into_iter().rfind(|entry| entry.folder == real);
    Ok((real, entry))
}

fn all() -> Result<Vec<Entry>> {
    Ok(files::read("/proc/self/mountinfo".as_ref(), MAX_TABLE_BYTES)?
        .split(|&byte| byte == b'\n')
        .filter_map(parse)
        .collect())
}

fn parse(line: &[u8]) -> Option<Entry> {
    let mut fields = line.split(|&byte| byte == b' ');
    let folder = unescape(fields.nth(4)?);
    let mut rest = fields.skip_while(|field| *field != b"-").skip(1).map(str::from_utf8);
    let (kind, source, options) = (rest.next()?.ok()?, rest.next()?.ok()?, rest.next()?.ok()?);
    let uid = options.split(',').find_map(|option| option.strip_prefix("user_id="))?.parse().ok()?;
    (kind == FILESYSTEM_TYPE).then(|| Entry { folder, source: source.to_owned(), uid })
}

/// The kernel writes a space, a tab, a newline and a backslash as `\` and three octal digits.
fn unescape(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for (digits, rest) in parts.filter_map(|part| part.split_at_checked(3)) {
        bytes.extend(str::from_utf8(digits).ok().and_then(|digits| u8::from_str_radix(digits, 8).ok()));
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

/// Unmounts `folder`. With `even_if_busy`, programs that are using it are cut off later.
pub(super) fn detach(folder: &Path, even_if_busy: bool) -> Result<()> {
    let output = Command::new("fusermount3")
        .args(if even_if_busy { ["-uz", "--"] } else { ["-u", "--"] })
        .arg(folder)
        .env("LC_ALL", "C")
        .stdin(Stdio::null())
        .output()
        .context(|| "cannot run fusermount3, which is in the fuse3 package")?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(()),
        said if said.ends_with("busy") => Err(FailureKind::Conflict.because(format!(
            "{} is in use; leave it in every shell and close its files, or pass --force",
            folder.display()
        ))),
        said => Err(FailureKind::Failed.because(said)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_vaults_are_listed_and_their_folders_are_unescaped() {
        let line = br"36 35 0:50 / /my\040data\134x rw shared:1 master:2 - fuse.strongroom strongroom-1 rw,user_id=7,group_id=8";
        let expected = Entry { folder: r"/my data\x".into(), source: "strongroom-1".into(), uid: 7 };
        assert_eq!(parse(line), Some(expected));
        assert_eq!(parse(b"36 35 0:50 / /m rw - fuse.sshfs host rw,user_id=7"), None);
        assert_eq!(parse(b""), None);
    }
}
