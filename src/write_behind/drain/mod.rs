//! Takes batches from the store to the writer: claim, write, invalidate, settle.
//!
//! Each of the two lanes is a task on the runtime that started the queue, with one batch at a time. While
//! many records are held, the one for new records takes retries too whenever it has no batch due.

mod blame;
mod lease;
mod writer;

use std::collections::HashMap;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use self::blame::{Blame, FailedCall, back_off};
use self::lease::Lease;
use self::writer::Reading;
pub(super) use self::writer::{Writer, is_inside_writer};
use super::queue::Queue;
use super::store::{Claim, Lane, Levels, Outcome, Record, Settlement};
use crate::telemetry::WriteEvent;
use crate::util::{detach, lock};

/// How often an idle lane asks for other instances' writes: each `max_delay`, within these bounds.
const SHORTEST_POLL: Duration = Duration::from_millis(100);
const LONGEST_POLL: Duration = Duration::from_secs(1);
/// Every answer tells when a retry is due, so that lane hardly has to ask.
const RETRY_POLL: Duration = Duration::from_secs(60);
/// The pause after a call that the store has failed, and after a claim that another instance won.
const STORE_PAUSE: Duration = Duration::from_millis(100);
const EMPTY_CLAIM_PAUSE: Duration = Duration::from_millis(2);
/// With this many records held, retries compete for the writer.
const CROWD: u64 = 128;
/// How long this instance takes no retries after it has left a record to the others, who ask each second.
const STAND_BACK: Duration = Duration::from_secs(2);
/// The rest after a batch is this many times as long as the batch, up to a limit. It ends early once
/// [`SMALL_BACKLOG`] batches are ready.
const REST_FACTOR: u32 = 16;
const LONGEST_REST: Duration = Duration::from_millis(100);
const REST_STEP: Duration = Duration::from_millis(5);
const SMALL_BACKLOG: usize = 4;
const LOG_INTERVAL: Duration = Duration::from_secs(60);
const ABANDONED: &str = "an instance died, stalled or lost its store while it held this write";

pub(super) struct Drain {
    queue: Arc<Queue>,
    writer: Writer,
    blame: Mutex<Blame>,
    succeeded: Notify,
    stands_back_until: Mutex<Option<Instant>>,
    failed_invalidations_in_a_row: AtomicU32,
    logged_at: Mutex<HashMap<&'static str, Instant>>,
}

impl Drain {
    /// Once `stop` changes or is dropped, each lane finishes its batch, and drops its receiver.
    pub(super) fn start(queue: Arc<Queue>, writer: Writer, stop: &watch::Sender<()>) {
        queue.alarm(Lane::New).ring_within(Duration::ZERO);
        let (blame, succeeded, failed_invalidations_in_a_row, logged_at) = Default::default();
        let drain = Arc::new(Self {
            queue,
            writer,
            blame,
            succeeded,
            stands_back_until: Mutex::default(),
            failed_invalidations_in_a_row,
            logged_at,
        });
        for lane in [Lane::New, Lane::Retry] {
            detach(Arc::clone(&drain).run(lane, stop.subscribe()));
        }
    }

    async fn run(self: Arc<Self>, own_lane: Lane, mut stop: watch::Receiver<()>) {
        let queue = &self.queue;
        loop {
            let lane = tokio::select! {
                biased;
                _ = stop.changed() => return,
                lane = self.wait_for_turn(own_lane) => lane,
            };
            let (asked_at, pick) = (Instant::now(), lock(&self.blame).pick());
            match queue.call(|store| store.claim(lane, pick, queue.settings())).await {
                Ok(Some(claim)) => {
                    self.deliver(lane, &claim, asked_at).await;
                    if lane == Lane::New {
                        self.let_writes_merge(asked_at.elapsed()).await;
                    }
                }
                Ok(None) => sleep(EMPTY_CLAIM_PAUSE).await,
                Err(cause) => {
                    self.log("a write-behind queue can't be drained just now", &cause.to_string());
                    sleep(STORE_PAUSE).await;
                    queue.alarm(lane).ring_within(Duration::ZERO);
                }
            }
        }
    }

