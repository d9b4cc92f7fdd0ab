//! Follows a name through renames, backwards and forwards.
//!
//! It follows paths and not files' numbers, since an editor saves by putting a new file in the old one's
//! place. No rename ever narrows the answer, because any client can report one.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use rusqlite::Connection;
use strongroom_audit_protocol::Columns;
use strongroom_common::{Result, VaultId};
use strongroom_keys::Site;

use super::pattern::{Name, Pattern, any_path, names_of};
use super::{Direction, Selection};
use crate::index::keywords::{self, Field};
use crate::index::postings::{self, Key};

const MAX_TRAILS: usize = 2000;
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Side {
    Before,
    After,
}

/// A path that the file had, before or after some rename.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Trail {
    vault: Option<Vec<u8>>,
    pattern: Pattern,
    /// Without one, it is what was asked for, and holds at all times.
    side: Option<Side>,
}

/// A rename's number and time. A record counts by either, since a clock can step back and a batch can come late.
type Moment = [i64; 2];

impl Trail {
    fn holds_for(&self, limit: Moment, record: &Columns) -> bool {
        let mut measures = [record.seq, record.time].into_iter().zip(limit);
        let is_in_time = match self.side {
            None => true,
            Some(Side::Before) => measures.any(|(own, limit)| own <= limit),
            Some(Side::After) => measures.any(|(own, limit)| own >= limit),
        };
        is_in_time
            && self.vault.as_ref().is_none_or(|vault| record.vault.is_some_and(|own| own[..] == vault[..]))
    }
}

/// All the paths under which the files of some name have been known.
pub(crate) struct Trails {
    all: BTreeMap<Trail, Moment>,
    /// A file's number, for its records that have no path.
    file: Option<i64>,
    /// Whether every rename was followed.
    pub(crate) is_complete: bool,
    /// A missing or altered record, which may have led to other paths.
    pub(super) damaged: Option<u64>,
}

impl Trails {
    pub(super) fn of_name(
        db: &Connection,
        typed: &str,
        vault: Option<VaultId>,
        vault_name: Option<&str>,
        site: Option<&Site>,
    ) -> Result<Self> {
        Self::follow(db, &BTreeSet::from([Pattern::typed(typed)]), (vault, vault_name), None, site)
    }

    /// Those of every name that one file has had, since some editors move a file aside before they save.
    pub(super) fn of_file(db: &Connection, vault: VaultId, file: u64, site: Option<&Site>) -> Result<Self> {
        let own = Selection::default()
            .with_any([(Field::Vault, vault.as_bytes())])
            .with_any([(Field::File, file.to_be_bytes())])
            .with_any([(Field::Outcome, "ok")])
            .checking_hashes(site);
        let (mut patterns, began) = (BTreeSet::new(), Instant::now());
        let broke_off = own.each(db, Direction::NewestFirst, |record, _| {
            let paths = keywords::paths(record).map(|path| names_of(&path)).filter(|names| !names.is_empty());
            patterns.extend(paths.map(|names| Pattern { names, is_anchored: true }));
            Ok(until_too_much(patterns.len(), began))
        })?;
        let trails = Self::follow(db, &patterns, (Some(vault), None), Some(file.cast_signed()), site)?;
        Ok(Self {
            is_complete: trails.is_complete && broke_off.is_none(),
            damaged: own.damaged().or(trails.damaged),
            ..trails
        })
    }

    fn follow(
        db: &Connection,
        asked: &BTreeSet<Pattern>,
        (vault, vault_name): (Option<VaultId>, Option<&str>),
        file: Option<i64>,
        site: Option<&Site>,
    ) -> Result<Self> {
        let trail = |pattern: &Pattern| Trail {
            vault: vault.map(|vault| vault.as_bytes().to_vec()),
            pattern: pattern.clone(),
            side: None,
        };
        let mut trails = Self {
            all: asked.iter().map(|pattern| (trail(pattern), [0; 2])).collect(),
            file,
            is_complete: true,
            damaged: None,
        };
        let (mut newest, began) = (trails.all.clone(), Instant::now());
        while !newest.is_empty() {
            let keys =
                newest.keys().flat_map(|trail| [trail.pattern.keys(), trail.pattern.keys_above()].concat());
            let renames = Selection::actions(&["file.rename", "file.link"])
                .with_any([(Field::Outcome, "ok")])
                .with_paths_of(keys.collect())
                .checking_hashes(site);
            let renames = vault_name
                .into_iter()
                .fold(renames, |renames, name| renames.with_any([(Field::Object, name)]));
            let mut found = BTreeMap::new();
            let broke_off = renames.each(db, Direction::NewestFirst, |rename, _| {
                for trail in leads(&newest, rename) {
                    // What was asked for covers it at all times.
                    let is_covered = asked.iter().any(|pattern| pattern.matches(&trail.pattern.names));
                    if !is_covered && trails.widen(&trail, [rename.seq, rename.time]) {
                        found.insert(trail.clone(), trails.all[&trail]);
                    }
                }
                Ok(until_too_much(trails.all.len(), began))
            })?;
            trails.damaged = trails.damaged.or(renames.damaged());
            trails.is_complete = broke_off.is_none();
            newest = if trails.is_complete { found } else { BTreeMap::new() };
        }
        Ok(trails)
    }

