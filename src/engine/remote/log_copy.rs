//! A copy of a stretch of a partition's log, shared by the fills that have to check it.
//!
//! A fill whose handler declared tags is stored only if the log names none of them since the fill
//! began. After a flood of invalidations, each fill would make the store read that whole flood.
//! So it is read once, here, and each fill then looks up only its own tags.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use tokio::sync::Mutex;

use super::guarded::GuardedPartition;
use crate::Error;
use crate::store::Position;
use crate::store::scope::Scope;
use crate::store::token::Token;

/// A fill that is further behind than this is not stored.
const MAX_RECORDS: u64 = 20_000;
const MAX_SCOPES: usize = 131_072;
const RECORDS_PER_CALL: u64 = 128;

#[derive(Default)]
pub(super) struct LogCopy(Mutex<Option<Stretch>>);

struct Stretch {
    epoch: Token,
    /// It has the records after `start`, up to and including `end`.
    sequences: Range<u64>,
    /// The sequence of the latest record that names each scope.
    latest: HashMap<Scope, u64>,
    scopes_read: usize,
    /// A record that couldn't be had. No fill from before it needs to try again.
    missing: Option<u64>,
}

impl LogCopy {
    /// Whether the log is whole after `since` and up to `end`, and names none of `scopes`.
    pub(super) async fn is_clear(
        &self,
        partition: &Arc<GuardedPartition>,
        since: Position,
        end: u64,
        scopes: &[Scope],
    ) -> Result<bool, Error> {
        let wanted = since.sequence..end;
        let mut copy = self.0.lock().await;
        let missing =
            copy.as_ref().filter(|copy| copy.epoch == since.epoch).and_then(|copy| copy.missing);
        let spans = |record: u64| wanted.start < record && record <= wanted.end;
        if end.saturating_sub(since.sequence) > MAX_RECORDS || missing.is_some_and(spans) {
            return Ok(false);
        }
        copy.take_if(|copy| copy.epoch != since.epoch || !copy.can_grow_to(&wanted));
        let copy = copy.get_or_insert_with(|| Stretch {
            epoch: since.epoch,
            sequences: wanted.start..wanted.start,
            latest: HashMap::new(),
            scopes_read: 0,
            missing,
        });
        for gap in [wanted.start..copy.sequences.start, copy.sequences.end..wanted.end] {
            if !copy.read(partition, gap).await? {
                return Ok(false);
            }
        }
        copy.sequences = copy.sequences.start.min(wanted.start)..copy.sequences.end.max(wanted.end);
        Ok(scopes.iter().all(|scope| copy.latest.get(scope).is_none_or(|at| *at <= since.sequence)))
    }
}

impl Stretch {
    fn can_grow_to(&self, wanted: &Range<u64>) -> bool {
        let touches = wanted.start <= self.sequences.end && self.sequences.start <= wanted.end;
        // A stretch that is mostly behind the fill is dropped before it can overflow.
        let is_needed = wanted.start <= self.sequences.start.midpoint(self.sequences.end);
        touches && self.scopes_read <= if is_needed { MAX_SCOPES } else { MAX_SCOPES / 2 }
    }

    /// Adds the records after `gap.start` and up to `gap.end`. `false` if it can't have them all.
    async fn read(
        &mut self,
        partition: &Arc<GuardedPartition>,
        mut gap: Range<u64>,
    ) -> Result<bool, Error> {
        while !gap.is_empty() {
            let (after, count) = (gap.start, RECORDS_PER_CALL.min(gap.end - gap.start));
            let records = partition.call(|store| store.read_log(after, count)).await?;
            for scopes in records.iter().take(count as usize) {
                gap.start += 1;
                self.scopes_read += scopes.len();
                for &scope in scopes {
                    let latest = self.latest.entry(scope).or_default();
                    *latest = gap.start.max(*latest);
                }
            }
            let is_short = (records.len() as u64) < count;
            if is_short || self.scopes_read > MAX_SCOPES {
                self.missing = Some(gap.start + u64::from(is_short));
                return Ok(false);
            }
        }
        Ok(true)
    }
}
