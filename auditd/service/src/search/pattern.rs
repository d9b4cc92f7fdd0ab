//! A file's name or path as an auditor types it.

use std::collections::BTreeSet;

use strongroom_common::text;
use wildmatch::WildMatch;

use crate::index::keywords::{self, Field};
use crate::index::postings::{self, Key};

/// One name of a path, whose letter case, accents' form and outer spaces do not count.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Name {
    text: String,
    has_wildcards: bool,
}

/// Names that follow each other in a path. Whatever is under them matches too.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Pattern {
    pub(super) names: Vec<Name>,
    /// Whether the first is at the top of the vault.
    pub(super) is_anchored: bool,
}

/// The names of a path in a record.
pub(super) fn names_of(path: &str) -> Vec<Name> {
    let name = |text: &str| Name { text: text::folded(text.trim()).into_owned(), has_wildcards: false };
    path.split('/').filter(|name| !name.is_empty()).map(name).collect()
}

/// Undoes what [`text::inert`] does, so that a name can be copied from a page. Any other backslash is stored doubled.
fn as_stored(shown: &str) -> String {
    let (mut stored, mut rest) = (String::new(), shown);
    while let Some((plain, escaped)) = rest.split_once('\\') {
        let numbered = || {
            let (digits, after) = escaped.strip_prefix("u{")?.split_once('}')?;
            Some((char::from_u32(u32::from_str_radix(digits, 16).ok()?)?.to_string(), after))
        };
        let named = [("n", "\n"), ("r", "\r"), ("t", "\t"), ("\\", r"\\"), ("x", r"\x")];
        let named =
            named.iter().find_map(|(code, meant)| Some(((*meant).to_owned(), escaped.strip_prefix(code)?)));
        let meant;
        (meant, rest) = named.or_else(numbered).unwrap_or((r"\\".to_owned(), escaped));
        stored.extend([plain, &meant]);
    }
    stored + rest
}

impl Name {
    fn matches(&self, name: &Self) -> bool {
        self.text == name.text || self.has_wildcards && WildMatch::new(&self.text).matches(&name.text)
    }

    /// Whether it stands for any number of folders, or for none.
    fn is_any_depth(&self) -> bool {
        self.has_wildcards && self.text == "**"
    }

    fn key(&self, field: Field) -> Key {
        postings::key(field, &keywords::skeleton(&self.text))
    }

    pub(super) fn as_str(&self) -> &str {
        &self.text
    }
}

impl Pattern {
    pub(super) fn typed(typed: &str) -> Self {
        let mut names = names_of(&as_stored(typed.trim()));
        names.iter_mut().for_each(|name| name.has_wildcards = name.text.contains(['*', '?']));
        // At either end, `**` says only what a pattern can say without it.
        names.dedup_by(|next, one| next.is_any_depth() && one.is_any_depth());
        let starts_anywhere = names.first().is_some_and(Name::is_any_depth);
        if starts_anywhere {
            names.remove(0);
        }
        names.pop_if(|last| last.is_any_depth());
        Self { names, is_anchored: typed.trim().starts_with('/') && !starts_anywhere }
    }

