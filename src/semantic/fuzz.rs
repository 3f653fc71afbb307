//! The fuzzer's targets for semantic hits.

use super::guard::{self, Opposites, Words};
pub(crate) use super::index::fuzz::item;
use super::prompt::Finder;

/// A request's body. Its lines are also taken for prompts, for the guard to compare.
pub(crate) fn prompt(input: &[u8]) {
    for finder in [Finder::LastUserMessage, Finder::Pointer("/prompt".to_owned())] {
        if let Ok(prompt) = finder.find(input, 256) {
            assert!(!prompt.text.trim().is_empty() && prompt.rest != input);
        }
    }
    let text = String::from_utf8_lossy(input);
    let (one, other) = text.split_once('\n').unwrap_or((&text, ""));
    let accepts = |asked: &str, stored: &str| {
        let [words, stored] = [asked, stored].map(|prompt| Words::of(prompt, b"salt"));
        guard::accepts(&words, &Opposites::of(asked, b"salt"), &stored)
    };
    assert_eq!(accepts(one, other), accepts(other, one));
}
