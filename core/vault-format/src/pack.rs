//! How packs are numbered.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use strongroom_common::{Failure, FailureKind, RandomId, VaultId};
use strongroom_keys::{Signed, Statement};

use crate::Delegation;

/// The largest pack file, and the largest read from one.
pub const MAX_PACK_BYTES: usize = 5 << 20;

/// The most packs in one [`Discard`].
pub const MAX_DISCARD_PACKS: usize = 1000;

const SERIES_SHIFT: u32 = 56;

/// What a pack holds. Kept apart, a damaged data pack costs only the files in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Series {
    /// File contents.
    Data,
    /// Nodes of the tree.
    Tree,
    /// A second copy of each tree pack, since one node answers for many files.
    Mirror,
}

impl Series {
    /// Every series.
    pub const ALL: [Self; 3] = [Self::Data, Self::Tree, Self::Mirror];

    /// The name of its folder.
    pub fn name(self) -> &'static str {
        match self {
            Self::Data => "data",
            Self::Tree => "tree",
            Self::Mirror => "mirror",
        }
    }
}

/// One pack of one vault. As text it is like `data-12`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PackId {
    /// Its series.
    pub series: Series,
    /// Its place in the series, from 0.
    pub number: u64,
}

impl PackId {
    /// The stored form: the series in the top byte, the number below it.
    pub fn to_bits(self) -> u64 {
        (self.series as u64) << SERIES_SHIFT | self.number
    }

    /// The pack that pointers name for this one: itself, unless it is a mirror.
    #[must_use]
    pub fn original(self) -> Self {
        if self.series == Series::Mirror { Self { series: Series::Tree, ..self } } else { self }
    }

    /// Reads the stored form.
    pub fn from_bits(bits: u64) -> Option<Self> {
        let series =
            [Series::Data, Series::Tree].into_iter().find(|&series| series as u64 == bits >> SERIES_SHIFT)?;
        Some(Self { series, number: bits & ((1 << SERIES_SHIFT) - 1) })
    }
}

impl fmt::Display for PackId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.series.name(), self.number)
    }
}

impl FromStr for PackId {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self, Failure> {
        let parse = || {
            let (name, number) = text.split_once('-')?;
            let series = Series::ALL.into_iter().find(|series| series.name() == name)?;
            Some(Self { series, number: number.parse().ok().filter(|number| number >> SERIES_SHIFT == 0)? })
        };
        parse().ok_or_else(|| FailureKind::Invalid.because("a pack is named like data-12 or tree-3"))
    }
}

impl From<PackId> for String {
    fn from(pack: PackId) -> Self {
        pack.to_string()
    }
}

impl TryFrom<String> for PackId {
    type Error = Failure;

    fn try_from(text: String) -> Result<Self, Failure> {
        text.parse()
    }
}

/// How many packs of each series a commit has sealed. Those never change; later ones are scratch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PackCounts {
    /// Data packs.
    pub data: u64,
    /// Tree packs.
    pub tree: u64,
}

impl PackCounts {
    /// The count for one series.
    pub fn of(self, series: Series) -> u64 {
        match series {
            Series::Data => self.data,
            Series::Tree | Series::Mirror => self.tree,
        }
    }

    /// Whether `pack` is among those counted.
    pub fn includes(self, pack: PackId) -> bool {
        pack.number < self.of(pack.series)
    }
}

/// A pack as the store lists it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct PackFile {
    /// The pack.
    pub pack: PackId,
    /// The size of its file.
    pub bytes: u64,
}

/// The writer's word that nothing points into these packs any more.
///
/// It is signed, so that a stolen session deletes nothing, and names the lease, so that it cannot
/// be replayed on a restored store.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Discard {
    /// The vault.
    pub vault: VaultId,
    /// The writer's lease.
    pub lease: RandomId,
    /// Sealed packs.
    pub packs: Vec<PackId>,
    /// If a delegate signs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delegation: Option<Signed<Delegation>>,
}

impl Statement for Discard {
    const KIND: &'static str = "discard";
    const VERSION: u32 = 1;
}
