//! A disk in memory that can say, at any moment, what a power cut would leave of it.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use strongroom_storage::Space;
use strongroom_store::Disk;

const SECTOR: usize = 512;
const EIO: i32 = 5;

/// A small seeded generator.
pub(crate) struct Dice(pub(crate) u64);

impl Dice {
    pub(crate) fn below(&mut self, limit: usize) -> usize {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        usize::try_from(self.0 >> 33).unwrap() % limit
    }
}

/// What a name stands for: a folder, or an index into [`Contents::files`].
type Target = Option<usize>;

#[derive(Clone, Default)]
pub(crate) struct Contents {
    files: Vec<Arc<Vec<u8>>>,
    names: BTreeMap<PathBuf, Target>,
    /// For each name changed since its folder was flushed, everything that it has stood for since.
    unflushed: BTreeMap<PathBuf, Vec<Option<Target>>>,
    /// A file being written, and what it held before.
    in_flight: Option<(usize, Arc<Vec<u8>>)>,
}

impl Contents {
    /// One possible outcome of a power cut. Unflushed names are kept, lost or reordered each by
    /// itself, and a write in flight keeps any of its sectors and any length.
    pub(crate) fn after_power_cut(&self, dice: &mut Dice) -> Self {
        let mut left = Self { files: self.files.clone(), names: self.names.clone(), ..Self::default() };
        for (name, earlier) in &self.unflushed {
            match earlier.get(dice.below(earlier.len() + 1)) {
                Some(Some(target)) => drop(left.names.insert(name.clone(), *target)),
                Some(None) => drop(left.names.remove(name)),
                None => {}
            }
        }
        let folders: BTreeSet<_> =
            left.names.iter().filter(|(_, target)| target.is_none()).map(|(name, _)| name.clone()).collect();
        left.names.retain(|name, _| {
            name.ancestors().skip(1).all(|above| above == Path::new("") || folders.contains(above))
        });
        if let Some((file, old)) = &self.in_flight {
            let mut bytes = self.files[*file].to_vec();
            // Half the time nearly all of it lands, which is the hard case for a checksum.
            let odds = [2, 1 + bytes.len().abs_diff(old.len()) / SECTOR][dice.below(2)];
            for (index, sector) in bytes.chunks_mut(SECTOR).enumerate().filter(|_| dice.below(odds) == 0) {
                (index * SECTOR..)
                    .zip(sector)
                    .for_each(|(at, byte)| *byte = old.get(at).copied().unwrap_or(0));
            }
            if dice.below(2) == 0 {
                let length = old.len().min(bytes.len()) + dice.below(bytes.len().abs_diff(old.len()) + 1);
                bytes.extend(old.get(bytes.len()..).unwrap_or_default());
                bytes.truncate(length);
            }
            left.files[*file] = bytes.into();
        }
        left
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.names.values().flatten().map(|&file| self.files[file].len() as u64).sum()
    }

    fn file(&self, name: &Path) -> io::Result<usize> {
        self.names.get(name).copied().flatten().ok_or(ErrorKind::NotFound.into())
    }

    fn set_name(&mut self, name: &Path, target: Option<Target>) -> io::Result<()> {
        if name.parent().is_some_and(|above| above != Path::new("") && !self.names.contains_key(above)) {
            return Err(ErrorKind::NotFound.into());
        }
        let before = match target {
            Some(target) => self.names.insert(name.to_owned(), target),
            None => self.names.remove(name),
        };
        self.unflushed.entry(name.to_owned()).or_default().push(before);
        Ok(())
    }
}

type Watcher = Box<dyn Fn(&Contents) + Send + Sync>;

pub(crate) struct FragileDisk {
    contents: Mutex<Contents>,
    capacity: u64,
    /// Files, as indexes that follow a rename, and a byte of each that cannot be read.
    bad_sectors: Mutex<Vec<(usize, usize)>>,
    /// Shown every state in which the power could fail.
    watcher: Watcher,
}

impl FragileDisk {
    pub(crate) fn new(contents: Contents, capacity: u64, watcher: Watcher) -> Arc<Self> {
        Arc::new(Self { contents: Mutex::new(contents), capacity, bad_sectors: Mutex::default(), watcher })
    }

