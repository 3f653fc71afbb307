//! The steps of a queue in this process. Each mirrors the Redis script of the same name.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use tokio::time::Instant;

use super::order::Order;
use super::readers::ReaderList;
use crate::store::format::wall_clock;
use crate::store::scope::Scope;
use crate::write_behind::settings::{
    MAX_BYTES_IN_A_CALL, MAX_RECORDS_IN_A_CALL, MAX_TAG_BYTES, Settings,
};
use crate::write_behind::store::contract::{
    Admission, Claim, Decision, Lane, Levels, Outcome, Pick, Reader, Readers, Record, Settlement,
    Write, micros,
};
use crate::write_behind::store::failure::Failure;

/// What a tag takes in Redis beside its name.
const TAG_OVERHEAD: usize = 18;
/// A held record's score up to this is its batch limit, and a higher one is a time.
const LARGEST_BATCH: u64 = MAX_RECORDS_IN_A_CALL as u64;

pub(super) struct State {
    /// One moment on the monotonic clock, and on the wall clock.
    started: (Instant, Duration),
    last_stamp: u64,
    hurried_up_to: u64,
    bytes: usize,
    stored: HashMap<String, Stored>,
    waiting: Order,
    ready: Order,
    held: Order,
    aside: Order,
    readers: ReaderList,
}

#[derive(Default)]
struct Stored {
    version: u64,
    payload: Vec<u8>,
    /// Each with the last version that named it.
    tags: BTreeMap<String, u64>,
    tag_bytes: usize,
    claim: Option<u64>,
    failure: Option<Failure>,
}

