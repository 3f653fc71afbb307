//! Words that a model finds close to their opposites: "to" and "from", "lock" and "unlock".
//!
//! The index has only hashes of a stored prompt's words. So the prompt that asks works out the hashes
//! of its words' opposites, and looks for those.

use std::collections::HashSet;

use super::english;
use super::words::{Kind, Word, hash, spellings};

/// How many words after a direction may be the place that it leads to.
const PLACE_WORDS: usize = 2;

/// For each word of a prompt that has opposites: its own forms, and theirs.
#[derive(Default)]
pub(in crate::semantic) struct Opposites(Vec<Contrast>);

struct Contrast {
    own: HashSet<u32>,
    opposite: HashSet<u32>,
    /// Either side is so common that only what follows tells a direction, as with "to" in "how to".
    needs_place: bool,
}

impl Opposites {
    pub(in crate::semantic) fn of(prompt: &str, salt: &[u8]) -> Self {
        let hashes = |words: &[String]| words.iter().map(|word| hash(word, salt)).collect();
        let distinct: HashSet<String> =
            spellings(prompt).into_iter().map(|(_, word)| word).collect();
        let contrasts = distinct.iter().flat_map(|word| english::contrasts(word));
        let contrast = |[own, opposite]: [Vec<String>; 2]| Contrast {
            needs_place: own.iter().chain(&opposite).any(|word| word == "to"),
            own: hashes(&own),
            opposite: hashes(&opposite),
        };
        Self(contrasts.map(contrast).collect())
    }

    /// Whether `stored` says the opposite of `asked`, whose opposites these are.
    pub(super) fn are_in(&self, asked: &[Word], stored: &[Word]) -> bool {
        self.0.iter().any(|Contrast { own, opposite, needs_place }| {
            let has = |words: &[Word], side: &HashSet<u32>| {
                words.iter().any(|it| side.contains(&it.hash()))
            };
            let only = |words: &[Word], side, other_side| {
                &places(words, side) - &places(words, other_side)
            };
            has(stored, opposite)
                && (!(*needs_place || has(asked, opposite) || has(stored, own))
                    || !only(asked, own, opposite).is_disjoint(&only(stored, opposite, own)))
        })
    }
}

/// The words that follow one of `side`, but for fillers. `None` stands for the prompt's end.
fn places(words: &[Word], side: &HashSet<u32>) -> HashSet<Option<u32>> {
    let starts = (0..words.len()).filter(|at| side.contains(&words[*at].hash()));
    let following = |at: usize| {
        let is_last = at + 1 == words.len();
        let phrase = words[at + 1..].iter().skip_while(|word| word.kind() == Kind::Filler);
        let phrase = phrase.take_while(|word| word.kind() != Kind::Filler).take(PLACE_WORDS);
        phrase.map(|word| Some(word.hash())).chain(is_last.then_some(None))
    };
    starts.flat_map(following).collect()
}
