//! Editions: how one fill of a key is told from the next.

use crate::util::random;

/// That of the stored format.
pub(super) const VERSION: u8 = 1;

/// The first bytes of a record: the version, and then random ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Edition(pub(crate) [u8; 8]);

impl Edition {
    pub(crate) fn new() -> Self {
        let mut edition = random().to_be_bytes();
        edition[0] = VERSION;
        Self(edition)
    }

    pub(crate) fn of(record: &[u8]) -> Option<Self> {
        record.first_chunk().copied().map(Self)
    }
}
