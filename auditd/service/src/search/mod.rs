//! Finds records. The index says where to look, and each record found there is checked itself.

pub(crate) mod near;
mod pattern;
mod trails;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, HashMap};
use std::ops::{ControlFlow, Range, RangeInclusive};

use rusqlite::Connection;
use strongroom_audit_protocol::auditor::Page;
use strongroom_audit_protocol::{Chain, Columns, Filter, Record};
use strongroom_common::{FailureKind, Hash, Result, Timestamp};
use strongroom_daemon::database::Sql;
use strongroom_keys::Site;

pub(crate) use self::trails::Trails;
use crate::index::keywords::{self, Field};
use crate::index::postings::{self, Key};
use crate::index::{self, BLOCK, Positions, zones};
use crate::log::{self, row};

pub(crate) const PAGE_RECORDS: usize = 1000;
/// Of records' text. JSON may make it six times larger.
pub(crate) const PAGE_BYTES: usize = 1 << 20;
/// A page looks at no more records than this, so that a rare match cannot keep a reader for long.
const PAGE_EFFORT: usize = 100_000;

/// Listings show 8 digits of an order's id. All 32 need no looking up.
const ID_START_DIGITS: Range<usize> = 8..32;

pub(crate) const EVERYTHING: RangeInclusive<u64> = 1..=u64::MAX;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Direction {
    OldestFirst,
    NewestFirst,
}

/// A record meets it by having any one of its keywords.
struct Clause {
    keywords: Vec<(Field, Vec<u8>)>,
    /// Sorted. They are those of the keywords, and of anything else that may meet it.
    keys: Vec<Key>,
    /// Vaults, by name, whose records meet it during these times.
    vaults: HashMap<String, Vec<Tagged>>,
}

/// While a vault had a tag. A record counts by either measure, since a clock can step back and a batch can come late.
struct Tagged {
    times: Range<i64>,
    records: Range<i64>,
}

/// The records that meet all its conditions.
#[derive(Default)]
pub(crate) struct Selection {
    clauses: Vec<Clause>,
    period: Option<Range<i64>>,
    /// A folder that is deeper than the index goes, with a slash after it.
    deep_folder: Option<String>,
    trails: Option<Trails>,
    /// Sorted keys of which a match has one: for a block with loose names, and for one without.
    path_keys: Option<[Vec<Key>; 2]>,
    seq: Option<u64>,
    upto: Option<u64>,
    skips_damage: bool,
    /// If it is set, each record that is looked at is checked against its hash.
    chain: Option<RefCell<Chain>>,
    /// A record that should have been looked at and is missing, or that failed that check.
    damaged: Cell<Option<u64>>,
}

impl Selection {
    pub(crate) fn of(db: &Connection, filter: &Filter) -> Result<Self> {
        let selection = Self::allowing_short(db, filter, None)?;
        match selection.trails().is_none_or(|trails| trails.is_complete) {
            true => Ok(selection),
            false => Err(FailureKind::Invalid
                .because("there are too many renames to follow them all; name one vault, or one file")),
        }
    }

