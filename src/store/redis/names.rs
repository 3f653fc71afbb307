//! The names of the keys in Redis.

use std::ops::Deref;

use crate::store::names::KeyNames;
use crate::store::scope::Scope;
use crate::util::random;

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
    keys: KeyNames,
    pub(super) slot: u16,
    pub(super) head: String,
    pub(super) log: String,
    /// The log's position, as a string. See [`super::reads`].
    pub(super) mark: String,
    /// A copy of the latest log records. See `tail.lua`.
    pub(super) tail: String,
    /// What all the members have acknowledged, for a moment. See `tally.lua`.
    pub(super) tally: String,
    base: String,
}

impl Names {
    pub(super) fn new(prefix: &str) -> Self {
        let keys = KeyNames::new(prefix);
        let [log, mark, tail, tally] =
            ["log", "mark", "tail", "tally"].map(|name| format!("{prefix}:{name}"));
        Self { slot: 0, head: keys.head(), log, mark, tail, tally, base: prefix.to_owned(), keys }
    }

    pub(super) fn in_slot(prefix: &str, tag: &str, slot: u16) -> Self {
        Self { slot, ..Self::new(&format!("{prefix}:{{{tag}}}")) }
    }

    /// The keys of a script that invalidates.
    pub(super) fn stamps_and_mark(&self, scopes: &[Scope]) -> Vec<String> {
        let mut names = self.stamps(scopes);
        names.push(self.mark.clone());
        names
    }

    /// The name of one of an addition's keys.
    pub(super) fn of_addition(&self, key: &str) -> String {
        format!("{}:{key}", self.base)
    }

    /// A new name that nothing else has.
    pub(super) fn sample(&self) -> String {
        format!("{}:w:{:016x}", self.base, random())
    }

    pub(super) fn is_first(&self) -> bool {
        self.slot <= CLUSTER_PARTITIONS[0].1
    }
}

impl Deref for Names {
    type Target = KeyNames;

    fn deref(&self) -> &KeyNames {
        &self.keys
    }
}
