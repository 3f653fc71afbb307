//! The guard: what two prompts must agree in, however high they score.
//!
//! A model puts "10 miles to km" and "10 km to miles" almost in one place, and likewise two prompts
//! that differ in a number, a name or a "not". The guard sees each word's kind and hash, and no text.

mod english;
mod opposites;
mod words;

use std::collections::{HashMap, HashSet};

pub(super) use self::opposites::Opposites;
pub(super) use self::words::Words;
use self::words::{Kind, Word};

/// `opposites` are those of `one`.
pub(super) fn accepts(one: &Words, opposites: &Opposites, other: &Words) -> bool {
    let (one, other) = (one.as_slice(), other.as_slice());
    // A word that is a name in either prompt is one in both, so case alone makes no difference.
    let names = hashes(one.iter().chain(other), Kind::Name);
    let must_agree = |word: &&Word| word.kind() == Kind::Exact || names.contains(&word.hash());
    let in_order =
        |words: &[Word]| words.iter().filter(must_agree).map(Word::hash).collect::<Vec<u32>>();
    in_order(one) == in_order(other)
        && !choose_differently(one, other, Kind::Choice)
        && !choose_differently(one, other, Kind::Question)
        && !opposites.are_in(one, other)
        && !has_three_reversed(&places_in(other, one))
        && swappable_pairs(one)
            .is_disjoint(&swappable_pairs(other).iter().map(|&(a, b)| (b, a)).collect())
}

fn hashes<'a>(words: impl IntoIterator<Item = &'a Word>, kind: Kind) -> HashSet<u32> {
    words.into_iter().filter(|word| word.kind() == kind).map(Word::hash).collect()
}

/// Whether each has a word of this kind that the other lacks: "before" and "after", or "how" and "why".
fn choose_differently(one: &[Word], other: &[Word], kind: Kind) -> bool {
    let (one, other) = (hashes(one, kind), hashes(other, kind));
    !one.is_subset(&other) && !other.is_subset(&one)
}

/// Where `prompt` has each of `words`, for those that both have equally often.
fn places_in(prompt: &[Word], words: &[Word]) -> Vec<usize> {
    let by_hash = |words: &[Word]| {
        let mut places: HashMap<u32, Vec<usize>> = HashMap::new();
        for (place, word) in words.iter().enumerate().rev() {
            places.entry(word.hash()).or_default().push(place);
        }
        places
    };
    let (mut places, own) = (by_hash(prompt), by_hash(words));
    places.retain(|hash, places| own.get(hash).is_some_and(|own| own.len() == places.len()));
    words.iter().filter_map(|word| places.get_mut(&word.hash())?.pop()).collect()
}

/// Two words that trade places around a third put three in reverse order, as in "dog bites man".
/// Moving one phrase, as in "In Rust, how do I sort" and "How do I sort in Rust", never does.
fn has_three_reversed(places: &[usize]) -> bool {
    // The highest place so far, and the highest that has come after a higher one.
    let (mut highest, mut middle) = (0, 0);
    places.iter().any(|&place| {
        if place < highest {
            middle = middle.max(place);
        }
        highest = highest.max(place);
        place < middle
    })
}

/// The pairs of different words that have only a filler between them, as in "miles to km". These show a
/// swap even if the filler is another one, or is repeated elsewhere. A pair that is there both ways doesn't.
fn swappable_pairs(words: &[Word]) -> HashSet<(u32, u32)> {
    let pair = |three: &[Word]| {
        let [first, between, last] = three else { return None };
        let is_filler = [first, between, last].map(|word| word.kind() == Kind::Filler);
        (is_filler == [false, true, false]).then(|| (first.hash(), last.hash()))
    };
    let pairs: HashSet<(u32, u32)> = words.windows(3).filter_map(pair).collect();
    pairs.iter().copied().filter(|&(first, last)| !pairs.contains(&(last, first))).collect()
}