    /// For a page that says so if [`Selection::trails`] are not complete.
    ///
    /// With a `site`, every record that the answer rests on is checked against its hash, renames included.
    pub(crate) fn allowing_short(db: &Connection, filter: &Filter, site: Option<&Site>) -> Result<Self> {
        let Filter {
            actor,
            action,
            outcome,
            since,
            until,
            sender,
            object,
            vault,
            file,
            path,
            project,
            about,
            seq,
            named,
            lineage,
            upto,
        } = filter;
        let exact = [
            (Field::File, file.map(|file| file.to_be_bytes().to_vec())),
            (Field::Vault, vault.map(|vault| vault.as_bytes().to_vec())),
            (Field::Actor, actor.as_ref().map(|actor| actor.as_str().into())),
            (Field::Sender, sender.as_ref().map(|sender| sender.to_string().into())),
            (Field::Action, action.as_ref().map(|action| action.as_str().into())),
            (Field::Outcome, outcome.map(|outcome| outcome.as_str().into())),
        ];
        let mut selection =
            Self { seq: *seq, upto: *upto, ..Self::default() }.between(*since, *until).checking_hashes(site);
        selection.trails = match (named, vault.zip(*lineage)) {
            (Some(typed), _) => Some(Trails::of_name(db, typed, *vault, object.as_deref(), site)?),
            (_, Some((vault, file))) => Some(Trails::of_file(db, vault, file, site)?),
            _ => None,
        };
        selection.path_keys =
            selection.trails().map(|trails| [trails.keys(), trails.coarse_keys()].map(sorted));
        if let Some(path) = path {
            let folder = path.trim_matches('/');
            let name = (!path.contains('/')).then_some((Field::Name, folder));
            selection =
                selection.with_any([(Field::Folder, keywords::indexed_part(folder))].into_iter().chain(name));
            selection.deep_folder = (keywords::indexed_part(folder) != folder).then(|| format!("{folder}/"));
        }
        for (field, value) in exact {
            selection =
                value.into_iter().fold(selection, |selection, value| selection.with_any([(field, value)]));
        }
        for (fields, typed) in
            [(&[Field::Object][..], object), (&[Field::Actor, Field::Object, Field::Order], about)]
        {
            if let Some(typed) = typed {
                let names = with_orders_begun_by(db, typed)?;
                selection = selection
                    .with_any(fields.iter().flat_map(|field| names.iter().map(|name| (*field, name))));
            }
        }
        selection
            .clauses
            .extend(project.as_ref().map(|project| Clause::of_project(db, project.as_str())).transpose()?);
        Ok(selection)
    }

    /// The records of any of these actions or families.
    pub(crate) fn actions(actions: &[&str]) -> Self {
        Self::default().with_any(actions.iter().map(|action| (Field::Action, action)))
    }

    #[must_use]
    pub(crate) fn with_any<T: AsRef<[u8]>>(mut self, keywords: impl IntoIterator<Item = (Field, T)>) -> Self {
        let keywords = keywords.into_iter().map(|(field, value)| (field, value.as_ref().to_vec()));
        self.clauses.push(Clause::new(keywords.collect(), HashMap::new()));
        self
    }

    #[must_use]
    pub(crate) fn between(self, since: Option<Timestamp>, until: Option<Timestamp>) -> Self {
        let period = since
            .or(until)
            .map(|_| since.map_or(i64::MIN, Timestamp::micros)..until.map_or(i64::MAX, Timestamp::micros));
        Self { period, ..self }
    }

    /// Narrows it by the index alone, to the records that may have a path with one of these loose keys.
    fn with_paths_of(self, keys: Vec<Key>) -> Self {
        Self { path_keys: Some([sorted(keys), vec![pattern::any_path()]]), ..self }
    }

    fn checking_hashes(self, site: Option<&Site>) -> Self {
        Self { chain: site.map(|site| RefCell::new(Chain::of(site.id()))), ..self }
    }

    pub(crate) fn trails(&self) -> Option<&Trails> {
        self.trails.as_ref()
    }

    pub(crate) fn damaged(&self) -> Option<u64> {
        self.damaged.get().or(self.trails().and_then(|trails| trails.damaged))
    }

    fn check(&self, db: &Connection, expected: Option<u64>, record: &Columns, hash: Hash) {
        let (Some(chain), None, seq) = (&self.chain, self.damaged.get(), record.seq.cast_unsigned()) else {
            return;
        };
        self.damaged.set(match log::hash_of(db, seq - 1) {
            _ if expected != Some(seq) => expected,
            Ok(previous) => (chain.borrow_mut().link(previous, record) != hash).then_some(seq),
            Err(_) => Some(seq - 1),
        });
    }

    /// Steps over a misshapen record, and does without a damaged part of the index. Either is otherwise an error.
    #[must_use]
    pub(crate) fn skipping_damage(self) -> Self {
        Self { skips_damage: true, ..self }
    }