    /// Returns whether that has added anything.
    fn widen(&mut self, trail: &Trail, moment: Moment) -> bool {
        let wider = if trail.side == Some(Side::Before) { i64::max } else { i64::min };
        let known = self.all.get(trail).copied();
        let now = known.map_or(moment, |known| [wider(known[0], moment[0]), wider(known[1], moment[1])]);
        self.all.insert(trail.clone(), now) != Some(now)
    }

    pub(super) fn keys(&self) -> Vec<Key> {
        self.all.keys().flat_map(|trail| trail.pattern.keys()).chain(self.file_key()).collect()
    }

    /// For a block that has no loose keywords.
    pub(super) fn coarse_keys(&self) -> Vec<Key> {
        [any_path()].into_iter().chain(self.file_key()).collect()
    }

    fn file_key(&self) -> Option<Key> {
        self.file.map(|file| postings::key(Field::File, &file.to_be_bytes()))
    }

    pub(super) fn include(&self, record: &Columns) -> bool {
        let has = |path: Vec<Name>| {
            self.all
                .iter()
                .any(|(trail, limit)| trail.holds_for(*limit, record) && trail.pattern.matches(&path))
        };
        self.file.is_some() && record.file == self.file
            || keywords::paths(record).map(|path| names_of(&path)).any(has)
    }

    /// The paths that renames have led to, in small letters.
    pub(crate) fn other_paths(&self) -> BTreeSet<String> {
        let shown =
            |trail: &Trail| trail.pattern.names.iter().flat_map(|name| ["/", name.as_str()]).collect();
        self.all.keys().filter(|trail| trail.side.is_some()).map(shown).collect()
    }
}

fn until_too_much(paths: usize, began: Instant) -> ControlFlow<()> {
    if paths > MAX_TRAILS || began.elapsed() > PATIENCE {
        ControlFlow::Break(())
    } else {
        ControlFlow::Continue(())
    }
}

/// Where one rename or link leads from any of `trails`.
fn leads(trails: &BTreeMap<Trail, Moment>, rename: &Columns) -> Vec<Trail> {
    let Ok([from, to]) =
        <[_; 2]>::try_from(Vec::from_iter(keywords::paths(rename).map(|path| names_of(&path))))
    else {
        return Vec::new();
    };
    let mut ways = vec![(Side::Before, &to, &from), (Side::After, &from, &to)];
    let is_link = rename.action == "file.link";
    if is_link || keywords::detail(rename, "exchanged").is_some() {
        // Both names lead to the file from then on, or each has what the other had.
        ways.extend([(Side::Before, &from, &to), (Side::After, &to, &from)]);
    }
    let mut found = Vec::new();
    for (trail, _) in trails.iter().filter(|(trail, limit)| trail.holds_for(**limit, rename)) {
        // A link that is met on the way back still leads to the file afterwards.
        let goes_on = |side: Side| is_link || trail.side.is_none_or(|own| own == side);
        for (side, seen, other) in
            ways.iter().filter(|(side, seen, other)| goes_on(*side) && !seen.is_empty() && !other.is_empty())
        {
            found.extend(trail.pattern.overlaps(seen).map(|used| Trail {
                vault: rename.vault.map(|vault| vault.to_vec()),
                pattern: Pattern { names: [other, &trail.pattern.names[used..]].concat(), is_anchored: true },
                side: Some(*side),
            }));
        }
    }
    found
}
