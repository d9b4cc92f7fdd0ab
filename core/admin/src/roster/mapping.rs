//! A file that says what another system's titles and values mean here.

use std::collections::BTreeMap;
use std::path::Path;

use serde::Deserialize;
use strongroom_common::spelling::did_you_mean;
use strongroom_common::{Context, FailureKind, Result};
use strongroom_local::versioned::check_version;
use strongroom_local::{config, files};
use strongroom_policy::{Role, State};

use super::field::{Field, Title};
use super::{check_size, names};

const VERSION: u32 = 1;
const MAX_BYTES: usize = 64 << 10;
const MAX_VALUE_BYTES: usize = 2000;
/// What a column that is not to be read holds.
const IGNORE: &str = "ignore";
/// Stands for every value that is not listed.
const ANY_OTHER: &str = "*";

type Pairs = BTreeMap<String, String>;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Written {
    version: Option<u32>,
    columns: Pairs,
    values: BTreeMap<String, Pairs>,
    defaults: Pairs,
}

/// What another system's titles and values mean here. The default translates nothing.
#[derive(Clone, Default)]
pub struct Mapping {
    /// Each title as it was written, with its meaning unless it is ignored. Here and below, keys are [`folded`].
    columns: BTreeMap<String, (String, Option<Title>)>,
    values: BTreeMap<Field, Pairs>,
    /// For cells that are empty, or whose column is absent.
    pub(super) defaults: BTreeMap<Field, String>,
}

impl Mapping {
    /// Reads a TOML file of at most 64 KiB.
    pub fn load(path: &Path) -> Result<Self> {
        Self::from_bytes(&path.display().to_string(), &files::read(path, MAX_BYTES)?)
    }

    /// Reads a TOML file's contents, of at most 64 KiB. Messages call it `name`.
    pub fn from_bytes(name: &str, bytes: &[u8]) -> Result<Self> {
        check_size(name, bytes, MAX_BYTES)?;
        config::parse(bytes).and_then(Self::new).context(|| format!("cannot use {name}"))
    }

    pub(super) fn new(Written { version, columns, values, defaults }: Written) -> Result<Self> {
        check_version("mapping", version.unwrap_or(VERSION), VERSION)?;
        let mut mapping = Self::default();
        for (title, meaning) in columns {
            let meant = (folded(&meaning) != IGNORE).then(|| known_title(&meaning)).transpose();
            let meant = meant.context(|| "[columns]")?.map(|meant| Title { rank: None, ..meant });
            insert_once(&mut mapping.columns, folded(&title), (title.clone(), meant), &title)?;
        }
        for (name, table) in values {
            let field = known_field(&name).context(|| "[values]")?;
            for (theirs, ours) in table {
                let ours = checked(field, &ours).context(|| format!("[values.{name}]"))?;
                insert_once(mapping.values.entry(field).or_default(), folded(&theirs), ours, &theirs)?;
            }
        }
        for (name, value) in defaults {
            let field = known_field(&name).context(|| "[defaults]")?;
            if matches!(field, Field::Account | Field::Fingerprint) {
                return Err(
                    FailureKind::Invalid.because(format!("[defaults]: each row needs its own {name}"))
                );
            }
            insert_once(
                &mut mapping.defaults,
                field,
                checked(field, &value).context(|| "[defaults]")?,
                &name,
            )?;
        }
        mapping.defaults.retain(|_, value| !value.is_empty());
        Ok(mapping)
    }

    /// Says that the column called `title` holds `meaning`, such as `team`, or else is left out.
    pub fn set_column(&mut self, title: &str, meaning: Option<&str>) -> Result<()> {
        let meant = meaning.map(known_title).transpose()?.map(|meant| {
            // A title such as `share (GB)` keeps its unit.
            let before = self.title(title).filter(|before| before.field == meant.field);
            Title {
                field: meant.field,
                rank: None,
                unit: meant.unit.or(before.and_then(|before| before.unit)),
            }
        });
        self.columns.insert(folded(title), (title.to_owned(), meant));
        Ok(())
    }

    /// What a header's cell means, by the mapping or else by itself.
    pub(super) fn title(&self, cell: &str) -> Option<Title> {
        self.columns.get(&folded(cell)).map_or_else(|| Title::read(cell), |(_, meant)| meant.clone())
    }

    pub(super) fn ignores(&self, cell: &str) -> bool {
        self.columns.get(&folded(cell)).is_some_and(|(_, meant)| meant.is_none())
    }

    pub(super) fn account_column(&self) -> Option<&str> {
        self.read_columns().find(|(_, meant)| meant.field == Field::Account).map(|(title, _)| title)
    }

    /// Refuses a header that lacks a column, since an export that has changed would otherwise be read in part.
    pub(super) fn check_columns(&self, cells: &[String]) -> Result<()> {
        let cells: Vec<_> = cells.iter().map(|cell| folded(cell)).collect();
        let absent = self.read_columns().find(|(title, _)| !cells.contains(&folded(title)));
        absent.map_or(Ok(()), |(title, _)| {
            let hint = did_you_mean(&folded(title), &cells);
            Err(FailureKind::Invalid
                .because(format!("it has no column {title:.40}, which the mapping names{hint}")))
        })
    }

    /// What a cell that is filled in means. A list is looked up whole, and then name by name.
    pub(super) fn value(&self, field: Field, cell: &str) -> String {
        let Some(table) = self.values.get(&field) else { return cell.to_owned() };
        let one = |text: &str| {
            table.get(&folded(text)).or(table.get(ANY_OTHER)).map_or(text, String::as_str).to_owned()
        };
        if field.is_list() && !table.contains_key(&folded(cell)) {
            names::items(cell).map(one).filter(|item| !item.is_empty()).collect::<Vec<_>>().join(",")
        } else {
            one(cell)
        }
    }

    fn read_columns(&self) -> impl Iterator<Item = (&str, &Title)> {
        self.columns.values().filter_map(|(title, meant)| Some((title.as_str(), meant.as_ref()?)))
    }
}

/// In lower case, with one space between words.
pub(super) fn folded(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase()
}

fn known_title(name: &str) -> Result<Title> {
    Title::read(name).ok_or_else(|| {
        let all: Vec<_> = Field::all().map(Field::name).collect();
        FailureKind::Invalid.because(format!(
            "\"{name:.40}\" is not a roster's column: use one of {}, or in [columns] {IGNORE}",
            all.join(", ")
        ))
    })
}

fn known_field(name: &str) -> Result<Field> {
    match known_title(name)? {
        Title { field, unit: None, .. } => Ok(field),
        _ => Err(FailureKind::Invalid.because(format!("{name}: call it share, and give each size its unit"))),
    }
}

/// A slip is named here once, and not for every row that it would spoil.
fn checked(field: Field, value: &str) -> Result<String> {
    let value = value.trim();
    match field {
        _ if value.len() > MAX_VALUE_BYTES => {
            Err(FailureKind::Invalid.because(format!("a value is longer than {MAX_VALUE_BYTES} bytes")))
        }
        Field::State if !value.is_empty() => value.parse::<State>().map(drop),
        Field::Role if !value.is_empty() => value.parse::<Role>().map(drop),
        _ => Ok(()),
    }
    .map(|()| value.to_owned())
}

fn insert_once<K: Ord, V>(map: &mut BTreeMap<K, V>, key: K, value: V, written: &str) -> Result<()> {
    map.insert(key, value).map_or(Ok(()), |_| {
        Err(FailureKind::Invalid.because(format!("\"{written:.40}\" is there twice, in two spellings")))
    })
}
