//! A prompt as the guard sees it, and as the index stores it: a kind and a hash for each word.

use std::sync::Arc;

use super::english;
use crate::store::key::KeyHasher;

const HASH_BITS: u32 = 29;
/// The ASCII signs that change a sum, a price or the name of a programming language.
const SIGNS: &str = "+*=<>%^#$&|~";
/// The only symbols outside ASCII that don't count. The model may take any two others for the same.
const PUNCTUATION: &str = "‘“”„«»–—…¿¡。，、？！：；（）";

#[derive(Clone, Default)]
pub(in crate::semantic) struct Words(Arc<[Word]>);

#[derive(Clone, Copy)]
pub(super) struct Word(u32);

/// The numbers are part of the stored format.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Plain = 0,
    Filler = 1,
    /// A number, a sign or a negation.
    Exact = 2,
    Name = 3,
    Choice = 4,
    Question = 5,
}

#[derive(Clone, Copy)]
enum Piece<'a> {
    /// A word, a number or any other character.
    Text(&'a str),
    /// A character that is punctuation elsewhere, and here is part of a number or a formula.
    Sign(&'a str),
}

impl Words {
    /// `salt` makes one word's hash differ from group to group.
    pub(in crate::semantic) fn of(prompt: &str, salt: &[u8]) -> Self {
        let word =
            |(kind, text): (Kind, String)| Word((kind as u32) << HASH_BITS | hash(&text, salt));
        Self(spellings(prompt).into_iter().map(word).collect())
    }

    pub(in crate::semantic) fn to_bytes(&self) -> Vec<u8> {
        self.0.iter().flat_map(|word| word.0.to_le_bytes()).collect()
    }

    pub(in crate::semantic) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (words, []) = bytes.as_chunks() else { return None };
        Some(Self(words.iter().map(|word| Word(u32::from_le_bytes(*word))).collect()))
    }

    pub(super) fn as_slice(&self) -> &[Word] {
        &self.0
    }
}

impl Word {
    /// One that a later release has added has to agree, which is the safe side.
    pub(super) fn kind(&self) -> Kind {
        let known =
            [Kind::Plain, Kind::Filler, Kind::Exact, Kind::Name, Kind::Choice, Kind::Question];
        known.get((self.0 >> HASH_BITS) as usize).copied().unwrap_or(Kind::Exact)
    }

    pub(super) fn hash(&self) -> u32 {
        self.0 % (1 << HASH_BITS)
    }
}

/// The kind and the spelling of each word that counts.
pub(super) fn spellings(prompt: &str) -> Vec<(Kind, String)> {
    let (mut words, mut starts_sentence) = (Vec::new(), true);
    for piece in pieces(&prompt.replace('’', "'")) {
        if matches!(piece, Piece::Text("." | "?" | "!" | ":" | "\n")) {
            starts_sentence = true;
        } else if let Some(word) = classify(piece, starts_sentence) {
            words.push(word);
            starts_sentence = false;
        }
    }
    words
}

pub(super) fn hash(spelling: &str, salt: &[u8]) -> u32 {
    KeyHasher::new("word").part(salt).part(spelling).finish().short() as u32 % (1 << HASH_BITS)
}

/// A word may have apostrophes inside, and a number points and commas.
fn pieces(text: &str) -> impl Iterator<Item = Piece<'_>> {
    let mut characters = text.char_indices().peekable();
    let next_is = |at: usize, test: fn(char) -> bool| text[at + 1..].starts_with(test);
    std::iter::from_fn(move || {
        let (start, first) = characters.next()?;
        let goes_on = |&(at, next): &(usize, char)| match next {
            '\'' => first.is_alphabetic() && next_is(at, char::is_alphabetic),
            '.' | ',' => first.is_numeric() && next_is(at, char::is_numeric),
            _ if first.is_numeric() => next.is_numeric(),
            _ => first.is_alphabetic() && next.is_alphabetic(),
        };
        while characters.next_if(goes_on).is_some() {}
        let end = characters.peek().map_or(text.len(), |(end, _)| *end);
        let is_sign = is_sign(&text[..start], first, &text[end..]);
        Some(if is_sign { Piece::Sign(&text[start..end]) } else { Piece::Text(&text[start..end]) })
    })
}

fn is_sign(before: &str, character: char, after: &str) -> bool {
    let follows_word = before.ends_with(char::is_alphabetic);
    match character {
        '-' => !follows_word && after.trim_start().starts_with(char::is_numeric),
        '/' => after.trim_start().starts_with(char::is_numeric),
        '.' => !follows_word && after.starts_with(char::is_numeric),
        '!' => before.ends_with(char::is_numeric) || after.starts_with('='),
        '(' => after.starts_with(char::is_numeric),
        ')' => before.ends_with(char::is_numeric),
        _ if character.is_ascii() => SIGNS.contains(character),
        _ => {
            !(character.is_alphanumeric()
                || character.is_whitespace()
                || PUNCTUATION.contains(character))
        }
    }
}

/// A piece's kind, and the one spelling that its variants share. `None` for what doesn't count.
fn classify(piece: Piece<'_>, starts_sentence: bool) -> Option<(Kind, String)> {
    match piece {
        Piece::Text(word) if word.starts_with(char::is_alphabetic) => {
            classify_word(word, starts_sentence)
        }
        Piece::Text(other) if !other.starts_with(char::is_numeric) => None,
        Piece::Text(exact) | Piece::Sign(exact) => Some((Kind::Exact, exact.to_owned())),
    }
}

fn classify_word(piece: &str, starts_sentence: bool) -> Option<(Kind, String)> {
    let piece = match piece.rsplit_once('\'') {
        Some((word, ending)) if english::is_contraction(&ending.to_lowercase()) => word,
        _ => piece,
    };
    let word = piece.to_lowercase().replace('\'', "");
    if english::is_conjunction(&word) {
        return None;
    } else if english::is_negation(&word) {
        return Some((Kind::Exact, "not".to_owned()));
    } else if let Some(number) = english::number(&word) {
        return Some((Kind::Exact, number));
    }
    let is_capital = piece.starts_with(char::is_uppercase) && piece != "I";
    // A script without capitals may be all names, and the model may not know its characters at all.
    let has_no_case =
        !piece.contains(|letter: char| letter.is_lowercase() || letter.is_uppercase());
    let is_title_case = piece.len() > 1 && !piece.chars().skip(1).any(char::is_uppercase);
    let kind = if english::is_question(&word) && (is_title_case || starts_sentence) {
        Kind::Question
    } else if english::is_filler(&word) && is_title_case {
        Kind::Filler
    } else if is_capital && !starts_sentence {
        Kind::Name
    } else if english::is_choice(&word) {
        Kind::Choice
    } else if english::is_filler(&word) {
        Kind::Filler
    } else if is_capital || has_no_case || word.len() == 1 {
        Kind::Name
    } else {
        Kind::Plain
    };
    // The capital at the end of "HTTPS" is no plural.
    Some((kind, if piece.ends_with('s') { english::singular(&word) } else { &word }.to_owned()))
}
