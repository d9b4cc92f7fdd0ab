//! The folder of the bucket that one store uses.
//!
//! It holds a marker. Without that, a mistyped bucket would look like the loss of every pack.

use std::path::Path;

use serde::{Deserialize, Serialize};
use strongroom_common::{Failure, FailureKind, RandomId, Result};
use strongroom_local::files::{self, Readers};
use strongroom_local::versioned::Format;

use crate::BucketDisk;

const FILE: &str = "bucket.json";

#[derive(Serialize, Deserialize)]
struct Area {
    area: RandomId,
}

impl Format for Area {
    const NAME: &'static str = "strongroom-bucket";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Owner;
}

/// Whether the store in `folder` may have packs in a bucket.
pub fn is_in_use(folder: &Path) -> bool {
    folder.join(FILE).exists()
}

/// Whether `name`, at a store's top, belongs with its tickets.
pub fn is_bookkeeping(name: &str) -> bool {
    [FILE, crate::sweep::DISCARDED].contains(&name)
}

pub(crate) fn marker(area: RandomId) -> String {
    format!("{area}/{FILE}")
}

impl BucketDisk {
    pub(crate) fn area(&self) -> Result<Option<RandomId>> {
        Ok(files::optional(Area::load(&self.root.join(FILE)))?.map(|found| found.area))
    }

    /// Where uploads go, which is made the first time.
    pub(crate) fn area_for_uploads(&self) -> Result<RandomId> {
        if let Some(&area) = self.confirmed.get() {
            return Ok(area);
        }
        let area = match self.area()? {
            Some(area) => self.confirm(area).map(|()| area)?,
            None => self.create_area()?,
        };
        Ok(*self.confirmed.get_or_init(|| area))
    }

    fn create_area(&self) -> Result<RandomId> {
        let new = Area { area: RandomId::generate() };
        self.objects.put(&marker(new.area), &new.to_json()).map_err(no_bucket)?;
        match new.create(&self.root.join(FILE)) {
            // Another thread came first.
            Err(failure) if failure.kind() == FailureKind::Conflict => {
                self.objects.delete([marker(new.area)])?;
                self.area()?.ok_or(failure)
            }
            created => created.map(|()| new.area),
        }
    }

    pub(crate) fn confirm(&self, area: RandomId) -> Result<()> {
        files::optional(self.objects.size(&marker(area)))?.map(drop).ok_or_else(|| {
            FailureKind::Unavailable
                .because("the bucket and prefix in the service's config are not those that hold its packs")
        })
    }

    /// For when nothing of this store's is left there.
    pub(crate) fn leave_area(&self) -> Result<()> {
        let area = self.area()?;
        files::remove(&self.root.join(FILE))?;
        self.objects.delete(area.map(marker))
    }
}

/// An upload finds nothing only if there is no such bucket.
pub(crate) fn no_bucket(failure: Failure) -> Failure {
    match failure.kind() {
        FailureKind::NotFound => {
            FailureKind::Unavailable.because("the bucket in the service's config does not exist")
        }
        _ => failure,
    }
}
