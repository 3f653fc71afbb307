//! Keys: SHA-256 over parts that can't run into each other.

use std::hash::{Hash, Hasher};

use sha2::{Digest, Sha256};

/// The name of an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key([u8; 32]);

impl Key {
    pub(crate) fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// The first 64 bits.
    pub(crate) fn short(&self) -> u64 {
        let [a, b, c, d, e, f, g, h, ..] = self.0;
        u64::from_be_bytes([a, b, c, d, e, f, g, h])
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.short());
    }
}

/// Builds a [`Key`]. Each part is framed by its length, and each list is closed by a mark that no
/// length can be, so two different sequences of calls never hash the same bytes.
#[derive(Clone)]
pub(crate) struct KeyHasher(Sha256);

impl KeyHasher {
    const LONG_PART: u8 = 0xfe;
    const END: u8 = 0xff;

    /// Starts a key. `kind` keeps keys that are made for different purposes apart.
    pub(crate) fn new(kind: &str) -> Self {
        let mut hasher = Self(Sha256::new());
        hasher.part(kind);
        hasher
    }

    pub(crate) fn part(&mut self, part: impl AsRef<[u8]>) -> &mut Self {
        let part = part.as_ref();
        match u8::try_from(part.len()) {
            Ok(length) if length < Self::LONG_PART => self.0.update([length]),
            _ => {
                self.0.update([Self::LONG_PART]);
                self.0.update((part.len() as u64).to_be_bytes());
            }
        }
        self.0.update(part);
        self
    }

    /// Adds any number of parts, none included.
    pub(crate) fn list(&mut self, parts: impl IntoIterator<Item: AsRef<[u8]>>) -> &mut Self {
        for part in parts {
            self.part(part);
        }
        self.0.update([Self::END]);
        self
    }

    pub(crate) fn finish(&mut self) -> Key {
        Key(self.0.finalize_reset().into())
    }
}