    /// Up to `limit` matches among the records numbered `within`.
    pub(crate) fn page(
        &self,
        db: &Connection,
        within: RangeInclusive<u64>,
        direction: Direction,
        limit: usize,
    ) -> Result<Page> {
        let (mut records, mut bytes, mut effort) = (Vec::new(), 0, 0);
        let resume_after = self.look(db, within, direction, |columns, hash| {
            if self.matches(columns) {
                bytes += row::text_bytes(columns);
                records.push(row::record(columns, hash)?);
            }
            effort += 1;
            let is_full = records.len() >= limit || bytes >= PAGE_BYTES || effort >= PAGE_EFFORT;
            Ok(if is_full {
                ControlFlow::Break(columns.seq.cast_unsigned())
            } else {
                ControlFlow::Continue(())
            })
        })?;
        Ok(Page { records, resume_after })
    }

    /// Passes `take` every match until it breaks off, and returns what it broke off with.
    pub(crate) fn each<T>(
        &self,
        db: &Connection,
        direction: Direction,
        mut take: impl FnMut(&Columns, Hash) -> Result<ControlFlow<T>>,
    ) -> Result<Option<T>> {
        self.look(db, EVERYTHING, direction, |columns, hash| match self.matches(columns) {
            true => take(columns, hash),
            false => Ok(ControlFlow::Continue(())),
        })
    }

