//! Compares the store's tickets with the bucket's listing.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use strongroom_common::{Context, Result};

use crate::BucketDisk;
use crate::area::{is_in_use, marker};
use crate::ticket::without_ticket;

/// Where a store's packs are.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Survey {
    /// Packs that are files.
    pub in_folder: u64,
    /// Packs that the bucket lists, at the right size.
    pub in_bucket: u64,
    /// The other packs, each with what is wrong.
    pub damaged: Vec<(PathBuf, String)>,
    /// Objects in the store's part of the bucket that no ticket names.
    pub strays: u64,
}

/// Paths from the store's root, those of tickets without that ending.
#[derive(Default)]
pub(crate) struct StoredPacks {
    pub(crate) packs: Vec<PathBuf>,
    pub(crate) tickets: Vec<PathBuf>,
}

pub(crate) fn is_pack(file: &Path) -> bool {
    file.extension().is_some_and(|found| found == "age")
}

impl BucketDisk {
    /// It changes nothing, so the service may be running.
    pub fn survey(&self) -> Result<Survey> {
        let StoredPacks { packs, tickets } = self.stored_packs()?;
        let tickets: Vec<_> = tickets.into_iter().map(|file| (self.ticket(&file), file)).collect();
        let areas =
            tickets.iter().filter_map(|(ticket, _)| Some(ticket.as_ref().ok()?.area)).chain(self.area()?);
        let mut objects = HashMap::new();
        for area in BTreeSet::from_iter(areas) {
            self.confirm(area)?;
            objects.extend(self.objects.list(&area.to_string())?);
            objects.remove(&marker(area));
        }
        let mut survey = Survey { in_folder: packs.len() as u64, ..Survey::default() };
        for (ticket, file) in tickets {
            let size = ticket.as_ref().ok().and_then(|ticket| objects.remove(&ticket.key()));
            match (ticket, size) {
                // On its way in or out.
                _ if !is_pack(&file) => {}
                (Ok(ticket), Some(size)) if size == ticket.bytes => survey.in_bucket += 1,
                (Ok(ticket), _) if self.ticket(&file).ok().as_ref() != Some(&ticket) => {}
                (Err(error), _) if error.kind() == std::io::ErrorKind::NotFound => {}
                (Ok(ticket), Some(size)) => {
                    survey.damaged.push((file, format!("it has {size} bytes instead of {}", ticket.bytes)))
                }
                (Ok(_), None) => survey.damaged.push((file, "it is missing from the bucket".to_owned())),
                (Err(error), _) => survey.damaged.push((file, error.to_string())),
            }
        }
        Ok(Survey { strays: objects.len() as u64, ..survey })
    }

    pub(crate) fn stored_packs(&self) -> Result<StoredPacks> {
        let (mut found, mut folders) = (StoredPacks::default(), vec![PathBuf::new()]);
        while let Some(folder) = folders.pop() {
            let real = self.root.join(&folder);
            for entry in real.read_dir().context(|| format!("cannot list {}", real.display()))? {
                let (entry, is_top) = (entry?, folder.as_os_str().is_empty());
                let path = folder.join(entry.file_name());
                match without_ticket(&path) {
                    _ if is_top && entry.file_name() == "lost+found" => {}
                    // A restore has put it aside, with a part of the bucket of its own.
                    _ if is_top && is_in_use(&entry.path()) => {}
                    _ if entry.path().is_dir() => folders.push(path),
                    file if file != path => found.tickets.push(file),
                    _ if is_pack(&path) => found.packs.push(path),
                    _ => {}
                }
            }
        }
        Ok(found)
    }
}
