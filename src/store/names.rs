//! The names of the keys in a shared store.

use super::key::Key;
use super::scope::Scope;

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
        self.name(":e:", key.as_bytes())
    }

    pub(super) fn lock(&self, key: &Key) -> String {
        self.name(":l:", key.as_bytes())
    }

    pub(super) fn stamps(&self, scopes: &[Scope]) -> Vec<String> {
        self.entries_and_stamps(&[], scopes)
    }

    pub(super) fn entries_and_stamps(&self, keys: &[Key], scopes: &[Scope]) -> Vec<String> {
        let stamps = scopes.iter().map(|scope| self.name(":s:", &scope.0.to_be_bytes()));
        keys.iter().map(|key| self.entry(key)).chain(stamps).collect()
    }

    fn name(&self, kind: &str, id: &[u8]) -> String {
        const HEX: &[u8; 16] = b"0123456789abcdef";
        let mut name = String::with_capacity(self.base.len() + kind.len() + 2 * id.len());
        name.push_str(&self.base);
        name.push_str(kind);
        let nibbles = id.iter().flat_map(|byte| [byte >> 4, byte & 15]);
        name.extend(nibbles.map(|nibble| char::from(HEX[usize::from(nibble)])));
        name
    }
}
