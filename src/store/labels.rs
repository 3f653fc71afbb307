//! The names of an entry's tags, kept so that an operator can see them.

use bytes::Bytes;

use crate::util::truncated;

const MAX_LABELS: usize = 256;
const MAX_LABEL_LENGTH: usize = 255;

/// The first tags, each cut to a length and preceded by it.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Labels(pub(super) Bytes);

impl Labels {
    pub(crate) fn new(tags: &[String]) -> Self {
        let mut bytes = Vec::new();
        for tag in tags.iter().take(MAX_LABELS) {
            let label = truncated(tag, MAX_LABEL_LENGTH);
            bytes.push(label.len() as u8);
            bytes.extend_from_slice(label.as_bytes());
        }
        Self(bytes.into())
    }

    /// Whether no tag can have been left out or cut short.
    pub(crate) fn are_whole(&self) -> bool {
        // A cut falls on the boundary of a character, which has up to four bytes.
        let is_short = |label: std::borrow::Cow<'_, str>| label.len() + 4 <= MAX_LABEL_LENGTH;
        !self.are_full() && self.iter().all(is_short)
    }

    pub(crate) fn are_full(&self) -> bool {
        self.iter().count() >= MAX_LABELS
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = std::borrow::Cow<'_, str>> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let (length, after) = rest.split_first()?;
            let label;
            (label, rest) = after.split_at_checked(usize::from(*length))?;
            Some(String::from_utf8_lossy(label))
        })
    }
}
