//! Who invalidates what: an event for each invalidation, and for the admin page this instance's latest
//! and most frequent ones.

#[cfg(feature = "admin")]
pub(crate) use self::history::{History, Seen};
use crate::util::truncated;

/// An invalidation's further names are only counted.
const MAX_NAMES: usize = 100;
const MAX_NAME_BYTES: usize = 255;

/// One name in an invalidation.
pub(crate) struct Named<'a> {
    pub(crate) kind: &'static str,
    pub(crate) name: &'a str,
    pub(crate) is_soft: bool,
}

pub(super) fn log<'a>(names: impl ExactSizeIterator<Item = Named<'a>> + Clone, route: &str) {
    let shown = || {
        Vec::from_iter(
            names.clone().take(MAX_NAMES).map(|it| (it.kind, truncated(it.name, MAX_NAME_BYTES))),
        )
    };
    tracing::debug!(names = ?shown(), count = names.len(), route, soft = names.clone().all(|it| it.is_soft), "invalidating");
}

#[cfg(feature = "admin")]
mod history {
    use std::collections::HashMap;
    use std::hash::BuildHasher;

    use tokio::time::Instant;

    use super::{MAX_NAME_BYTES, MAX_NAMES, Named, truncated};

    /// At twice this many names, it keeps only this many: half are the latest, and half the most frequent.
    const KEPT: usize = 128;

    #[derive(Default)]
    pub(crate) struct History {
        seen: HashMap<u64, Seen>,
        count: u64,
    }

    /// One name, as invalidated from one route.
    #[derive(Clone)]
    pub(crate) struct Seen {
        pub(crate) kind: &'static str,
        pub(crate) name: String,
        pub(crate) route: String,
        pub(crate) is_soft: bool,
        pub(crate) count: u64,
        pub(crate) last_at: Instant,
        /// Higher for a later one.
        order: u64,
    }

    impl History {
        pub(crate) fn note<'a>(&mut self, names: impl Iterator<Item = Named<'a>>, route: &str) {
            let now = Instant::now();
            for Named { kind, name, is_soft } in names.take(MAX_NAMES) {
                if self.seen.len() >= 2 * KEPT {
                    self.make_room();
                }
                let name = truncated(name, MAX_NAME_BYTES);
                let id = self.seen.hasher().hash_one((kind, name, route, is_soft));
                let new = || Seen {
                    kind,
                    name: name.into(),
                    route: route.into(),
                    is_soft,
                    count: 0,
                    last_at: now,
                    order: 0,
                };
                let seen = self.seen.entry(id).or_insert_with(new);
                // A response's tags are named twice in one invalidation: as promised, and as returned.
                seen.count += u64::from(seen.order <= self.count);
                (seen.last_at, seen.order) = (now, self.count + 1);
            }
            self.count += 1;
        }

        /// The first `count` by time, and by frequency.
        pub(crate) fn latest_and_most_frequent(&self, count: usize) -> [Vec<Seen>; 2] {
            [Self::by_time, Self::by_frequency].map(|rank| {
                let ids = self.first(count, rank);
                ids.iter().filter_map(|id| self.seen.get(id)).cloned().collect()
            })
        }

        fn make_room(&mut self) {
            let mut kept =
                [self.first(KEPT / 2, Self::by_time), self.first(KEPT / 2, Self::by_frequency)]
                    .concat();
            kept.sort_unstable();
            self.seen.retain(|id, _| kept.binary_search(id).is_ok());
        }

        fn first(&self, count: usize, rank: fn(&Seen) -> (u64, u64)) -> Vec<u64> {
            let mut ranked: Vec<((u64, u64), u64)> =
                self.seen.iter().map(|(id, seen)| (rank(seen), *id)).collect();
            ranked.sort_unstable();
            ranked.into_iter().rev().take(count).map(|(_, id)| id).collect()
        }

        fn by_time(seen: &Seen) -> (u64, u64) {
            (seen.order, 0)
        }

        fn by_frequency(seen: &Seen) -> (u64, u64) {
            (seen.count, seen.order)
        }
    }
}
