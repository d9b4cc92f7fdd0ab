//! The kernel's list of mounted vaults, and taking one off it.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use procfs_core::process::MountInfo;
use strongroom_client::Home;
use strongroom_common::{Context, FailureKind, Hash, RandomId, Reason, Result};
use strongroom_fuse::FILESYSTEM_TYPE;
use strongroom_local::files;

pub(crate) const MAX_TABLE_BYTES: usize = 64 << 20;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(crate) folder: PathBuf,
    /// From [`new_source`]. It is also the name of the control socket.
    pub(crate) source: String,
    /// The Unix user who mounted it.
    pub(crate) uid: u32,
}

impl Entry {
    /// Whether its process has died.
    pub(crate) fn is_stale(&self) -> bool {
        // `stat` would be answered from the kernel's cache.
        matches!(
            rustix::fs::statfs(&self.folder),
            Err(rustix::io::Errno::NOTCONN | rustix::io::Errno::CONNABORTED)
        )
    }
}

/// A name for one mount, which also tells whose home folder it came from.
pub(crate) fn new_source(home: &Home) -> String {
    format!("{}{}", source_prefix(home), RandomId::generate())
}

pub(crate) fn source_prefix(home: &Home) -> String {
    let path = home.path().canonicalize().unwrap_or_else(|_| home.path().to_owned());
    format!("strongroom-{:.8}-", Hash::of(path.as_os_str().as_bytes()).to_string())
}

pub(crate) fn of_home(home: &Home) -> Result<Vec<Entry>> {
    let (prefix, uid) = (source_prefix(home), rustix::process::getuid().as_raw());
    Ok(all()?.into_iter().filter(|entry| entry.source.starts_with(&prefix) && entry.uid == uid).collect())
}

/// The folder's real path, and the vault on it if there is one.
pub(crate) fn at(folder: &Path) -> Result<(PathBuf, Option<Entry>)> {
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

/// One line at a time, so that whatever another user has mounted cannot make the table unreadable.
fn parse(line: &[u8]) -> Option<Entry> {
    // The parser takes only text, so each byte stands as the character of the same number.
    let mount = MountInfo::from_line(&line.iter().copied().map(char::from).collect::<String>()).ok()?;
    if mount.fs_type != FILESYSTEM_TYPE {
        return None;
    }
    let uid = mount.super_options.get("user_id")?.as_ref()?.parse().ok()?;
    Some(Entry { folder: unescape(mount.mount_point.to_str()?), source: mount.mount_source?, uid })
}

/// The kernel writes a space, a tab, a newline and a backslash in octal, and the parser leaves them so.
fn unescape(field: &str) -> PathBuf {
    let plain =
        field.replace(r"\040", " ").replace(r"\011", "\t").replace(r"\012", "\n").replace(r"\134", r"\");
    OsString::from_vec(plain.chars().filter_map(|byte| u8::try_from(byte).ok()).collect()).into()
}

/// Unmounts `folder`. With `even_if_busy`, programs that are using it are cut off later.
pub(crate) fn detach(folder: &Path, even_if_busy: bool) -> Result<()> {
    let output = Command::new("fusermount3")
        .args(if even_if_busy { ["-uz", "--"] } else { ["-u", "--"] })
        .arg(folder)
        .env("LC_ALL", "C")
        .stdin(Stdio::null())
        .output()
        .context(|| "cannot run fusermount3, which is in the fuse3 package")?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(()),
        said if said.ends_with("busy") => Err(Reason::FolderBusy.because(format!(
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

    #[test]
    fn a_folder_keeps_its_bytes_whether_or_not_they_are_text() {
        let line =
            b"36 35 0:50 / /caf\xe9/\xe3\x80\x80\\134040\\012 rw - fuse.strongroom strongroom-1 rw,user_id=7";
        assert_eq!(parse(line).unwrap().folder.as_os_str().as_bytes(), b"/caf\xe9/\xe3\x80\x80\\040\n");
        assert_eq!(parse(b"36 35 0:50 /\xff /\xfe rw - ext4 \xfd rw"), None);
    }
}
