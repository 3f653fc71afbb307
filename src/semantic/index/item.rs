//! What an index holds of one request, and its bytes. `docs/contributing/format.md` has the layout.

use crate::semantic::guard::Words;
use crate::semantic::vector::Vector;
use crate::store::key::Key;

/// Stands for all of a request but its prompt. Only prompts of one group are compared.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::semantic) struct Group([u8; 16]);

#[derive(Clone)]
pub(in crate::semantic) struct Item {
    pub(in crate::semantic) group: Group,
    /// The request's exact key.
    pub(in crate::semantic) key: Key,
    pub(in crate::semantic) words: Words,
    pub(in crate::semantic) vector: Vector,
}

/// An item that a search has found.
pub(in crate::semantic) struct Neighbour {
    pub(in crate::semantic) key: Key,
    pub(in crate::semantic) words: Words,
    pub(in crate::semantic) score: f32,
    /// Higher for one that was added later.
    pub(in crate::semantic) added: u64,
}

impl Group {
    /// `key` is that of the request without its prompt.
    pub(in crate::semantic) fn of(key: &Key) -> Self {
        Self(std::array::from_fn(|index| key.as_bytes()[index]))
    }

    /// The group that `bytes` start with, and what follows it.
    pub(super) fn split_off(bytes: &[u8]) -> Option<(Self, &[u8])> {
        bytes.split_first_chunk().map(|(group, rest)| (Self(*group), rest))
    }

    pub(in crate::semantic) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub(super) fn to_hex(self) -> String {
        format!("{:032x}", u128::from_be_bytes(self.0))
    }
}

impl Item {
    /// Its key and its words, which are its name in a vector set.
    pub(super) fn label(&self) -> Vec<u8> {
        [&self.key.as_bytes()[..], &self.words.to_bytes()].concat()
    }

    pub(super) fn parse_label(label: &[u8]) -> Option<(Key, Words)> {
        let (key, words) = label.split_first_chunk()?;
        Some((Key::from_bytes(*key), Words::from_bytes(words)?))
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        [self.group.as_bytes(), &self.vector.to_bytes(), &self.label()].concat()
    }

    /// `None` if they are damaged.
    pub(super) fn from_bytes(bytes: &[u8], dimensions: usize) -> Option<Self> {
        let (group, rest) = Group::split_off(bytes)?;
        let (vector, label) = rest.split_at_checked(2 * dimensions)?;
        let (key, words) = Self::parse_label(label)?;
        Some(Self { group, key, words, vector: Vector::from_bytes(vector)? })
    }
}
