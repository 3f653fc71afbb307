//! A queue in Redis. All its keys are in one partition, and each step is one script.

#[cfg(any(test, all(fuzzing, feature = "full")))]
pub(crate) mod fuzz;
mod merge;
mod replies;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::vec::IntoIter;

use tokio::time::Instant;

use self::merge::merge;
use self::replies::{
    escape_name, join_tags, malformed, parse_admissions, parse_inspection, parse_levels,
    parse_number, parse_records, parse_tags, text,
};
use super::contract::{
    Admission, Answer, Claim, Decision, Durability, Lane, Levels, Listing, Outcome, Pick,
    QueueStore, Reader, Readers, Record, Settlement, Write, micros,
};
use super::failure::Failure;
use crate::Error;
use crate::engine::Engine;
use crate::store::FILL_WINDOW;
use crate::store::key::{Key, KeyHasher};
use crate::store::scope::Scope;
use crate::store::script::{AnswerTest, ScriptCall};
use crate::util::{BoxFuture, lock, random};
use crate::write_behind::settings::{
    MAX_BYTES_IN_A_CALL, MAX_RECORDS_IN_A_CALL, MAX_TAG_BYTES, Settings,
};

macro_rules! script {
    ($($file:literal)+) => { concat!($(include_str!(concat!("lua/", $file, ".lua"))),+) };
}

/// In the order of `prelude.lua`. The sender's key and the one that never exists follow.
const KEYS: [&str; 13] = [
    "totals", "values", "states", "tags", "waiting", "ready", "held", "aside", "claims",
    "failures", "readers", "unlisted", "nothing",
];
/// For how long a reading of the queue's clock is trusted, since two clocks drift apart.
const CLOCK_READING_LIFE: Duration = Duration::from_secs(60);
/// A larger record is read in a second call, which waits for room on the connection.
const SMALL_RECORD: usize = 8 << 10;
/// How often writes are sent that Redis finds late. A stall of this process is enough for that.
const MAX_SENDINGS: usize = 4;

/// A write that no replica has would be lost in a failover. So would a claim or a renewal, and then
/// two writers could hold one key. An answer with only the levels has changed nothing.
const IF_IT_TOOK_EFFECT: Option<AnswerTest> =
    Some(|answer| answer.get(1).is_some_and(|first| first != b"late"));

pub(crate) struct RedisQueue {
    engine: Arc<Engine>,
    /// Picks the partition.
    place: Key,
    keys: Vec<String>,
    /// The deadline of one call.
    timeout: Duration,
    appends: AtomicU64,
    /// A time on the queue's clock, and a moment here by which that time had come.
    clock: Mutex<Option<(u64, Instant)>>,
}

impl RedisQueue {
    pub(crate) fn new(engine: Arc<Engine>, name: &str, timeout: Duration) -> Self {
        let (escaped, sender) = (escape_name(name), format!("sender:{:016x}", random()));
        let keys = KEYS.into_iter().chain([sender.as_str(), "absent"]);
        Self {
            engine,
            place: KeyHasher::new("write-behind").part(name).finish(),
            keys: keys.map(|key| format!("q:{escaped}:{key}")).collect(),
            timeout,
            appends: AtomicU64::new(0),
            clock: Mutex::new(None),
        }
    }

    fn call(&self, source: &'static str, arguments: Vec<Vec<u8>>) -> ScriptCall {
        ScriptCall { source, keys: self.keys.clone(), arguments, answer_size: 0, took_effect: None }
    }

    /// Runs a script that has the prelude. `parse` gets the strings after the levels.
    fn step<'a, T>(
        &'a self,
        source: &'static str,
        arguments: Vec<Vec<u8>>,
        took_effect: Option<AnswerTest>,
        parse: impl FnOnce(IntoIter<Vec<u8>>) -> T + Send + 'a,
    ) -> Answer<'a, T> {
        self.run(ScriptCall { took_effect, ..self.call(source, arguments) }, parse)
    }

    fn run<'a, T>(
        &'a self,
        call: ScriptCall,
        parse: impl FnOnce(IntoIter<Vec<u8>>) -> T + Send + 'a,
    ) -> Answer<'a, T> {
        Box::pin(async move {
            let mut strings =
                self.engine.additions().run_script(&self.place, call).await?.into_iter();
            let levels: Levels =
                strings.next().and_then(|words| parse_levels(&words)).ok_or_else(malformed)?;
            *lock(&self.clock) = Some((levels.now, Instant::now()));
            Ok((parse(strings), levels))
        })
    }

    /// A time on the queue's clock that has passed when a call that starts now times out. Without a
    /// reading it is zero: the call is then late, and its answer has one.
    fn deadline(&self) -> u64 {
        let reading = lock(&self.clock).filter(|(_, at)| at.elapsed() < CLOCK_READING_LIFE);
        reading.map_or(0, |(time, at)| time.saturating_add(micros(at.elapsed() + self.timeout)))
    }
}

