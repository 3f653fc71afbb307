//! What a queue asks of its store. Each call is one atomic step.

use std::time::Duration;

use super::failure::Failure;
use crate::Error;
use crate::store::scope::Scope;
use crate::util::BoxFuture;
use crate::write_behind::settings::Settings;

/// Every answer also tells how the queue stands after the call.
pub(crate) type Answer<'a, T> = BoxFuture<'a, Result<(T, Levels), Error>>;

pub(crate) trait QueueStore: Send + Sync {
    /// Fails if the store may evict the queue, or forbids a command that it needs.
    fn inspect(&self) -> BoxFuture<'_, Result<Durability, Error>>;

    /// Adds writes in order, under one version. An instance makes one such call at a time.
    fn append<'a>(
        &'a self,
        writes: &'a [Write],
        settings: &'a Settings,
    ) -> Answer<'a, Vec<Admission>>;

    /// The payload of a key's record, wherever that is. In the same step it lists the reader, if any.
    fn read<'a>(&'a self, key: &'a str, reader: Option<Reader>) -> Answer<'a, Option<Vec<u8>>>;

    /// Which of these keys' scopes something cached may depend on.
    fn readers<'a>(&'a self, scopes: &'a [Scope]) -> Answer<'a, Readers>;

    /// Holds a batch for one lease, if one is due.
    fn claim<'a>(
        &'a self,
        lane: Lane,
        pick: Pick,
        settings: &'a Settings,
    ) -> Answer<'a, Option<Claim>>;

    /// Holds a batch for another lease. `false` if a later claim has taken any of it.
    fn renew<'a>(&'a self, claim: &'a Claim, lease: Duration) -> Answer<'a, bool>;

    /// Ends a claim. A record that a later claim has taken is left alone.
    fn settle<'a>(&'a self, claim: u64, settlements: &'a [Settlement<'a>]) -> Answer<'a, ()>;

    /// Makes the writes up to this stamp due at once. Zero only asks for the levels.
    fn hurry(&self, up_to: u64) -> Answer<'_, ()>;

    /// Some of the records that are set aside, oldest first, from this position on.
    fn list_set_aside(&self, start: usize) -> Answer<'_, Vec<Record>>;

    /// Ends the wait of a record that is set aside. Returns its tags, or `None` if there is none.
    fn decide<'a>(&'a self, key: &'a str, how: Decision) -> Answer<'a, Option<Vec<String>>>;
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Durability {
    AppendOnlyFile,
    NoAppendOnlyFile,
    /// Redis won't say whether it has one, or what it evicts.
    Unknown,
    InProcess,
}

pub(crate) struct Write {
    pub(crate) key: String,
    pub(crate) payload: Vec<u8>,
    pub(crate) tags: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Admission {
    Accepted,
    Full,
    TooManyTags,
}

/// New records and failed ones are drained apart, so that neither holds up the other.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lane {
    /// Ready records, once there is a whole batch, or one is old enough or hurried.
    New,
    /// Held records whose back-off or lease has run out.
    Retry,
}

/// Where among the retries that are due a claim starts. They are in the order of their batch limits,
/// followed by those that have failed alone.
///
/// Near the end of those with one limit, a claim starts early enough for a whole batch. A pick stays while it
/// succeeds, so it would otherwise walk back through good records one at a time.
#[derive(Clone, Copy, Default)]
pub(crate) struct Pick {
    /// The share to pass over, from 0 to under 1.
    pub(crate) skip: f64,
    /// Only those with the highest batch limit count.
    pub(crate) among_largest: bool,
}

/// A read that something cached may depend on.
#[derive(Clone, Copy)]
pub(crate) struct Reader {
    pub(crate) scope: Scope,
    pub(crate) lasts: Duration,
    /// The most scopes that the queue lists.
    pub(crate) capacity: usize,
}

/// A scope that is listed as read, and until when.
#[derive(Clone, Copy)]
pub(crate) struct Listing(pub(crate) Scope, pub(crate) u64);

pub(crate) struct Readers {
    /// The list is full, or an instance that keeps none has lately used the queue.
    pub(crate) may_be_unlisted: bool,
    /// In the order asked.
    pub(crate) listings: Vec<Option<Listing>>,
}

pub(crate) struct Claim {
    pub(crate) id: u64,
    pub(crate) records: Vec<Record>,
}

pub(crate) struct Record {
    pub(crate) key: String,
    pub(crate) version: u64,
    pub(crate) payload: Vec<u8>,
    /// Those of every write that has merged into it.
    pub(crate) tags: Vec<String>,
    pub(crate) failure: Option<Failure>,
    /// Its last claim was never settled.
    pub(crate) was_abandoned: bool,
}

pub(crate) struct Settlement<'a> {
    pub(crate) record: &'a Record,
    pub(crate) outcome: Outcome,
}

pub(crate) enum Outcome {
    /// Its readers have been invalidated. Their listing goes too, unless a read has renewed it.
    Written(Option<Listing>),
    /// It is claimed again after this pause.
    Held(Duration, Option<Failure>),
    /// Its batch failed. It is claimed again before all whose batches may be larger, so that a bad
    /// record is narrowed down in few calls.
    Split(Failure),
    /// If it has a newer version by now, that one is tried instead.
    SetAside(Failure),
}

#[derive(Clone, Copy)]
pub(crate) enum Decision {
    Retry,
    Discard,
}

/// How a queue stands. A record's *age* is the stamp of its oldest write that is not in the database.
#[derive(Clone, Copy, Default)]
pub(crate) struct Levels {
    pub(crate) now: u64,
    pub(crate) last_stamp: u64,
    pub(crate) hurried_up_to: u64,
    pub(crate) bytes: u64,
    /// The records that are ready or held.
    pub(crate) waiting: Tally,
    pub(crate) ready: Tally,
    pub(crate) set_aside: Tally,
    /// In place of an age, these have the time at which they may be claimed again. That of a batch
    /// that was split is its batch limit, which as a time is long past.
    pub(crate) held: Tally,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) count: u64,
    pub(crate) oldest: Option<u64>,
}

impl Levels {
    /// Tasks take their answers in any order. One that is over a second older is no straggler: the
    /// store's clock was set back.
    pub(crate) fn is_just_before(&self, other: &Self) -> bool {
        (1..1_000_000).contains(&other.now.saturating_sub(self.now))
    }

    /// How long until a lane has a batch, if nothing else happens. `claim.lua` has the same rule.
    pub(crate) fn time_to_batch(&self, lane: Lane, settings: &Settings) -> Option<Duration> {
        let until = |time: u64| Duration::from_micros(time.saturating_sub(self.now));
        if lane == Lane::Retry {
            return self.held.oldest.map(until);
        }
        let oldest = self.ready.oldest?;
        let is_due = self.ready.count >= settings.batch_size as u64 || oldest <= self.hurried_up_to;
        Some(if is_due {
            Duration::ZERO
        } else {
            until(oldest.saturating_add(micros(settings.max_delay)))
        })
    }

    pub(crate) fn oldest_age(&self) -> Duration {
        Duration::from_micros(self.now.saturating_sub(self.waiting.oldest.unwrap_or(self.now)))
    }
}

impl Tally {
    pub(crate) fn reaches_back_to(&self, stamp: u64) -> bool {
        self.oldest.is_some_and(|oldest| oldest <= stamp)
    }
}

pub(super) fn micros(time: Duration) -> u64 {
    u64::try_from(time.as_micros()).unwrap_or(u64::MAX)
}