    /// Returns the lane to claim from.
    async fn wait_for_turn(&self, lane: Lane) -> Lane {
        let stands_back = || lock(&self.stands_back_until).filter(|until| *until > Instant::now());
        let levels = self.queue.levels();
        let is_due =
            |lane| levels.time_to_batch(lane, self.queue.settings()) == Some(Duration::ZERO);
        let is_needed = levels.held.count >= CROWD && is_due(Lane::Retry) && !is_due(Lane::New);
        if lane == Lane::New
            && is_needed
            && stands_back().is_none()
            && lock(&self.blame).allows_help()
        {
            return Lane::Retry;
        }
        let succeeded = self.succeeded.notified();
        let pause = lock(&self.blame).pause(lane);
        if !pause.is_zero() {
            let _ = timeout(pause, succeeded).await;
        }
        let poll = match lane {
            Lane::New => self.queue.settings().max_delay.clamp(SHORTEST_POLL, LONGEST_POLL),
            Lane::Retry => RETRY_POLL,
        };
        self.queue.alarm(lane).wait(poll).await;
        if let Some(until) = stands_back().filter(|_| lane == Lane::Retry) {
            sleep_until(until).await;
        }
        lane
    }

    /// Rests after a batch that `took` so long, while the queue keeps up with ease. Under a flood of writes to
    /// few keys, batches would otherwise follow each other at once, and hardly anything would merge.
    async fn let_writes_merge(&self, took: Duration) {
        let settings = self.queue.settings();
        let until = Instant::now() + (took * REST_FACTOR).min(LONGEST_REST).min(settings.max_delay);
        let may_rest = || {
            let Levels { ready, held, hurried_up_to, .. } = self.queue.levels();
            let room = (SMALL_BACKLOG * settings.batch_size).min(settings.capacity / 2);
            ready.count < room as u64 && held.count < CROWD && !ready.reaches_back_to(hurried_up_to)
        };
        while Instant::now() < until && may_rest() {
            sleep_until(until.min(Instant::now() + REST_STEP)).await;
        }
    }

    async fn deliver(&self, lane: Lane, claim: &Claim, asked_at: Instant) {
        let lease = Lease::new(&self.queue, claim, asked_at);
        let settlements = lease.keep_during(self.write(lane, claim, &lease)).await;
        // If the store never hears, the batch is written again when its lease has run out.
        while self.queue.call(|store| store.settle(claim.id, &settlements)).await.is_err()
            && !lease.has_ended()
        {
            sleep(STORE_PAUSE).await;
        }
        for Settlement { outcome, .. } in &settlements {
            if let Outcome::SetAside(failure) = outcome {
                tracing::error!(
                    queue = self.queue.name(),
                    cause = failure.cause,
                    "a write keeps failing, and is set aside; list it with `set_aside`, and `retry` or `discard` it"
                );
            }
        }
    }

