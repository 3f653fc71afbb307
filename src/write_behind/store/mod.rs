//! Where a queue's records live: [`redis`] or [`memory`]. Both follow the same rules.
//!
//! A key has one *record*: its latest write, with a version. A record is in one of three places.
//!
//! ```text
//!            append          claim             settle: written
//!           ───────► ready ─────────► held ───────────────────► gone
//!                      ▲              │  ▲ │
//!                      │   written,   │  └─┘ failed, or its lease ran out: claimed again
//!                      ├── but newer ─┤
//!                      │              ▼ out of tries
//!                      └─────────── aside
//!                 append, or retry
//! ```
//!
//! An append replaces a held record's value and leaves it held. So one key is with one writer at a
//! time, and a record goes only if it still has the version that was written.
//!
//! The store also lists the keys that something cached has read, so that only those are invalidated.
//!
//! Times are microseconds on the queue's clock. A *stamp* is such a time that is higher than every
//! earlier stamp. Each append takes one as its version, and each claim as its id.

mod contract;
mod failure;
mod memory;
mod redis;

pub(super) use self::contract::{
    Admission, Answer, Claim, Decision, Durability, Lane, Levels, Listing, Outcome, Pick,
    QueueStore, Reader, Record, Settlement, Write,
};
pub(super) use self::failure::Failure;
pub(super) use self::memory::MemoryQueue;
pub(super) use self::redis::RedisQueue;
#[cfg(any(test, all(fuzzing, feature = "full")))]
pub(crate) use self::redis::fuzz;