    /// The newest matches, however far back they are.
    pub(crate) fn newest(&self, db: &Connection, limit: usize) -> Result<Vec<Record>> {
        let mut records = Vec::new();
        self.each(db, Direction::NewestFirst, |columns, hash| {
            records.push(row::record(columns, hash)?);
            Ok(if records.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        Ok(records)
    }

    /// Passes `take` every record that the index does not rule out.
    fn look<T>(
        &self,
        db: &Connection,
        within: RangeInclusive<u64>,
        direction: Direction,
        mut take: impl FnMut(&Columns, Hash) -> Result<ControlFlow<T>>,
    ) -> Result<Option<T>> {
        let first = self.seq.unwrap_or(1).max(1).max(*within.start());
        let last = self
            .seq
            .unwrap_or(u64::MAX)
            .min(self.upto.unwrap_or(u64::MAX))
            .min(*within.end())
            .min(log::length(db)?);
        if first > last {
            return Ok(None);
        }
        let order = if direction == Direction::OldestFirst { "ASC" } else { "DESC" };
        let mut select = db
            .prepare_cached(&format!("SELECT * FROM records WHERE seq BETWEEN ? AND ? ORDER BY seq {order}"))
            .sql()?;
        let indexed = index::blocks(db)?;
        for block in directed((first - 1) / BLOCK..=(last - 1) / BLOCK, direction) {
            let candidates = match (block < indexed).then(|| self.candidates(db, block)) {
                Some(Err(failure)) if self.skips_damage && failure.kind() == FailureKind::Integrity => {
                    Positions::ALL
                }
                found => found.unwrap_or(Ok(Positions::ALL))?,
            };
            for run in directed(candidates.runs(block).into_iter(), direction) {
                let run = first.max(*run.start())..=last.min(*run.end());
                let mut rows = select.query([run.start(), run.end()]).sql()?;
                let mut expected = directed(run, direction);
                while let Some(found) = rows.next().sql()? {
                    let (columns, hash) = match row::columns(found) {
                        Err(_) if self.skips_damage => continue,
                        read => read?,
                    };
                    self.check(db, expected.next(), &columns, hash);
                    if let ControlFlow::Break(value) = take(&columns, hash)? {
                        return Ok(Some(value));
                    }
                }
                self.damaged.set(self.damaged.get().or(expected.next()));
            }
        }
        Ok(None)
    }

    fn candidates(&self, db: &Connection, block: u64) -> Result<Positions> {
        let mut found =
            self.period.as_ref().map_or(Ok(Positions::ALL), |period| zones::during(db, block, period))?;
        for clause in &self.clauses {
            if found.is_empty() {
                break;
            }
            found &= postings::with_any(db, block, &clause.keys)?;
        }
        if let Some([loose, coarse]) = self.path_keys.as_ref().filter(|_| !found.is_empty()) {
            found &= postings::with_any(
                db,
                block,
                if index::has_loose_names(db, block)? { loose } else { coarse },
            )?;
        }
        Ok(found)
    }

    fn matches(&self, record: &Columns) -> bool {
        let is_in_time =
            |period: &Range<i64>| keywords::times(record).iter().flatten().any(|time| period.contains(time));
        let is_below = |folder: &String| {
            keywords::paths(record).any(|path| format!("{}/", path.trim_matches('/')).starts_with(folder))
        };
        self.period.iter().all(is_in_time)
            && self.clauses.iter().all(|clause| clause.is_met_by(record))
            && self.deep_folder.iter().all(is_below)
            && self.trails.iter().all(|trails| trails.include(record))
    }
}

impl Clause {
    fn new(keywords: Vec<(Field, Vec<u8>)>, vaults: HashMap<String, Vec<Tagged>>) -> Self {
        let of_vaults = vaults.keys().map(|vault| postings::key(Field::Object, vault.as_bytes()));
        let mut keys: Vec<_> =
            keywords.iter().map(|(field, value)| postings::key(*field, value)).chain(of_vaults).collect();
        keys.sort_unstable();
        Self { keywords, keys, vaults }
    }

    /// Which vault had the tag when is the main service's word, since a client could leave a tag out.
    fn of_project(db: &Connection, project: &str) -> Result<Self> {
        let mut vaults = HashMap::<_, Vec<Tagged>>::new();
        let tagging =
            Selection::default().with_any([(Field::Project, project)]).with_any([(Field::Action, "vault")]);
        tagging.each::<()>(db, Direction::OldestFirst, |record, _| {
            if let Some((vault, tag)) = record.object.zip(keywords::new_tag(record)) {
                let times = vaults.entry(vault.to_owned()).or_default();
                match times.last_mut() {
                    Some(last) if tag != project => {
                        (last.times.end, last.records.end) = (record.time, record.seq)
                    }
                    _ if tag == project => {
                        times.push(Tagged { times: record.time..i64::MAX, records: record.seq..i64::MAX })
                    }
                    _ => {}
                }
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(Self::new(vec![(Field::Project, project.into())], vaults))
    }

    fn is_met_by(&self, record: &Columns) -> bool {
        let tagged = record.object.and_then(|object| self.vaults.get(object)).into_iter().flatten();
        let mut is_met = tagged.into_iter().any(|Tagged { times, records }| {
            records.contains(&record.seq)
                || keywords::times(record).iter().flatten().any(|time| times.contains(time))
        });
        keywords::each(record, |field, value| {
            is_met |= self.keywords.iter().any(|(of, wanted)| *of == field && wanted == value)
        });
        is_met
    }
}

/// `typed`, and the id of every order that starts with it. Taking them all means that a look-alike hides nothing.
pub(crate) fn with_orders_begun_by(db: &Connection, typed: &str) -> Result<BTreeSet<String>> {
    let mut names = BTreeSet::from([typed.to_owned()]);
    if ID_START_DIGITS.contains(&typed.len()) && typed.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        let start = typed.to_ascii_lowercase();
        Selection::actions(&["order"]).each::<()>(db, Direction::OldestFirst, |record, _| {
            names.extend(record.object.filter(|id| id.starts_with(&start)).map(str::to_owned));
            Ok(ControlFlow::Continue(()))
        })?;
    }
    Ok(names)
}

fn sorted(mut keys: Vec<Key>) -> Vec<Key> {
    keys.sort_unstable();
    keys.dedup();
    keys
}

fn directed<'a, T>(
    items: impl DoubleEndedIterator<Item = T> + 'a,
    direction: Direction,
) -> Box<dyn Iterator<Item = T> + 'a> {
    match direction {
        Direction::OldestFirst => Box::new(items),
        Direction::NewestFirst => Box::new(items.rev()),
    }
}

/// One record, with the number of its batch.
pub(crate) fn record(db: &Connection, seq: u64) -> Result<Option<(Record, Option<u64>)>> {
    Selection { seq: Some(seq), ..Selection::default() }.each(db, Direction::OldestFirst, |columns, hash| {
        Ok(ControlFlow::Break((row::record(columns, hash)?, columns.batch.map(i64::cast_unsigned))))
    })
}