    async fn write<'a>(
        &self,
        lane: Lane,
        claim: &'a Claim,
        lease: &Lease<'_>,
    ) -> Vec<Settlement<'a>> {
        let (abandoned, others): (Vec<&Record>, Vec<&Record>) =
            claim.records.iter().partition(|record| record.was_abandoned);
        let (mut settlements, mut decoded) = (Vec::new(), Vec::new());
        // It may be one of them that killed the process, as a panic does under `panic = "abort"`.
        if !abandoned.is_empty() {
            let counts = lock(&self.blame).others_succeed(&abandoned);
            settlements.extend(self.fail(claim, &abandoned, counts, ABANDONED));
        }
        let leaves_newer = self.queue.settings().leaves_newer_records;
        let prepared = self.writer.prepare(&others, leaves_newer);
        for (record, reading) in others.into_iter().zip(&prepared.readings) {
            if let Reading::LacksFields = reading {
                self.note_unknown_fields();
            }
            match reading {
                // During a deploy another instance may know its shape, so it gets its tries too.
                Reading::Failed(cause) => {
                    settlements.extend(self.fail(claim, &[record], true, cause))
                }
                Reading::LacksFields if leaves_newer => {
                    *lock(&self.stands_back_until) = Some(Instant::now() + STAND_BACK);
                    settlements
                        .push(Settlement { record, outcome: Outcome::Held(Duration::ZERO, None) })
                }
                Reading::Whole | Reading::LacksFields => decoded.push(record),
            }
        }
        let (Some(call), started) = (prepared.call, Instant::now()) else { return settlements };
        match lease.call_writer(call).await {
            Ok(()) => {
                lock(&self.blame).note_success(claim);
                self.succeeded.notify_waiters();
                self.queue.counters().count(WriteEvent::Written, decoded.len());
                settlements.extend(self.invalidate(&decoded).await);
            }
            Err(cause) => {
                let mut blame = lock(&self.blame);
                let counts = !lease.has_ended() && blame.others_succeed(&decoded);
                blame.note_failure(lane, claim, started.elapsed());
                drop(blame);
                settlements.extend(self.fail(claim, &decoded, counts, &cause));
            }
        }
        settlements
    }

    /// Records leave the queue only after this has succeeded. Until then a read finds them there, and
    /// so never gets the older value that the cache still has.
    async fn invalidate<'a>(&self, written: &[&'a Record]) -> Vec<Settlement<'a>> {
        let failures = &self.failed_invalidations_in_a_row;
        let outcomes: Vec<Outcome> = match self.queue.invalidate_written(written).await {
            Ok(listings) => {
                failures.store(0, Ordering::Relaxed);
                listings.into_iter().map(Outcome::Written).collect()
            }
            Err(cause) => {
                let what =
                    "writes are in the database, but stay queued until the cache is invalidated";
                self.log(what, &cause.to_string());
                let pause = back_off(failures.fetch_add(1, Ordering::Relaxed).saturating_add(1));
                written.iter().map(|_| Outcome::Held(pause, None)).collect()
            }
        };
        written
            .iter()
            .zip(outcomes)
            .map(|(record, outcome)| Settlement { record, outcome })
            .collect()
    }

    fn fail<'a>(
        &self,
        claim: &Claim,
        records: &[&'a Record],
        counts_as_a_try: bool,
        cause: &str,
    ) -> Vec<Settlement<'a>> {
        self.queue.counters().count(WriteEvent::Failure, 1);
        self.log("a write-behind batch failed, and will be tried again", cause);
        // One that kills its process has to be found, or it would take others along each time.
        let groups_suspects = self.queue.levels().held.count >= CROWD && cause != ABANDONED;
        let failed = FailedCall {
            claim: claim.id,
            batch_size: records.len(),
            counts_as_a_try,
            groups_suspects,
            cause,
        };
        let max_tries = self.queue.settings().max_tries;
        records
            .iter()
            .map(|record| Settlement { record, outcome: failed.outcome_for(record, max_tries) })
            .collect()
    }

    fn note_unknown_fields(&self) {
        self.queue.counters().count(WriteEvent::UnknownFields, 1);
        let what = match self.queue.settings().leaves_newer_records {
            true => "a write is left for an instance that knows all its fields",
            false => {
                "a write reaches the database without some of its fields; `leave_newer_records` would leave it for another instance"
            }
        };
        self.log(what, "this instance's type lacks a field that the write has");
    }

    fn log(&self, what: &'static str, cause: &str) {
        let mut logged_at = lock(&self.logged_at);
        if logged_at.get(what).is_none_or(|at| at.elapsed() >= LOG_INTERVAL) {
            logged_at.insert(what, Instant::now());
            drop(logged_at);
            tracing::warn!(
                queue = self.queue.name(),
                cause,
                "{what}; this is logged once a minute"
            );
        }
    }
}
