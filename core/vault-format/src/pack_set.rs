//! A set of packs that stays small however many it holds.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{PackCounts, PackId, Series};

/// Keeps a set well within a JSON body.
const MAX_RUNS: usize = 500;

/// Some packs, each tree pack with its mirror.
///
/// It may hold more than it was given: past 500 runs in a series, the narrowest gaps are filled.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PackSet {
    data: Runs,
    tree: Runs,
}

impl PackSet {
    /// Every pack that there is or will be.
    pub fn everything() -> Self {
        Self::counted_by(PackCounts { data: u64::MAX, tree: u64::MAX })
    }

    /// The packs that `sealed` counts.
    pub fn counted_by(sealed: PackCounts) -> Self {
        let below = |count| Runs::from(vec![Range { start: 0, end: count }]);
        Self { data: below(sealed.data), tree: below(sealed.tree) }
    }

    /// Whether `pack` is one of them.
    pub fn contains(&self, pack: PackId) -> bool {
        let Runs(runs) = if pack.series == Series::Data { &self.data } else { &self.tree };
        runs.get(runs.partition_point(|run| run.end <= pack.number))
            .is_some_and(|run| run.contains(&pack.number))
    }

    /// The packs that are in either.
    pub fn union(&self, other: &Self) -> Self {
        let join = |one: &Runs, other: &Runs| Runs::from([&one.0[..], &other.0].concat());
        Self { data: join(&self.data, &other.data), tree: join(&self.tree, &other.tree) }
    }
}

impl FromIterator<PackId> for PackSet {
    fn from_iter<I: IntoIterator<Item = PackId>>(packs: I) -> Self {
        let (mut data, mut tree) = (Vec::new(), Vec::new());
        for PackId { series, number } in packs {
            if series == Series::Data { &mut data } else { &mut tree }.push(number..number + 1);
        }
        Self { data: data.into(), tree: tree.into() }
    }
}

/// Pack numbers, in order, with a gap after each run.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<Range<u64>>")]
struct Runs(Vec<Range<u64>>);

impl From<Vec<Range<u64>>> for Runs {
    fn from(mut runs: Vec<Range<u64>>) -> Self {
        runs.retain(|run| !run.is_empty());
        runs.sort_unstable_by_key(|run| run.start);
        fill_gaps(&mut runs, |gap| gap == 0);
        if let Some(mut excess) = runs.len().checked_sub(MAX_RUNS).filter(|&excess| excess > 0) {
            let mut gaps: Vec<_> = runs.windows(2).map(|pair| pair[1].start - pair[0].end).collect();
            let widest = *gaps.select_nth_unstable(excess - 1).1;
            excess -= gaps.iter().filter(|&&gap| gap < widest).count();
            fill_gaps(&mut runs, |gap| {
                let is_needed = gap == widest && excess > 0;
                excess -= usize::from(is_needed);
                gap < widest || is_needed
            });
        }
        runs.shrink_to_fit();
        Self(runs)
    }
}

fn fill_gaps(runs: &mut Vec<Range<u64>>, mut is_filled: impl FnMut(u64) -> bool) {
    runs.dedup_by(|next, run| {
        let joined = is_filled(next.start.saturating_sub(run.end));
        if joined {
            run.end = run.end.max(next.end);
        }
        joined
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    fn data(number: u64) -> PackId {
        PackId { series: Series::Data, number }
    }

    #[test]
    fn a_small_set_is_exact_and_a_tree_pack_brings_its_mirror() {
        let tree = PackSet::from_iter([PackId { series: Series::Tree, number: 5 }, data(4)]);
        let set = [7, 3, 3, 0].map(data).into_iter().collect::<PackSet>().union(&tree);
        assert_eq!((0..10).filter(|&number| set.contains(data(number))).collect::<Vec<_>>(), [0, 3, 4, 7]);
        assert!(set.contains(PackId { series: Series::Mirror, number: 5 }));
    }

    #[test]
    fn a_scattered_set_loses_no_pack_and_keeps_its_widest_gaps() {
        let numbers = (0..5000).map(|index| 2 * index + index / 100 * 1000);
        let set: PackSet = numbers.clone().map(data).collect();
        assert!(numbers.into_iter().all(|number| set.contains(data(number))));
        assert_eq!(set.data.0.len(), MAX_RUNS);
        assert!((0..49).all(|gap| !set.contains(data(gap * 1200 + 700))));
    }
}
