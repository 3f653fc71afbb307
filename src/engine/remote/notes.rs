//! A few bytes that an addition keeps in any shared store, under the name of an entry.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::guarded::GuardedPartition;
use crate::Error;
use crate::store::key::Key;
use crate::store::scope::Scope;
use crate::store::token::Token;
use crate::store::{Began, Begin, Commit, Committed};

/// A note is stored as a fill's result is, so it is followed by this scope's stamp. No reader checks that.
const SCOPES: &[Scope] = &[Scope::ALL];
const STAMP_BYTES: usize = Token::LEN / 2;

pub(super) async fn read(
    partition: Arc<GuardedPartition>,
    key: Key,
) -> Result<Option<Bytes>, Error> {
    let keys = [key];
    let record = partition.call(|store| store.read(&keys, &[])).await?.records.pop().flatten();
    Ok(record.map(|record| record.slice(..record.len().saturating_sub(STAMP_BYTES))))
}

pub(super) async fn write(
    partition: Arc<GuardedPartition>,
    key: Key,
    note: Bytes,
    ttl: Duration,
) -> Result<(), Error> {
    let refused = || Error::unavailable("the store did not keep a note");
    let begin = Begin { key: &key, scopes: SCOPES, conditions: None, likely_scopes: None };
    let Began::Granted(ticket) = partition.call(|store| store.begin(begin)).await? else {
        return Err(refused());
    };
    let commit = Commit {
        key: &key,
        encoded: &note,
        ttl,
        keep: ttl,
        scopes: SCOPES,
        ticket: &ticket,
        directory: None,
        lock: (&key, None),
        shareable: false,
    };
    let committed = partition.call(|store| store.commit(commit)).await?;
    (committed == Committed::Stored).then_some(()).ok_or_else(refused)
}
