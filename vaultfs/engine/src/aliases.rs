//! Keeps the inode numbers that a mount's callers know pointing at the same files when a merge renumbers them.
//!
//! Every number that [`Vault`](crate::Vault) takes or gives is an alias. Rows have only stored numbers. A number is
//! its own alias until a merge says otherwise, and the two are translated inside each transaction.

use std::collections::HashMap;

use crate::Ino;

/// A permutation of the inode numbers.
#[derive(Clone, Default)]
pub(crate) struct Aliases {
    stored: HashMap<Ino, Ino>,
    aliases: HashMap<Ino, Ino>,
}

impl Aliases {
    pub(crate) fn alias(&self, stored: Ino) -> Ino {
        self.aliases.get(&stored).copied().unwrap_or(stored)
    }

    pub(crate) fn unalias(&self, alias: Ino) -> Ino {
        self.stored.get(&alias).copied().unwrap_or(alias)
    }

    /// Makes `alias` stand for `stored`, whose alias so far takes over what `alias` stood for.
    pub(crate) fn redirect(&mut self, alias: Ino, stored: Ino) {
        for (alias, stored) in [(self.alias(stored), self.unalias(alias)), (alias, stored)] {
            self.stored.insert(alias, stored);
            self.aliases.insert(stored, alias);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn no_two_aliases_ever_stand_for_one_inode(steps in prop::collection::vec((0..8_u64, 0..8_u64), 1..30)) {
            let mut aliases = Aliases::default();
            for (alias, stored) in steps {
                aliases.redirect(Ino(alias), Ino(stored));
                prop_assert_eq!(aliases.unalias(Ino(alias)), Ino(stored));
                prop_assert!((0..8).map(Ino).all(|ino| aliases.alias(aliases.unalias(ino)) == ino));
            }
        }
    }
}
