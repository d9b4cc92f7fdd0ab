//! Compares the twelve words that someone has heard with those of a recovery's receiving key.

use strongroom_common::{Reason, Result};
use strongroom_keys::PublicIdentity;

const WORDS: usize = 12;

/// What came of typing words, unless so many are wrong that they are another key's, which is a failure.
#[derive(Debug, PartialEq, Eq)]
#[must_use]
pub enum Heard {
    /// All twelve have matched.
    Right(Vouched),
    /// They may be typed again.
    Slip(Slip),
}

/// A mistake in hearing or typing. Places count from 1.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Slip {
    /// This many words were typed, and not twelve.
    WrongCount(usize),
    /// All match but the one or two in these places, which may now be typed alone.
    Misheard(Vec<usize>),
    /// The words in these places are still wanted, and what was typed is neither those nor all twelve.
    StillWanted(Vec<usize>),
}

/// Shows that the words of one receiving key have been typed. Only that comparison makes one.
#[derive(Debug, PartialEq, Eq)]
pub struct Vouched(Box<PublicIdentity>);

/// The words of a key, as someone types what they hear.
pub(crate) struct WordCheck {
    receiver: PublicIdentity,
    /// The places, from 0, of those that have yet to match.
    open: Vec<usize>,
}

impl WordCheck {
    pub(crate) fn of(receiver: &PublicIdentity) -> Self {
        Self { receiver: receiver.clone(), open: (0..WORDS).collect() }
    }

    /// Takes all the words, or just those that were asked for again.
    pub(crate) fn hear(&mut self, typed: &str) -> Result<Heard> {
        let (real, heard) = (starts(&self.receiver.words()), starts(typed));
        let places = match heard.len() {
            WORDS => (0..WORDS).collect(),
            count if count == self.open.len() => self.open.clone(),
            _ if self.open.len() < WORDS => return Ok(Heard::Slip(Slip::StillWanted(self.wanted()))),
            count => return Ok(Heard::Slip(Slip::WrongCount(count))),
        };
        let wrong = places.into_iter().zip(heard).filter(|(place, word)| *word != real[*place]);
        let wrong: Vec<_> = wrong.map(|(place, _)| place).collect();
        self.open = (0..WORDS).collect();
        match wrong.len() {
            0 => Ok(Heard::Right(Vouched(self.receiver.clone().into()))),
            // Ten words are 110 bits, so this is the right key, misheard.
            1..=2 => {
                self.open = wrong;
                Ok(Heard::Slip(Slip::Misheard(self.wanted())))
            }
            count => Err(Reason::WrongReceiverWords.because(format!(
                "only {} of the twelve words match the order's receiving key, so nothing was done. If you heard right, someone else would get the key: tell a super-admin and the auditors",
                WORDS - count
            ))),
        }
    }

    /// Refuses what was heard for another order's receiving key.
    pub(crate) fn accept(&self, Vouched(heard): Vouched) -> Result<()> {
        if *heard != self.receiver {
            return Err(Reason::WrongReceiverWords.because(
                "the words that were heard are those of another receiving key, so nothing was done",
            ));
        }
        Ok(())
    }

    fn wanted(&self) -> Vec<usize> {
        self.open.iter().map(|place| place + 1).collect()
    }
}

/// No two of BIP 39's words share their first four letters.
fn starts(words: &str) -> Vec<String> {
    let words = words.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty());
    words.map(|word| format!("{word:.4}").to_lowercase()).collect()
}

#[cfg(test)]
mod tests {
    use strongroom_keys::Identity;

    use super::*;

    /// The key's words, with nonsense in the `wrong` places.
    fn misheard(key: &PublicIdentity, wrong: &[usize]) -> String {
        let words = key.words();
        let heard =
            (1..).zip(words.split(' ')).map(|(at, word)| if wrong.contains(&at) { "xxx" } else { word });
        heard.collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn only_the_words_that_were_misheard_may_be_typed_alone() {
        let key = Identity::generate().public();
        let (words, mut check) = (key.words(), WordCheck::of(&key));
        let word = |place: usize| words.split(' ').nth(place - 1).unwrap();
        for (typed, slip) in [
            (word(5), Slip::WrongCount(1)),
            (misheard(&key, &[5, 11]).as_str(), Slip::Misheard(vec![5, 11])),
            (word(5), Slip::StillWanted(vec![5, 11])),
            (format!("{} xxx", word(5)).as_str(), Slip::Misheard(vec![11])),
            ("xxx", Slip::Misheard(vec![11])),
        ] {
            assert_eq!(check.hear(typed), Ok(Heard::Slip(slip)), "{typed}");
        }
        assert_eq!(check.hear(word(11)), Ok(Heard::Right(Vouched(key.into()))));
    }

    #[test]
    fn all_twelve_may_follow_a_slip_and_three_wrong_are_a_refusal() {
        let key = Identity::generate().public();
        let after_a_slip = || {
            let mut check = WordCheck::of(&key);
            assert_eq!(check.hear(&misheard(&key, &[5, 11])), Ok(Heard::Slip(Slip::Misheard(vec![5, 11]))));
            check
        };
        assert!(matches!(after_a_slip().hear(&key.words()), Ok(Heard::Right(_))));
        let mut check = after_a_slip();
        let refusal = check.hear(&misheard(&key, &[5, 9, 11])).unwrap_err();
        assert!(
            refusal.reason() == Reason::WrongReceiverWords && refusal.to_string().starts_with("only 9 of")
        );
        assert_eq!(check.hear("one two three"), Ok(Heard::Slip(Slip::WrongCount(3))));
    }

    #[test]
    fn the_words_of_one_key_vouch_for_no_other() {
        let [one, other] = [(); 2].map(|()| Identity::generate().public());
        let Ok(Heard::Right(vouched)) = WordCheck::of(&one).hear(&one.words()) else { panic!("misheard") };
        let refusal = WordCheck::of(&other).accept(vouched).unwrap_err();
        assert!(
            refusal.reason() == Reason::WrongReceiverWords
                && refusal.to_string().contains("another receiving key")
        );
    }
}
