//! Names that are nearly the same: by a slip of the hand, or to deceive the eye.

/// The end of a message about a name that does not exist: a suggestion, or nothing.
pub fn did_you_mean<S: AsRef<str>>(typed: &str, known: impl IntoIterator<Item = S>) -> String {
    nearest(typed, known).map_or_else(String::new, |name| format!("; did you mean {}?", name.as_ref()))
}

/// The one of `known` that `typed` is most likely a slip for.
pub fn nearest<S: AsRef<str>>(typed: &str, known: impl IntoIterator<Item = S>) -> Option<S> {
    let slips = (typed.len() / 3).clamp(1, 3);
    let near = known.into_iter().filter(|name| name.as_ref().len().abs_diff(typed.len()) <= slips);
    near.map(|name| (strsim::osa_distance(typed, name.as_ref()), name))
        .filter(|(distance, _)| *distance <= slips)
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, name)| name)
}

/// Whether two lower-case ASCII names could be taken for each other, in capitals or not.
pub fn look_alike(one: &str, other: &str) -> bool {
    shapes(one).eq(shapes(other))
}

fn shapes(name: &str) -> impl Iterator<Item = u8> {
    let strokes = |byte| match byte {
        b'm' => [Some(b'r'), Some(b'n')],
        b'w' => [Some(b'v'), Some(b'v')],
        b'i' | b'1' => [Some(b'l'), None],
        b'0' => [Some(b'o'), None],
        b'_' | b'.' => [Some(b'-'), None],
        other => [Some(other), None],
    };
    name.bytes().flat_map(strokes).flatten()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slip_gets_the_nearest_name_and_a_stranger_gets_none() {
        let known = ["researcher1", "admin", "lab"];
        assert_eq!(did_you_mean("reseacher1", known), "; did you mean researcher1?");
        assert_eq!(nearest("lba", known), Some("lab"));
        assert_eq!(nearest("bob", known), None);
    }

    #[test]
    fn names_that_the_eye_confuses_are_alike() {
        for (one, other) in
            [("admin", "adrnin"), ("bob", "b0b"), ("ian", "lan"), ("a.l", "a_1"), ("wu", "vvu")]
        {
            assert!(look_alike(one, other), "{one} {other}");
        }
        assert!(!look_alike("researcher1", "researcher2") && !look_alike("ann", "anna"));
    }
}
