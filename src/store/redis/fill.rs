//! The start and the end of a fill in Redis: `begin.lua` and `commit.lua`.

use std::sync::Mutex;
use std::time::Duration;

use quick_cache::unsync::Cache;
use redis::{Cmd, Value};
use tokio::time::Instant;

use super::errors::malformed;
use super::link::Link;
use super::replies::{millis, parse_began};
use super::scripts::{BEGIN, COMMIT};
use crate::Error;
use crate::store::scope::Scope;
use crate::store::token::Token;
use crate::store::{
    Began, Begin, COMMIT_RECORDS, Commit, Committed, Conditions, FILL_STAMP_TTL, LOCK_TTL, Ticket,
};
use crate::util::lock;

/// A stamp is kept for an eighth longer than its entry, and at most for this much longer. Until that
/// margin is used up, further entries with the stamp needn't prolong it.
const LONGEST_MARGIN: Duration = Duration::from_secs(60);
/// In place of the token of a stamp that has to be prolonged.
const NOT_LASTING: &[u8; Token::LEN] = b"----------------";

/// Until when each stamp that this instance has lately prolonged is sure to last. If it goes sooner
/// all the same, as in an eviction, its entries are misses.
pub(super) struct LastingStamps(Mutex<Cache<Scope, (Token, Instant)>>);

impl LastingStamps {
    pub(super) fn new(capacity: usize) -> Self {
        Self(Mutex::new(Cache::new(capacity)))
    }

    /// The token of each of `scopes` that is known to last for `time` more.
    fn lasting(&self, scopes: &[Scope], time: Duration) -> Vec<Option<Token>> {
        let (known, end) = (lock(&self.0), Instant::now() + time);
        let token =
            |scope| known.get(scope).filter(|(_, until)| *until >= end).map(|known| known.0);
        scopes.iter().map(token).collect()
    }
}

pub(super) async fn begin(
    link: &Link,
    stamps: &LastingStamps,
    Begin { key, scopes, conditions, likely_scopes }: Begin<'_>,
) -> Result<Began, Error> {
    let mut keys = vec![link.names.entry(key), link.names.lock(key)];
    keys.extend(
        link.names.stamps(likely_scopes.filter(|all| all.starts_with(scopes)).unwrap_or(scopes)),
    );
    let lasting = joined(&stamps.lasting(scopes, FILL_STAMP_TTL));
    let seen: &[u8] = match &conditions {
        Some(conditions) => conditions.seen.as_ref().map_or(&[], |edition| &edition.0),
        None => b"*",
    };
    let Conditions { owner, overdue, heeds_lock, .. } = conditions.unwrap_or_default();
    let owner = if heeds_lock { b"?" } else { or_empty(&owner) };
    let arguments = |command: &mut Cmd| {
        command
            .arg(millis(FILL_STAMP_TTL))
            .arg(&lasting[..])
            .arg(seen)
            .arg(likely_scopes.is_some());
        command.arg(owner).arg(or_empty(&overdue)).arg(millis(LOCK_TTL));
    };
    let answer: Vec<u8> = link.logged_script(&BEGIN, &keys, arguments).await?;
    parse_began(&answer, scopes.len()).ok_or_else(|| malformed("ticket"))
}

pub(super) async fn commit(
    link: &Link,
    stamps: &LastingStamps,
    commit: Commit<'_>,
) -> Result<Committed, Error> {
    let (Commit { scopes, keep, lock: (slot, owner), .. }, names) = (commit, &link.names);
    let mut keys = vec![names.entry(commit.key), names.lock(slot)];
    keys.extend(names.stamps(scopes));
    keys.extend(commit.directory.map(|(key, _)| names.entry(key)));
    let Ticket { stamps: taken, position } = commit.ticket;
    let (lasting, sent) = (stamps.lasting(scopes, keep), Instant::now());
    let expected = taken.iter().chain(lasting.iter().skip(taken.len()).flatten());
    let expected: Vec<u8> = expected.copied().flat_map(Token::pack).collect();
    let taken: Vec<u8> = taken.iter().flat_map(Token::as_bytes).copied().collect();
    let keep = keep + (keep / 8).min(LONGEST_MARGIN);
    let arguments = |command: &mut Cmd| {
        command.arg(millis(keep)).arg(&joined(&lasting)[..]);
        command.arg(position.epoch.as_bytes()).arg(position.sequence);
        command.arg(commit.directory.map_or(&[][..], |(_, directory)| directory));
        command.arg(or_empty(&owner)).arg(commit.shareable).arg(millis(commit.ttl));
        command.arg(COMMIT_RECORDS).arg(&taken[..]).arg(&expected[..]);
        // Last, or the command's buffer would double in size for the next argument.
        command.arg(commit.encoded);
    };
    match link.logged_script(&COMMIT, &keys, arguments).await? {
        Value::Int(0) => Ok(Committed::Invalidated),
        Value::Int(end) => Ok(Committed::LogTooLong(end.unsigned_abs())),
        Value::BulkString(tokens) => {
            let mut known = lock(&stamps.0);
            let tokens = tokens.chunks(Token::LEN).map_while(Token::parse);
            for ((scope, token), before) in scopes.iter().zip(tokens).zip(lasting) {
                if before != Some(token) {
                    known.insert(*scope, (token, sent + keep));
                }
            }
            Ok(Committed::Stored)
        }
        _ => Err(malformed("answer to a commit")),
    }
}

/// The scripts' argument `lasting`.
fn joined(tokens: &[Option<Token>]) -> Vec<u8> {
    let pieces =
        tokens.iter().map(|token| token.as_ref().map_or(&NOT_LASTING[..], Token::as_bytes));
    pieces.collect::<Vec<_>>().concat()
}

fn or_empty(token: &Option<Token>) -> &[u8] {
    token.as_ref().map_or(&[], Token::as_bytes)
}
