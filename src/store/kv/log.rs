//! The log in a key-value store: a counter, and a short-lived record under each of its values.
//!
//! The counter starts at a random number, which is its epoch: one that was lost and made again
//! is too far from any earlier position to be read from there.

use std::time::Duration;

use super::client::Client;
use super::store::{Store, number};
use crate::store::FILL_WINDOW;
use crate::store::scope::Scope;
use crate::util::random;
use crate::{Error, ErrorKind};

const COUNTER_TTL: Duration = Duration::from_secs(7 * 24 * 3600);
const ATTEMPTS: usize = 5;
/// A record is written just after its number is drawn, so one that is missing may be on its way.
const RECORD_PAUSE: Duration = Duration::from_millis(1);

/// The end of the log, which is started if there is none.
pub(super) async fn position(client: &Client<impl Store>) -> Result<u64, Error> {
    for _ in 0..ATTEMPTS {
        let counter = client.get_one(client.names().head()).await?;
        if let Some(position) =
            counter.as_deref().and_then(number).filter(|position| *position < 1 << 63)
        {
            return Ok(position);
        }
        let start = random() >> 2;
        if client
            .swap_one(
                client.names().head(),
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

pub(super) async fn append(client: &Client<impl Store>, scopes: &[Scope]) -> Result<(), Error> {
    for _ in 0..ATTEMPTS {
        if let Some(position) = client.increment(&client.names().head(), COUNTER_TTL).await? {
            return client
                .set(&client.names().record(position), Scope::join(scopes).into(), FILL_WINDOW)
                .await
                .map(drop);
        }
        position(client).await?;
    }
    Err(lost())
}

/// The end of the log, if there is one.
pub(super) async fn end(client: &Client<impl Store>) -> Result<Option<u64>, Error> {
    Ok(client.get_one(client.names().head()).await?.as_deref().and_then(number))
}

/// The `count` records after `sequence`, up to the first that is missing or damaged.
pub(super) async fn records_after(
    client: &Client<impl Store>,
    sequence: u64,
    count: u64,
) -> Result<Vec<Vec<Scope>>, Error> {
    let names: Vec<String> =
        (1..=count).map(|step| client.names().record(sequence.saturating_add(step))).collect();
    let mut records = Vec::with_capacity(names.len());
    for attempt in 0..ATTEMPTS {
        if records.len() == names.len() {
            break;
        } else if attempt > 0 {
            tokio::time::sleep(RECORD_PAUSE).await;
        }
        let read = client.get(&names[records.len()..]).await?;
        let parse = |record: &[u8]| Scope::parse_all(record).filter(|named| !named.is_empty());
        records.extend(read.into_iter().map_while(|record| parse(&record?)));
    }
    Ok(records)
}

fn lost() -> Error {
    Error::new(ErrorKind::Rejected, "the cache's store keeps losing the log")
}
