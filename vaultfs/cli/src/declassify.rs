//! `strongroom declassify`: a copy out of a tagged vault, signed and recorded before a byte leaves.

use std::ffi::OsStr;
use std::fs::{DirBuilder, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Component, Path, PathBuf};

use strongroom_audit_protocol::{Action, Event};
use strongroom_client::{Credentials, Home};
use strongroom_common::process::{note, say};
use strongroom_common::{Context, FailureKind, Hash, Remark, Result, VaultRef, text};
use strongroom_engine::{Ino, Kind, Vault};
use strongroom_fuse::Recorder;
use strongroom_policy::Change;

use crate::opened::{Opened, Purpose, User};

const ATTEMPT: Action = Action::named("client.declassify");
const FILE: Action = Action::named("file.declassify");
const MAX_ENTRIES: usize = 100_000;
const READ_BYTES: u32 = 1 << 20;

#[derive(clap::Args)]
pub(crate) struct Declassify {
    /// A vault that you can open, tagged with a project that you manage
    vault: VaultRef,
    /// A file or a folder, from the top of the vault
    path: PathBuf,
    /// Where to put the copy, which must not exist; it is not encrypted unless that is in another vault
    #[arg(value_name = "DEST")]
    destination: PathBuf,
    /// Why it may leave the project; the main service sees this and the audit log keeps it
    #[arg(long)]
    reason: Remark,
}

struct Entry {
    ino: Ino,
    /// From the top of the vault.
    path: PathBuf,
    /// None for a folder.
    hash: Option<Hash>,
}

impl Declassify {
    pub(crate) fn run(self, home: &Home, credentials: &Credentials) -> Result<()> {
        if self.destination.symlink_metadata().is_ok() {
            return Err(
                FailureKind::Conflict.because(format!("{} exists already", self.destination.display()))
            );
        }
        // Checked first, since the copy is on record before it is made.
        let whole = std::path::absolute(&self.destination)?;
        if let Some(parent) = whole.parent().filter(|parent| !parent.is_dir()) {
            return Err(FailureKind::NotFound.because(format!("there is no folder {}", parent.display())));
        }
        let user = User::log_in(home, credentials)?;
        // A reader sees one fixed state, so what is copied is what was hashed.
        let opened = Opened::open(&user, &self.vault, Purpose::Read, false, &Event::now(ATTEMPT))?;
        let outcome = self.copy_out(&opened);
        let count =
            opened.close_after(Event::now(ATTEMPT).at_path(self.path.as_os_str().as_bytes()), outcome)?;
        say(format_args!(
            "Declassified to {}. Files copied and recorded: {count}.",
            self.destination.display()
        ))
    }

    fn copy_out(&self, opened: &Opened) -> Result<u64> {
        let entries = gather(&opened.vault, &self.path)?;
        let files = || entries.iter().filter_map(|entry| Some((entry, entry.hash?)));
        let mut manifest = blake3::Hasher::new();
        files().try_for_each(|(entry, hash)| writeln!(manifest, "{} {hash}", entry.ino.0))?;
        let (vault, count) =
            (self.vault.for_user(&opened.client().profile().account), files().count() as u64);
        let change = Change::Declassify {
            vault,
            files: count,
            manifest: manifest.finalize().into(),
            reason: self.reason.clone(),
        };
        let action = opened.client().change(change)?;

        for (entry, hash) in files() {
            opened.reporter.admit()?;
            let event = Event { file: Some(entry.ino.0), ..Event::now(FILE) }
                .at_path(entry.path.as_os_str().as_bytes());
            opened.reporter.record(event.with("hash", hash).with("admin-action", action));
        }
        opened.reporter.deliver().context(|| "nothing is copied until the audit service has the records")?;
        let written = entries.iter().try_for_each(|entry| {
            let within = entry.path.strip_prefix(&entries[0].path).unwrap_or(Path::new(""));
            write(&opened.vault, entry, &self.destination.iter().chain(within).collect::<PathBuf>())
        });
        written
            .context(|| format!("the copy in {} is not complete", self.destination.display()))
            .map(|()| count)
    }
}

/// What is at `path` and under it, each folder before what it holds.
fn gather(vault: &Vault, path: &Path) -> Result<Vec<Entry>> {
    let (mut top, mut kind) = ((Ino::ROOT, PathBuf::from("/")), Kind::Directory);
    for component in
        path.components().filter(|component| !matches!(component, Component::RootDir | Component::CurDir))
    {
        let name = component.as_os_str();
        let found = vault
            .lookup(top.0, name.as_bytes())
            .context(|| format!("cannot find {} in the vault", path.display()))?;
        (top, kind) = ((found.ino, top.1.join(name)), found.kind);
    }
    let (mut entries, mut pending) = (Vec::new(), vec![(top, kind)]);
    while let Some(((ino, path), kind)) = pending.pop() {
        let hash = match kind {
            Kind::Directory => None,
            Kind::File => {
                let mut hasher = blake3::Hasher::new();
                read(vault, ino, &mut hasher).context(|| format!("cannot read {}", path.display()))?;
                Some(hasher.finalize().into())
            }
            _ => {
                note(format_args!(
                    "Left out {}: it is neither a file nor a folder.",
                    text::from_name_bytes(path.as_os_str().as_bytes())
                ));
                continue;
            }
        };
        let mut cookie = 0;
        while let Some(page) = hash.is_none().then(|| vault.read_directory(ino, cookie, 1000)).transpose()?
            && let Some(last) = page.last()
        {
            cookie = last.cookie;
            for child in &page {
                pending.push(((child.ino, path.join(plain_name(&child.name)?)), child.kind));
            }
            if entries.len() + pending.len() > MAX_ENTRIES {
                return Err(FailureKind::Invalid
                    .because(format!("the limit is {MAX_ENTRIES} files and folders at once")));
            }
        }
        entries.push(Entry { ino, path, hash });
    }
    if entries.is_empty() {
        Err(FailureKind::Invalid.because("there is nothing to copy"))
    } else {
        Ok(entries)
    }
}

/// Whoever wrote the vault must not be able to choose a place outside the copy.
fn plain_name(name: &[u8]) -> Result<&OsStr> {
    let name = OsStr::from_bytes(name);
    Path::new(name)
        .file_name()
        .filter(|last| *last == name)
        .ok_or_else(|| FailureKind::Integrity.because("a name in the vault is malformed"))
}

fn read(vault: &Vault, ino: Ino, to: &mut impl Write) -> Result<()> {
    let size = vault.attributes(ino)?.size;
    (0..size)
        .step_by(READ_BYTES as usize)
        .try_for_each(|offset| Ok(to.write_all(&vault.read(ino, offset, READ_BYTES)?)?))
}

fn write(vault: &Vault, entry: &Entry, to: &Path) -> Result<()> {
    if entry.hash.is_none() {
        return Ok(DirBuilder::new().mode(0o700).create(to)?);
    }
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(to)?;
    read(vault, entry.ino, &mut file)?;
    Ok(file.sync_all()?)
}