impl State {
    pub(super) fn new() -> Self {
        let [waiting, ready, held, aside] = Default::default();
        let (started, stored) = ((Instant::now(), wall_clock()), HashMap::new());
        Self {
            started,
            last_stamp: 0,
            hurried_up_to: 0,
            bytes: 0,
            stored,
            waiting,
            ready,
            held,
            aside,
            readers: ReaderList::default(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.stored.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.stored.is_empty() && self.readers.is_empty()
    }

    pub(super) fn levels(&self) -> Levels {
        Levels {
            now: self.now(),
            last_stamp: self.last_stamp,
            hurried_up_to: self.hurried_up_to,
            bytes: self.bytes as u64,
            waiting: self.waiting.tally(),
            ready: self.ready.tally(),
            set_aside: self.aside.tally(),
            held: self.held.tally(),
        }
    }

    pub(super) fn append(&mut self, writes: &[Write], settings: &Settings) -> Vec<Admission> {
        let version = self.stamp();
        writes.iter().map(|write| self.admit(write, version, settings)).collect()
    }

    fn admit(&mut self, write: &Write, version: u64, settings: &Settings) -> Admission {
        let Write { key, payload, .. } = write;
        let old = self.stored.get(key);
        let is_new = |tag: &&String| old.is_none_or(|old| !old.tags.contains_key(*tag));
        let new_tags: BTreeSet<&String> = write.tags.iter().filter(is_new).collect();
        let tag_bytes = old.map_or(0, |old| old.tag_bytes) + size_of_tags(new_tags.into_iter());
        let size = key.len() + payload.len() + tag_bytes;
        let bytes = self.bytes + size - old.map_or(0, |old| old.size(key));
        if tag_bytes > MAX_TAG_BYTES {
            return Admission::TooManyTags;
        } else if (old.is_none() && self.len() >= settings.capacity)
            || bytes > settings.capacity_bytes.max(self.bytes)
        {
            return Admission::Full;
        }
        // A record that was set aside keeps its age, or a `flush` would stop waiting for it.
        let age = if old.is_none() { Some(version) } else { self.aside.remove(key) };
        let stored = self.stored.entry(key.clone()).or_default();
        (stored.version, stored.payload, stored.tag_bytes) = (version, payload.clone(), tag_bytes);
        stored.tags.extend(write.tags.iter().map(|tag| (tag.clone(), version)));
        self.bytes = bytes;
        if let Some(age) = age {
            self.make_ready(key, age);
        }
        Admission::Accepted
    }

    pub(super) fn read(&mut self, key: &str, reader: Option<Reader>) -> Option<Vec<u8>> {
        if let Some(reader) = reader {
            self.readers.add(reader, self.now());
        }
        self.stored.get(key).map(|stored| stored.payload.clone())
    }

    pub(super) fn readers(&self, scopes: &[Scope]) -> Readers {
        self.readers.find(scopes, self.now())
    }

    pub(super) fn claim(&mut self, lane: Lane, pick: Pick, settings: &Settings) -> Option<Claim> {
        self.levels().time_to_batch(lane, settings).filter(Duration::is_zero)?;
        let records = match lane {
            Lane::New => self.batch(self.ready.within(0..=u64::MAX), settings.batch_size, true),
            Lane::Retry => self.batch(self.retries_from(pick), settings.batch_size, true),
        };
        let (id, lease_end) = (self.stamp(), self.after(settings.lease));
        for Record { key, .. } in &records {
            self.ready.remove(key);
            self.held.insert(key, lease_end);
            self.stored.get_mut(key)?.claim = Some(id);
        }
        Some(Claim { id, records })
    }

    fn retries_from(&self, Pick { skip, among_largest }: Pick) -> impl Iterator<Item = &str> {
        let largest = self.held.highest_up_to(LARGEST_BATCH).filter(|_| among_largest);
        let (lowest, highest) = largest.map_or((0, self.now()), |limit| (limit, limit));
        let up_to = |score: u64| self.held.within(lowest..=score);
        let mut first =
            if skip > 0.0 { (up_to(highest).count() as f64 * skip) as usize } else { 0 };
        if first > 0
            && let Some(key) = up_to(highest).nth(first)
            && let Some(limit @ ..=LARGEST_BATCH) = self.held.score(key)
        {
            let batch = self.held.within(limit..=limit).take(limit as usize).count();
            first = first.min(up_to(limit).count() - batch);
        }
        up_to(highest).skip(first)
    }

    pub(super) fn renew(&mut self, claim: &Claim, lease: Duration) -> bool {
        let keys = || claim.records.iter().map(|record| &record.key);
        let holds_all = keys().all(|key| self.is_claimed_by(claim.id, key));
        let lease_end = self.after(lease);
        keys().filter(|_| holds_all).for_each(|key| self.held.insert(key, lease_end));
        holds_all
    }

    pub(super) fn settle(&mut self, claim: u64, Settlement { record, outcome }: &Settlement<'_>) {
        let (key, now) = (&record.key, self.now());
        let Some(stored) = self.stored.get_mut(key).filter(|stored| stored.claim == Some(claim))
        else {
            return;
        };
        let is_latest = stored.version == record.version;
        stored.claim = None;
        self.held.remove(key);
        if let Outcome::Written(Some(listing)) = outcome {
            self.readers.remove(*listing);
        }
        let (due, failure) = match outcome {
            Outcome::Written(_) if is_latest => return self.remove(key),
            Outcome::Written(_) => {
                self.bytes -= stored.size(key);
                stored.tags.retain(|_, version| *version > record.version);
                stored.tag_bytes = size_of_tags(stored.tags.keys());
                self.bytes += stored.size(key);
                return self.make_ready(key, claim);
            }
            Outcome::SetAside(failure) if is_latest => {
                stored.failure = Some(failure.clone());
                return self.aside.insert(key, self.waiting.remove(key).unwrap_or(claim));
            }
            Outcome::SetAside(failure) => (now, Some(failure)),
            Outcome::Split(failure) => (failure.batch_limit as u64, Some(failure)),
            Outcome::Held(pause, failure) => (now + micros(*pause), failure.as_ref()),
        };
        stored.failure = failure.cloned();
        self.held.insert(key, due);
    }

    pub(super) fn hurry(&mut self, up_to: u64) {
        self.hurried_up_to = self.hurried_up_to.max(up_to.min(self.last_stamp));
    }

    pub(super) fn list_set_aside(&self, start: usize) -> Vec<Record> {
        self.batch(self.aside.within(0..=u64::MAX).skip(start), MAX_RECORDS_IN_A_CALL, false)
    }

    pub(super) fn decide(&mut self, key: &str, how: Decision) -> Option<Vec<String>> {
        let age = self.aside.remove(key)?;
        let tags = self.stored.get(key)?.tags.keys().cloned().collect();
        match how {
            Decision::Retry => self.make_ready(key, age),
            Decision::Discard => self.remove(key),
        }
        Some(tags)
    }

    /// The first of `keys` that fit in one call.
    fn batch<'a>(
        &self,
        keys: impl Iterator<Item = &'a str>,
        mut limit: usize,
        obeys_failures: bool,
    ) -> Vec<Record> {
        let (mut records, mut bytes) = (Vec::new(), 0);
        for (key, stored) in keys.filter_map(|key| self.stored.get_key_value(key)) {
            if let Some(failure) = stored.failure.as_ref().filter(|_| obeys_failures) {
                limit = limit.min(failure.batch_limit);
            }
            bytes += stored.size(key);
            if !records.is_empty() && (records.len() >= limit || bytes > MAX_BYTES_IN_A_CALL) {
                break;
            }
            records.push(stored.to_record(key));
        }
        records
    }

    fn make_ready(&mut self, key: &str, age: u64) {
        self.waiting.insert(key, age);
        self.ready.insert(key, age);
        if let Some(stored) = self.stored.get_mut(key) {
            stored.failure = None;
        }
    }

    fn remove(&mut self, key: &str) {
        self.waiting.remove(key);
        self.bytes -= self.stored.remove(key).map_or(0, |stored| stored.size(key));
    }

    fn is_claimed_by(&self, claim: u64, key: &str) -> bool {
        self.stored.get(key).is_some_and(|stored| stored.claim == Some(claim))
    }

    fn now(&self) -> u64 {
        micros(self.started.1 + self.started.0.elapsed())
    }

    fn after(&self, time: Duration) -> u64 {
        self.now() + micros(time)
    }

    fn stamp(&mut self) -> u64 {
        self.last_stamp = self.now().max(self.last_stamp + 1);
        self.last_stamp
    }
}

impl Stored {
    fn size(&self, key: &str) -> usize {
        key.len() + self.payload.len() + self.tag_bytes
    }

    fn to_record(&self, key: &str) -> Record {
        Record {
            key: key.to_owned(),
            version: self.version,
            payload: self.payload.clone(),
            tags: self.tags.keys().cloned().collect(),
            failure: self.failure.clone(),
            was_abandoned: self.claim.is_some(),
        }
    }
}

/// As Redis stores them, so that the same writes fit in both.
fn size_of_tags<'a>(tags: impl Iterator<Item = &'a String>) -> usize {
    let escaped = |byte: u8| if byte.is_ascii_graphic() && byte != b'%' { 1 } else { 3 };
    tags.map(|tag| TAG_OVERHEAD + tag.bytes().map(escaped).sum::<usize>()).sum()
}
