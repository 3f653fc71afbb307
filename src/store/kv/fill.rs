//! The start and the end of a fill in a key-value store.

use std::collections::HashSet;
use std::time::Duration;

use bytes::Bytes;

use super::client::Client;
use super::lock::{self, Locking};
use super::store::Store;
use super::{log, stamps};
use crate::Error;
use crate::store::entry::Edition;
use crate::store::scope::Scope;
use crate::store::token::Token;
use crate::store::{
    Began, Begin, COMMIT_RECORDS, Commit, Committed, Conditions, FILL_STAMP_TTL, Position, Ticket,
};

/// A directory's TTL can't be read, so one variant's write could cut it short for the others.
const SHORTEST_DIRECTORY_TTL: Duration = Duration::from_secs(24 * 3600);

/// A miss reads, takes the lock, reads again, and then reads and makes its stamps.
pub(super) const ROUND_TRIPS: u32 = 5;

pub(super) async fn begin(
    client: &Client<impl Store>,
    Begin { key, scopes, conditions, .. }: Begin<'_>,
) -> Result<Began, Error> {
    let mut passed = false;
    if let Some(Conditions { seen, owner, overdue, .. }) = conditions {
        // The lock before the entry: its last holder stores before it releases.
        match lock::take(client, key, owner, overdue).await? {
            Locking::Taken(holder) => return Ok(Began::Locked(holder)),
            Locking::Contended => return Ok(Began::Changed),
            locking => passed = matches!(locking, Locking::Passed),
        }
        let edition =
            client.get_one(client.names().entry(key)).await?.as_deref().and_then(Edition::of);
        if edition.is_some() && edition != seen {
            if let Some(owner) = owner {
                lock::release(client, key, owner.as_bytes()).await?;
            }
            return Ok(Began::Changed);
        }
    }
    let epoch = epoch(client);
    let (stamps, sequence) =
        tokio::try_join!(stamps::take(client, scopes, FILL_STAMP_TTL), log::position(client))?;
    let ticket = Ticket { stamps, position: Position { epoch, sequence } };
    Ok(if passed { Began::Unshareable(ticket) } else { Began::Granted(ticket) })
}

/// A log that was lost shows in its sequence, which starts at a random number. This tells of one
/// that has moved to another server, while the old server still has a copy that looks whole.
fn epoch(client: &Client<impl Store>) -> Token {
    match client.store().placement() {
        0 => Token::ZERO,
        placement => Token::from_hash(placement),
    }
}

pub(super) async fn commit(
    client: &Client<impl Store>,
    commit: Commit<'_>,
) -> Result<Committed, Error> {
    let committed = check_and_store(client, commit).await?;
    match commit.lock {
        _ if matches!(committed, Committed::LogTooLong(_)) => {}
        (key, Some(owner)) => lock::release(client, key, owner.as_bytes()).await?,
        (key, None) if commit.shareable => lock::release(client, key, lock::PASS).await?,
        (_, None) => {}
    }
    Ok(committed)
}

/// `None` if the log is whole after `since`, and names none of `declared`.
async fn check_log(
    client: &Client<impl Store>,
    declared: &[Scope],
    since: u64,
) -> Result<Option<Committed>, Error> {
    if declared.is_empty() {
        return Ok(None);
    }
    let Some(count) = log::end(client).await?.and_then(|end| end.checked_sub(since)) else {
        return Ok(Some(Committed::Invalidated));
    };
    if count > COMMIT_RECORDS {
        return Ok(Some(Committed::LogTooLong(since + count)));
    }
    let records = log::records_after(client, since, count).await?;
    let declared: HashSet<&Scope> = declared.iter().collect();
    let is_clear = records.len() as u64 == count
        && !records.iter().flatten().any(|scope| declared.contains(scope));
    Ok((!is_clear).then_some(Committed::Invalidated))
}

async fn check_and_store(
    client: &Client<impl Store>,
    commit: Commit<'_>,
) -> Result<Committed, Error> {
    let Commit { key, encoded, scopes, ticket, .. } = commit;
    // The stamps before the log: an invalidation that the log doesn't show yet has not
    // deleted its stamps either, so it will delete these.
    let stamps = stamps::take(client, scopes, commit.keep).await?;
    let declared = &scopes[ticket.stamps.len().min(scopes.len())..];
    if let Some(refusal) = check_log(client, declared, ticket.position.sequence).await? {
        return Ok(refusal);
    }
    if !stamps.starts_with(&ticket.stamps) || epoch(client) != ticket.position.epoch {
        return Ok(Committed::Invalidated);
    }
    let packed: Vec<u8> = stamps.into_iter().flat_map(Token::pack).collect();
    let record = [encoded, &packed].concat();
    if !client.set(&client.names().entry(key), record.into(), commit.ttl).await? {
        return Ok(Committed::TooLarge);
    }
    if let Some((key, directory)) = commit.directory {
        client
            .set(
                &client.names().entry(key),
                Bytes::copy_from_slice(directory),
                commit.keep.max(SHORTEST_DIRECTORY_TTL),
            )
            .await?;
    }
    Ok(Committed::Stored)
}
