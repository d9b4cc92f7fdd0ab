//! Deletes objects later, so that no lock waits for the bucket and an outage leaks nothing.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use strongroom_common::{FailureKind, RandomId, Result};
use strongroom_local::versioned::Format;
use strongroom_store::Disk;

use crate::disk::was_there;
use crate::ticket::{Ticket, ticket_of};
use crate::{BucketDisk, PackLocation};

/// The store's folder for the tickets of objects to delete.
pub(crate) const DISCARDED: &str = "discarded";
/// As many as S3 deletes in one request.
const BATCH: usize = 1000;

impl BucketDisk {
    /// Checks that the bucket answers, and deletes some discarded objects. Returns whether more are waiting.
    pub fn sweep(&self) -> Result<bool> {
        // Another bucket would say that it has deleted them.
        match self.area()? {
            Some(area) => self.confirm(area)?,
            None if self.place == PackLocation::Bucket => drop(self.area_for_uploads()?),
            None => return Ok(false),
        }
        let names = self.list(DISCARDED.as_ref())?;
        let (mut files, mut tickets, mut unread) = (Vec::new(), Vec::new(), None);
        for file in names.iter().take(BATCH).map(|name| Path::new(DISCARDED).join(name)) {
            let name = format!("the store's {}", ticket_of(&file).display());
            match self.ticket(&file).map_err(|error| strongroom_store::unreadable(&name, error)) {
                Ok(ticket) => tickets.push(ticket),
                // It leaves a stray object, which loses nothing.
                Err(failure) if failure.kind() == FailureKind::Integrity => {}
                // It is kept for another try, and does not hold up the rest.
                Err(failure) => {
                    unread = Some(failure);
                    continue;
                }
            }
            files.push(file);
        }
        // No crash may bring back a ticket whose object is gone.
        let folders = tickets
            .iter()
            .filter_map(|ticket| ticket.pack.parent())
            .chain(files.first().and_then(|file| file.parent()));
        for folder in BTreeSet::from_iter(folders) {
            was_there(self.local.flush_folder(folder))?;
        }
        tickets.retain(|ticket| self.is_out_of_use(ticket));
        self.objects.delete(tickets.iter().map(Ticket::key))?;
        files.iter().try_for_each(|file| was_there(self.local.remove(&ticket_of(file))).map(drop))?;
        unread.map_or(Ok(names.len() > BATCH), Err)
    }

    /// A rename that a crash cut in two can leave a ticket under both names.
    fn is_out_of_use(&self, ticket: &Ticket) -> bool {
        self.ticket(&ticket.pack)
            .map_or_else(|error| error.kind() == ErrorKind::NotFound, |kept| kept != *ticket)
    }

    /// Hands over the ticket of `file`. Returns whether it had one.
    pub(crate) fn retire(&self, file: &Path) -> io::Result<bool> {
        let ticket = ticket_of(file);
        Ok(was_there(self.local.length(&ticket).map(drop))?
            && was_there(self.local.rename(&ticket, &ticket_of(&self.discarded_name()?)))?)
    }

    pub(crate) fn retire_replaced(&self, ticket: &Ticket) -> io::Result<()> {
        self.local.write(&ticket_of(&self.discarded_name()?), 0, &ticket.to_json())
    }

    pub(crate) fn discarded_name(&self) -> io::Result<PathBuf> {
        self.local.create_folder(DISCARDED.as_ref())?;
        Ok(Path::new(DISCARDED).join(RandomId::generate().to_string()))
    }
}