impl QueueStore for RedisQueue {
    fn inspect(&self) -> BoxFuture<'_, Result<Durability, Error>> {
        Box::pin(async {
            let call = self.call(script!("inspect"), Vec::new());
            parse_inspection(&self.engine.additions().run_script(&self.place, call).await?)
        })
    }

    fn append<'a>(
        &'a self,
        writes: &'a [Write],
        settings: &'a Settings,
    ) -> Answer<'a, Vec<Admission>> {
        Box::pin(async move {
            let (to_send, places) = merge(writes);
            for _ in 0..MAX_SENDINGS {
                let number = self.appends.fetch_add(1, Ordering::Relaxed) + 1;
                let mut arguments = vec![text(number), text(self.deadline())];
                arguments
                    .extend([settings.capacity, settings.capacity_bytes, MAX_TAG_BYTES].map(text));
                for Write { key, payload, tags } in &to_send {
                    arguments.extend([text(key), payload.clone(), join_tags(tags)]);
                }
                let first = |mut strings: IntoIter<Vec<u8>>| strings.next().unwrap_or_default();
                let (letters, levels) = self
                    .step(script!("prelude" "append"), arguments, IF_IT_TOOK_EFFECT, first)
                    .await?;
                if letters != b"late" {
                    let results =
                        parse_admissions(&letters, to_send.len()).ok_or_else(malformed)?;
                    return Ok((places.iter().map(|&place| results[place]).collect(), levels));
                }
            }
            Err(Error::unavailable("writes reach Redis too late: raise the cache's `timeout`"))
        })
    }

    fn read<'a>(&'a self, key: &'a str, reader: Option<Reader>) -> Answer<'a, Option<Vec<u8>>> {
        Box::pin(async move {
            let (mut largest, mut answer_size) = (SMALL_RECORD, 0);
            loop {
                let mut arguments = vec![text(key), text(largest)];
                if let Some(Reader { scope, lasts, capacity }) = reader {
                    arguments.extend([
                        text(Scope::join(&[scope])),
                        text(micros(lasts)),
                        text(capacity),
                    ]);
                }
                let call =
                    ScriptCall { answer_size, ..self.call(script!("prelude" "read"), arguments) };
                match self.run(call, |mut strings| (strings.next(), strings.next())).await? {
                    ((Some(size), None), _) if answer_size == 0 => {
                        answer_size = parse_number(&size).ok_or_else(malformed)?.max(1) as usize;
                        largest = usize::MAX;
                    }
                    ((_, payload), levels) => return Ok((payload, levels)),
                }
            }
        })
    }

    fn readers<'a>(&'a self, scopes: &'a [Scope]) -> Answer<'a, Readers> {
        let mut arguments = vec![text(micros(FILL_WINDOW))];
        arguments.extend(scopes.iter().map(|scope| Scope::join(&[*scope]).into_bytes()));
        self.step(script!("prelude" "readers"), arguments, None, |mut strings| {
            let may_be_unlisted = strings.next().is_none_or(|flag| flag != b"0");
            let listing = |scope: &Scope| Some(Listing(*scope, parse_number(&strings.next()?)?));
            Readers { may_be_unlisted, listings: scopes.iter().map(listing).collect() }
        })
    }

    fn claim<'a>(
        &'a self,
        lane: Lane,
        pick: Pick,
        settings: &'a Settings,
    ) -> Answer<'a, Option<Claim>> {
        let arguments = vec![
            text(if lane == Lane::New { "new" } else { "retry" }),
            text(settings.batch_size),
            text(MAX_BYTES_IN_A_CALL),
            text(micros(settings.max_delay)),
            text(micros(settings.lease)),
            text(pick.skip),
            text(u8::from(pick.among_largest)),
        ];
        self.step(
            script!("prelude" "batch" "claim"),
            arguments,
            IF_IT_TOOK_EFFECT,
            |mut strings| {
                let claim =
                    Claim { id: parse_number(&strings.next()?)?, records: parse_records(strings) };
                (!claim.records.is_empty()).then_some(claim)
            },
        )
    }

    fn renew<'a>(&'a self, claim: &'a Claim, lease: Duration) -> Answer<'a, bool> {
        let mut arguments = vec![text(claim.id), text(micros(lease))];
        arguments.extend(claim.records.iter().map(|record| text(&record.key)));
        self.step(script!("prelude" "renew"), arguments, IF_IT_TOOK_EFFECT, |strings| {
            strings.len() > 0
        })
    }

    fn settle<'a>(&'a self, claim: u64, settlements: &'a [Settlement<'a>]) -> Answer<'a, ()> {
        let mut arguments = vec![text(claim)];
        for Settlement { record, outcome } in settlements {
            let (name, number, detail) = match outcome {
                Outcome::Written(None) => ("written", 0, None),
                Outcome::Written(Some(Listing(scope, time))) => {
                    ("written", *time, Some(Scope::join(&[*scope])))
                }
                Outcome::Held(pause, failure) => {
                    ("held", micros(*pause), failure.as_ref().map(Failure::to_text))
                }
                Outcome::Split(failure) => {
                    ("split", failure.batch_limit as u64, Some(failure.to_text()))
                }
                Outcome::SetAside(failure) => ("aside", 0, Some(failure.to_text())),
            };
            arguments.extend([
                text(&record.key),
                text(record.version),
                text(name),
                text(number),
                text(detail.unwrap_or_default()),
            ]);
        }
        self.step(script!("prelude" "settle"), arguments, None, drop)
    }

    fn hurry(&self, up_to: u64) -> Answer<'_, ()> {
        self.step(script!("prelude" "hurry"), vec![text(up_to)], None, drop)
    }

    fn list_set_aside(&self, start: usize) -> Answer<'_, Vec<Record>> {
        let arguments = [start, start + MAX_RECORDS_IN_A_CALL - 1, MAX_BYTES_IN_A_CALL].map(text);
        self.step(
            script!("prelude" "batch" "list_set_aside"),
            arguments.into(),
            None,
            parse_records,
        )
    }

    fn decide<'a>(&'a self, key: &'a str, how: Decision) -> Answer<'a, Option<Vec<String>>> {
        let how = match how {
            Decision::Retry => "retry",
            Decision::Discard => "discard",
        };
        self.step(
            script!("prelude" "decide"),
            vec![text(key), text(how)],
            IF_IT_TOOK_EFFECT,
            |mut strings| strings.next().map(|tags| parse_tags(&tags)),
        )
    }
}
