//! The names of the keys in Redis.

use std::fmt::Write;

use crate::store::key::Key;
use crate::store::scope::Scope;

/// The hash tag of each partition in a Cluster, with its slot. The slots are evenly spaced, so
/// the usual contiguous ranges get equal shares. This table is part of the stored format.
#[rustfmt::skip]
pub(super) const CLUSTER_PARTITIONS: [(&str, u16); 16] = [
    ("giq", 511), ("mws", 1536), ("kld", 2559), ("arf", 3584),
    ("dni", 4609), ("eoi", 5632), ("rvn", 6655), ("acd", 7680),
    ("gxm", 8704), ("eow", 9727), ("rvp", 10752), ("acz", 11775),
    ("gio", 12800), ("fho", 13825), ("ceb", 14848), ("arx", 15871),
];

/// The key names of one partition.
#[derive(Clone)]
pub(super) struct Names {
    base: String,
    pub(super) slot: u16,
    pub(super) head: String,
    pub(super) log: String,
}

impl Names {
    pub(super) fn new(prefix: &str) -> Self {
        let (head, log) = (format!("{prefix}:head"), format!("{prefix}:log"));
        Self { base: prefix.to_owned(), slot: 0, head, log }
    }

    pub(super) fn in_slot(prefix: &str, tag: &str, slot: u16) -> Self {
        Self { slot, ..Self::new(&format!("{prefix}:{{{tag}}}")) }
    }

    pub(super) fn is_first(&self) -> bool {
        self.slot <= CLUSTER_PARTITIONS[0].1
    }

    pub(super) fn entry(&self, key: &Key) -> String {
        self.name(":e:", key.as_bytes())
    }

    pub(super) fn lock(&self, key: &Key) -> String {
        self.name(":l:", key.as_bytes())
    }

    pub(super) fn stamps(&self, scopes: &[Scope]) -> Vec<String> {
        scopes.iter().map(|scope| self.name(":s:", &scope.0.to_be_bytes())).collect()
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

/// Scopes as a record of the log.
pub(super) fn record(scopes: &[Scope]) -> String {
    scopes.iter().fold(String::new(), |mut record, scope| {
        let _ = write!(record, "{scope}");
        record
    })
}
