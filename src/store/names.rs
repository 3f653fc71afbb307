//! The names of the keys in a shared store.

use super::key::Key;
use super::scope::Scope;

/// How much of a key is in its name. A record's checksum covers all of it.
const KEY_BYTES: usize = 16;
const ENTRY: &str = ":e:";

/// The key names of one partition.
#[derive(Clone)]
pub(super) struct KeyNames {
    base: String,
}

impl KeyNames {
    pub(super) fn new(base: &str) -> Self {
        Self { base: base.to_owned() }
    }

    /// Where the log's position is kept.
    pub(super) fn head(&self) -> String {
        self.name(":head", &[])
    }

    /// One record of the log, in a store without streams.
    pub(super) fn record(&self, position: u64) -> String {
        self.name(":r:", &position.to_be_bytes())
    }

    pub(super) fn entry(&self, key: &Key) -> String {
        self.name(ENTRY, &key.as_bytes()[..KEY_BYTES])
    }

    pub(super) fn lock(&self, key: &Key) -> String {
        self.name(":l:", &key.as_bytes()[..KEY_BYTES])
    }

    pub(super) fn stamps(&self, scopes: &[Scope]) -> Vec<String> {
        self.entries_and_stamps(&[], scopes)
    }

    pub(super) fn entries_and_stamps(&self, keys: &[Key], scopes: &[Scope]) -> Vec<String> {
        let mut names = Vec::with_capacity(keys.len() + scopes.len());
        self.each_entry_and_stamp(keys, scopes, |name| names.push(name.to_owned()));
        names
    }

    /// [`Self::entries_and_stamps`], without an allocation for each.
    pub(super) fn each_entry_and_stamp(
        &self,
        keys: &[Key],
        scopes: &[Scope],
        mut take: impl FnMut(&str),
    ) {
        let mut name = String::new();
        for key in keys {
            take(self.write(&mut name, ENTRY, &key.as_bytes()[..KEY_BYTES]));
        }
        for scope in scopes {
            take(self.write(&mut name, ":s:", &scope.0.to_be_bytes()));
        }
    }

    fn name(&self, kind: &str, id: &[u8]) -> String {
        let mut name = String::new();
        self.write(&mut name, kind, id);
        name
    }

    /// Replaces the text of `name`. `id` has at most [`KEY_BYTES`].
    fn write<'a>(&self, name: &'a mut String, kind: &str, id: &[u8]) -> &'a str {
        const HEX: &[u8; 16] = b"0123456789abcdef";
        let mut hex = [0; 2 * KEY_BYTES];
        for (pair, byte) in hex.chunks_exact_mut(2).zip(id) {
            pair.copy_from_slice(&[HEX[usize::from(byte >> 4)], HEX[usize::from(byte & 15)]]);
        }
        name.clear();
        name.reserve(self.base.len() + kind.len() + hex.len());
        name.extend([&self.base, kind, str::from_utf8(&hex[..2 * id.len()]).unwrap_or_default()]);
        name
    }
}
