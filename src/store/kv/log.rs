//! The log in a key-value store: a counter, and a short-lived record under each of its values.
//!
//! The counter starts at a random number, which is its epoch: one that was lost and made again
//! is too far from any earlier position to be read from there.

use std::collections::HashSet;
use std::time::Duration;

use super::store::number;
use super::{KvPartition, Store, failed};
use crate::store::FILL_WINDOW;
use crate::store::scope::Scope;
use crate::util::random;
use crate::{Error, ErrorKind};

const COUNTER_TTL: Duration = Duration::from_secs(7 * 24 * 3600);
/// The most records that a fill reads. After more invalidations than that it isn't stored.
const MAX_RECORDS: u64 = 4096;
const ATTEMPTS: usize = 5;
/// A record is written just after its number is drawn, so one that is missing may be on its way.
const RECORD_PAUSE: Duration = Duration::from_millis(1);

impl<S: Store> KvPartition<S> {
    /// The end of the log, which is started if there is none.
    pub(super) async fn position(&self) -> Result<u64, Error> {
        for _ in 0..ATTEMPTS {
            let counter = self.get_one(self.names.head()).await?;
            if let Some(position) =
                counter.as_deref().and_then(number).filter(|position| *position < 1 << 63)
            {
                return Ok(position);
            }
            let start = random() >> 2;
            if self
                .swap_one(
                    self.names.head(),
                    counter.as_deref(),
                    start.to_string().as_bytes(),
                    COUNTER_TTL,
                )
                .await?
            {
                return Ok(start);
            }
        }
        Err(lost())
    }

    pub(super) async fn append(&self, scopes: &[Scope]) -> Result<(), Error> {
        for _ in 0..ATTEMPTS {
            if let Some(position) =
                self.store.increment(&self.names.head(), COUNTER_TTL).await.map_err(failed)?
            {
                return self
                    .set(&self.names.record(position), Scope::join(scopes).into(), FILL_WINDOW)
                    .await
                    .map(drop);
            }
            self.position().await?;
        }
        Err(lost())
    }

    /// Whether the log names one of `scopes` after `since`, or can't say.
    pub(super) async fn may_name(&self, scopes: &[Scope], since: u64) -> Result<bool, Error> {
        let end = self.get_one(self.names.head()).await?.as_deref().and_then(number);
        let Some(end) =
            end.filter(|end| end.checked_sub(since).is_some_and(|count| count <= MAX_RECORDS))
        else {
            return Ok(true);
        };
        let scopes: HashSet<&Scope> = scopes.iter().collect();
        let mut unread: Vec<String> =
            (since..end).map(|before| self.names.record(before + 1)).collect();
        for attempt in 0..ATTEMPTS {
            if unread.is_empty() {
                break;
            } else if attempt > 0 {
                tokio::time::sleep(RECORD_PAUSE).await;
            }
            let records = self.get(&unread).await?;
            let named = |record: &[u8]| {
                Scope::parse_all(record).is_none_or(|named| {
                    named.is_empty() || named.iter().any(|scope| scopes.contains(scope))
                })
            };
            if records.iter().flatten().any(|record| named(record)) {
                return Ok(true);
            }
            unread = unread
                .into_iter()
                .zip(records)
                .filter_map(|(key, record)| record.is_none().then_some(key))
                .collect();
        }
        Ok(!unread.is_empty())
    }
}

fn lost() -> Error {
    Error::new(ErrorKind::Rejected, "the cache's store keeps losing the log")
}