    /// From now on, reading the byte at `offset` fails in the last file whose path has `part` in it.
    pub(crate) fn spoil_sector(&self, part: &str, offset: usize) {
        let contents = self.contents.lock().unwrap();
        let mut named = contents.names.iter().filter(|(name, _)| name.to_str().unwrap().contains(part));
        let file = named.rfind(|(_, target)| target.is_some()).unwrap().1.unwrap();
        assert!(offset < contents.files[file].len(), "{part} is too short");
        self.bad_sectors.lock().unwrap().push((file, offset));
    }

    /// Another disk, with what a power cut leaves of this one.
    pub(crate) fn after_power_cut(&self, dice: &mut Dice) -> Arc<Self> {
        Self::new(self.contents.lock().unwrap().after_power_cut(dice), self.capacity, Box::new(|_| ()))
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.contents.lock().unwrap().bytes()
    }

    fn change(&self, change: impl FnOnce(&mut Contents) -> io::Result<()>) -> io::Result<()> {
        let mut contents = self.contents.lock().unwrap();
        change(&mut contents)?;
        (self.watcher)(&contents);
        if contents.in_flight.take().is_some() {
            (self.watcher)(&contents);
        }
        Ok(())
    }

    fn edit(contents: &mut Contents, name: &Path, edit: impl FnOnce(&mut Vec<u8>)) -> io::Result<()> {
        let file = contents.file(name)?;
        contents.in_flight = Some((file, contents.files[file].clone()));
        edit(Arc::make_mut(&mut contents.files[file]));
        Ok(())
    }
}

impl Disk for FragileDisk {
    fn read(&self, file: &Path, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let contents = self.contents.lock().unwrap();
        let (file, start) = (contents.file(file)?, usize::try_from(offset).unwrap());
        let rest = contents.files[file].get(start..).unwrap_or_default();
        let wanted = start..start + length.min(rest.len());
        if self.bad_sectors.lock().unwrap().iter().any(|(spoilt, at)| *spoilt == file && wanted.contains(at))
        {
            return Err(io::Error::from_raw_os_error(EIO));
        }
        Ok(rest[..wanted.len()].to_vec())
    }

    fn length(&self, file: &Path) -> io::Result<u64> {
        let contents = self.contents.lock().unwrap();
        Ok(contents.files[contents.file(file)?].len() as u64)
    }

    fn write(&self, file: &Path, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.change(|contents| {
            if contents.bytes() + bytes.len() as u64 > self.capacity {
                return Err(ErrorKind::StorageFull.into());
            }
            if offset == 0 && contents.file(file).is_err() {
                contents.files.push(Arc::default());
                contents.set_name(file, Some(Some(contents.files.len() - 1)))?;
            }
            let start = usize::try_from(offset).unwrap();
            Self::edit(contents, file, |old| {
                old.resize(old.len().max(start + bytes.len()), 0);
                old[start..start + bytes.len()].copy_from_slice(bytes);
            })
        })
    }

    fn truncate(&self, file: &Path, length: u64) -> io::Result<()> {
        self.change(|contents| {
            Self::edit(contents, file, |old| old.resize(usize::try_from(length).unwrap(), 0))
        })
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.change(|contents| {
            contents
                .set_name(to, Some(Some(contents.file(from)?)))
                .and_then(|()| contents.set_name(from, None))
        })
    }

    fn remove(&self, file: &Path) -> io::Result<()> {
        self.change(|contents| contents.file(file).and_then(|_| contents.set_name(file, None)))
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        let contents = self.contents.lock().unwrap();
        let inside = contents.names.keys().filter(|name| name.parent() == Some(folder));
        Ok(inside.map(|name| name.file_name().unwrap().to_str().unwrap().to_owned()).collect())
    }

    fn create_folder(&self, folder: &Path) -> io::Result<()> {
        self.change(|contents| {
            if contents.names.contains_key(folder) { Ok(()) } else { contents.set_name(folder, Some(None)) }
        })
    }

    fn flush_folder(&self, folder: &Path) -> io::Result<()> {
        self.change(|contents| {
            contents.unflushed.retain(|name, _| name.parent() != Some(folder));
            Ok(())
        })
    }

    fn space(&self) -> io::Result<Space> {
        let room = self.capacity.saturating_sub(self.bytes());
        let spare = room.min(self.capacity / 8);
        Ok(Space { total: self.capacity, free: room - spare, spare, quota: None })
    }
}
