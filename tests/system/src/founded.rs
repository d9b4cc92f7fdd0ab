//! One trial site that is founded once in each test process, and copied for every test.

use std::fs::{self, Permissions};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use crate::{Run, Trial};

/// Room that a daemon holds on the disk, and takes again when it starts.
const BALLAST: &str = "ballast";

/// Kept in memory, so that nothing is left to clear up. Each folder comes before what is in it.
static FOUNDED: LazyLock<Vec<Entry>> = LazyLock::new(|| {
    let trial = Trial::named("trial");
    trial.control("found").outcome().succeeds();
    let mut entries = Vec::new();
    read_into(&mut entries, trial.root(), Path::new("")).expect("a trial's folder can be read");
    entries
});

struct Entry {
    path: PathBuf,
    permissions: Permissions,
    /// `None` for a folder.
    contents: Option<Vec<u8>>,
}

fn read_into(entries: &mut Vec<Entry>, root: &Path, relative: &Path) -> std::io::Result<()> {
    let (real, path) = (root.join(relative), relative.to_owned());
    let found = real.metadata()?;
    if found.is_dir() {
        entries.push(Entry { path, permissions: found.permissions(), contents: None });
        for inside in real.read_dir()? {
            read_into(entries, root, &relative.join(inside?.file_name()))?;
        }
    } else if found.is_file() && !relative.ends_with(BALLAST) {
        entries.push(Entry { path, permissions: found.permissions(), contents: Some(fs::read(real)?) });
    }
    Ok(())
}

impl Trial {
    /// A trial that is founded and not up. All of these have the same keys, so a foreign site must be [`Trial::named`].
    pub fn founded() -> Self {
        let trial = Self::named("trial");
        for Entry { path, permissions, contents } in &*FOUNDED {
            let path = trial.root().join(path);
            let made =
                contents.as_ref().map_or_else(|| fs::create_dir(&path), |bytes| fs::write(&path, bytes));
            made.and_then(|()| fs::set_permissions(&path, permissions.clone()))
                .expect("the folder is writable");
        }
        trial
    }
}