    /// For each way in which `path` matches it or is a folder above what does, how many of its names that uses up.
    pub(super) fn overlaps<'a>(&'a self, path: &'a [Name]) -> impl Iterator<Item = usize> {
        let (starts, deep) = match self.names.iter().any(Name::is_any_depth) {
            true => (0..0, self.deep_overlaps(path)),
            false => (0..if self.is_anchored { 1 } else { path.len().max(1) }, BTreeSet::new()),
        };
        let agrees = move |start: &usize| {
            self.names.iter().zip(&path[*start..]).all(|(own, other)| own.matches(other))
        };
        starts.filter(agrees).map(move |start| self.names.len().min(path.len() - start)).chain(deep)
    }

    /// The same for a pattern with `**`, which is not used up until the name after it has matched.
    fn deep_overlaps(&self, path: &[Name]) -> BTreeSet<usize> {
        let mut reached = BTreeSet::from([0]);
        for name in path {
            reached.extend((!self.is_anchored).then_some(0));
            let fits = |place: usize| !name.is_any_depth() && self.names[place].matches(name);
            let onward = |used: usize| match self.names.get(used) {
                None => [Some(used), None],
                Some(own) if own.is_any_depth() => [Some(used), fits(used + 1).then_some(used + 2)],
                Some(_) => [fits(used).then_some(used + 1), None],
            };
            reached = reached.into_iter().flat_map(onward).flatten().collect();
        }
        reached
    }

    pub(super) fn matches(&self, path: &[Name]) -> bool {
        self.overlaps(path).any(|used| used == self.names.len())
    }

    /// Index keys of which every path that matches has one.
    pub(super) fn keys(&self) -> Vec<Key> {
        let extension = || {
            let (_, extension) =
                self.names.last()?.text.rsplit_once('.').filter(|(_, end)| !end.contains(['*', '?']))?;
            Some(postings::key(Field::LooseExtension, &keywords::skeleton(extension)))
        };
        match self.names.iter().rfind(|name| !name.has_wildcards) {
            Some(name) => vec![name.key(Field::LooseName), name.key(Field::LooseFolder)],
            None => vec![extension().unwrap_or_else(any_path)],
        }
    }

    /// The same for the folders above those paths.
    pub(super) fn keys_above(&self) -> Vec<Key> {
        let above = &self.names[..self.names.len().saturating_sub(1)];
        above
            .iter()
            .map(|name| if name.has_wildcards { any_path() } else { name.key(Field::LooseName) })
            .collect()
    }
}

/// Every record with a path has it, in a block of either version.
pub(super) fn any_path() -> Key {
    postings::key(Field::Folder, b"")
}

#[test]
fn what_people_type_matches_and_the_index_never_rules_a_match_out() {
    let path = "/Study/visits/Cafe\u{301} \u{c4}\n\u{202e}.CSV";
    let mut indexed = Vec::new();
    keywords::each_loose(path, |field, value| indexed.push(postings::key(field, value)));
    for (typed, is_found) in [
        ("caf\u{e9} a\u{308}\\n\\u{202e}.csv ", true),
        ("VISITS/*.csv", true),
        ("*.csv", true),
        ("/study/", true),
        ("st?dy/visits", true),
        ("/visits", false),
        ("study/*.csv", false),
        ("visit", false),
        ("/study/**/*.csv", true),
        ("/study/visits/**/**/*.csv", true),
        ("/**/*.csv", true),
        ("visits/**/*.csv/**", true),
        ("/visits/**/*.csv", false),
        ("/study/**/*.txt", false),
    ] {
        let pattern = Pattern::typed(typed);
        assert_eq!(pattern.matches(&names_of(path)), is_found, "{typed}");
        assert!(!is_found || pattern.keys().iter().any(|key| indexed.contains(key)), "{typed}");
    }
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(proptest::test_runner::Config { rng_seed: proptest::test_runner::RngSeed::Fixed(17), ..Default::default() })]

    #[test]
    fn any_run_of_a_paths_names_finds_it_as_it_is_shown_in_any_case_and_with_wildcards(
        names in proptest::collection::vec("[a-cK.\\\\ *\u{e9}\u{c4}\u{130}\u{212a}\u{416}\u{301}\u{202e}]{0,5}[ab]", 1..5),
        (start, length, starred) in (0..4_usize, 1..4_usize, 0..4_usize),
    ) {
        let stored: Vec<_> = names.iter().map(|name| text::from_name_bytes(name.as_bytes())).collect();
        let (path, mut indexed) = (format!("/{}", stored.join("/")), vec![any_path()]);
        keywords::each_loose(&path, |field, value| indexed.push(postings::key(field, value)));
        let typed = stored.iter().skip(start % stored.len()).take(length).enumerate().map(|(place, name)| {
            let name = text::folded(name).replace('c', "C");
            let name = name.rfind('.').filter(|_| place == starred).map_or(name.clone(), |dot| format!("*{}", &name[dot..]));
            text::inert(&name).into_owned()
        });
        let pattern = Pattern::typed(&format!(" {} ", Vec::from_iter(typed).join("/")));
        assert!(pattern.matches(&names_of(&path)));
        assert!(pattern.keys().iter().any(|key| indexed.contains(key)));
    }
}
