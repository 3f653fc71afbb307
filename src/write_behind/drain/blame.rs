//! Tells a bad record from a database that is down, and says how long to wait after a failure.
//!
//! A batch that fails is tried again in smaller ones, down to single records. A record's failure
//! counts as a *try* only if it was alone, and this instance's writer has succeeded with others
//! since the record last failed. So an outage of any length costs a record one try at most.
//!
//! A record that has failed alone is a *suspect*. While many records are held, suspects take their further tries
//! together, but for the last. Alone, they would use up the calls that good records need.

use std::time::Duration;

use tokio::time::Instant;

use crate::write_behind::store::{Claim, Failure, Lane, Outcome, Pick, Record};

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// A batch that has failed is split into this many. A larger one than [`SMALL_BATCH`] is split into half as
/// many, which takes fewer calls in all where it has several bad records.
const PARTS: usize = 8;
const SMALL_BATCH: usize = 16;
/// Retries that fail are often bad records with good ones behind them, so their pause doubles only
/// after this many, or after eight times as many while the last success is [`RECENT`].
const PATIENT_STEP: u32 = 32;
const RECENT: Duration = Duration::from_secs(2);
const SUSPECTS_TOGETHER: usize = 64;
/// A failure that takes longer than this may be a hang.
const QUICK_FAILURE: Duration = Duration::from_millis(250);

/// What this instance has seen of its writer.
#[derive(Default)]
pub(super) struct Blame {
    /// The latest claim that was written, unless a batch of new records has failed since.
    last_success: Option<u64>,
    /// For each lane, its failures since the last success in either.
    failures_in_a_row: [u32; 2],
    succeeded_at: Option<Instant>,
    was_last_failure_slow: bool,
    failed_retries: u32,
    pick: Pick,
}

impl Blame {
    pub(super) fn note_success(&mut self, claim: &Claim) {
        self.last_success = self.last_success.max(Some(claim.id));
        (self.failures_in_a_row, self.succeeded_at) = ([0; 2], Some(Instant::now()));
    }

    pub(super) fn note_failure(&mut self, lane: Lane, claim: &Claim, took: Duration) {
        self.was_last_failure_slow = took > QUICK_FAILURE;
        match lane {
            Lane::New => self.last_success = None,
            Lane::Retry => self.pick_elsewhere(),
        }
        // A record that is known to be bad has a back-off of its own, and must not slow the lane.
        let has_a_try =
            |record: &Record| record.failure.as_ref().is_some_and(|last| last.tries > 0);
        if !claim.records.iter().all(has_a_try) {
            let failures = &mut self.failures_in_a_row[lane as usize];
            *failures = failures.saturating_add(1);
        }
    }

    /// How long a lane waits before its next claim.
    pub(super) fn pause(&self, lane: Lane) -> Duration {
        let is_up = self.succeeded_at.is_some_and(|at| at.elapsed() < RECENT);
        let failures_in_a_step = match lane {
            Lane::New => 1,
            Lane::Retry if is_up => 8 * PATIENT_STEP,
            Lane::Retry => PATIENT_STEP,
        };
        back_off(self.failures_in_a_row[lane as usize] / failures_in_a_step)
    }

    /// Whether the lane for new records may take retries while it has nothing else to do.
    pub(super) fn allows_help(&self) -> bool {
        !self.was_last_failure_slow && self.pause(Lane::Retry).is_zero()
    }

    /// It stays while retries succeed, since good records are often side by side.
    pub(super) fn pick(&self) -> Pick {
        self.pick
    }

    /// The smallest batches find good records that are mixed with many bad ones. The largest have the most
    /// good ones if the bad ones are one tenant's. And a start anywhere leaves nothing waiting for ever.
    fn pick_elsewhere(&mut self) {
        self.failed_retries = self.failed_retries.wrapping_add(1);
        self.pick = match self.failed_retries % 3 {
            0 => Pick::default(),
            turn => Pick { skip: fastrand::f64(), among_largest: turn == 1 },
        };
    }

    /// Whether this instance has written others since these records last failed.
    pub(super) fn others_succeed(&self, records: &[&Record]) -> bool {
        let is_earlier = |last: &Failure| self.last_success > Some(last.claim);
        records.iter().all(|record| record.failure.as_ref().is_some_and(is_earlier))
    }
}

/// One failure of a record.
pub(super) struct FailedCall<'a> {
    pub(super) claim: u64,
    /// How many records failed together.
    pub(super) batch_size: usize,
    pub(super) counts_as_a_try: bool,
    pub(super) groups_suspects: bool,
    pub(super) cause: &'a str,
}

impl FailedCall<'_> {
    pub(super) fn outcome_for(&self, record: &Record, max_tries: u32) -> Outcome {
        let last = record.failure.as_ref();
        let is_alone = self.batch_size == 1;
        let is_with_suspects =
            !is_alone && self.groups_suspects && last.is_some_and(|last| last.lone_failures > 0);
        let is_own_failure = is_alone || is_with_suspects;
        let (lone_failures, tries) = last.map_or((0, 0), |last| (last.lone_failures, last.tries));
        let tries = tries.saturating_add((is_own_failure && self.counts_as_a_try).into());
        let tries = if is_alone { tries } else { tries.min(max_tries - 1) };
        let may_share_next_try = self.groups_suspects && tries + 1 < max_tries;
        let failure = Failure {
            batch_limit: match is_own_failure {
                true if may_share_next_try => SUSPECTS_TOGETHER,
                true => 1,
                false if self.batch_size <= SMALL_BATCH => self.batch_size.div_ceil(PARTS),
                false => self.batch_size.div_ceil(PARTS / 2),
            },
            lone_failures: lone_failures.saturating_add(is_own_failure.into()),
            tries,
            claim: self.claim,
            cause: Failure::shorten(self.cause),
        };
        if failure.tries >= max_tries {
            Outcome::SetAside(failure)
        } else if is_alone || (is_with_suspects && may_share_next_try) {
            Outcome::Held(back_off(failure.lone_failures), Some(failure))
        } else {
            // A suspect's last try goes with these, where it breaks up no batch of others.
            Outcome::Split(failure)
        }
    }
}

/// It doubles with each failure. Up to a quarter is taken off, so that instances don't retry in step.
pub(super) fn back_off(failures: u32) -> Duration {
    let Some(doublings) = failures.checked_sub(1) else { return Duration::ZERO };
    let pause = FIRST_PAUSE.saturating_mul(2_u32.saturating_pow(doublings)).min(LONGEST_PAUSE);
    pause.mul_f64(1.0 - fastrand::f64() / 4.0)
}
