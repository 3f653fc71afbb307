//! Stamps in a key-value store. A TTL can't be read there, so a stamp says when it expires, and a
//! fill swaps it for a longer-lived copy only when it needs one. A clock that is wrong costs misses.

use std::time::Duration;

use bytes::Bytes;

use super::client::Client;
use super::store::{Store, Swap, number};
use crate::store::expiries::Expiries;
use crate::store::format::wall_clock;
use crate::store::key::Key;
use crate::store::scope::Scope;
use crate::store::token::Token;
use crate::{Error, ErrorKind};

/// How often a stamp may be lost to another instance, or deleted, while it is being taken.
const ATTEMPTS: usize = 5;

/// Memcached keeps nothing longer, and a stamp must not claim to outlast that.
const LONGEST_TTL: Duration = Duration::from_secs(30 * 24 * 3600);
/// Lets a stamp with that TTL serve for a day before it is renewed.
const RENEWAL_MARGIN: Duration = Duration::from_secs(24 * 3600);

/// A stamp is its token, a space, and its expiry in Unix seconds.
pub(super) fn token(stamp: &[u8]) -> Option<Token> {
    Token::parse(stamp.get(..Token::LEN)?)
}

fn expiry(stamp: &[u8]) -> Duration {
    Duration::from_secs(stamp.get(Token::LEN..).and_then(number).unwrap_or(0))
}

/// A second is added, since an expiry is rounded down to one.
fn time_left(stamp: &[u8], now: Duration) -> Duration {
    expiry(stamp).saturating_sub(now).saturating_add(Duration::from_secs(1)).min(LONGEST_TTL)
}

/// The stamps of `scopes`, made where there are none, and lasting `ttl` or longer.
pub(super) async fn take(
    client: &Client<impl Store>,
    scopes: &[Scope],
    ttl: Duration,
) -> Result<Vec<Token>, Error> {
    let ttl = ttl.min(LONGEST_TTL - RENEWAL_MARGIN);
    let names = client.names().stamps(scopes);
    let mut taken: Vec<Option<Token>> = vec![None; names.len()];
    for _ in 0..ATTEMPTS {
        let open: Vec<usize> = (0..names.len()).filter(|&index| taken[index].is_none()).collect();
        let keys: Vec<String> = open.iter().map(|&index| names[index].clone()).collect();
        let (now, fresh) = (wall_clock(), Token::random());
        let mut swaps = Vec::new();
        let mut swapped = Vec::new();
        for ((index, key), stamp) in open.into_iter().zip(&keys).zip(client.get(&keys).await?) {
            let held = stamp.as_deref().and_then(token);
            if held.is_some() && stamp.as_deref().is_some_and(|stamp| expiry(stamp) >= now + ttl) {
                taken[index] = held;
                continue;
            }
            // Twice as long, so that the next fills needn't.
            let (token, ttl) = (held.unwrap_or(fresh), LONGEST_TTL.min(2 * ttl));
            let value = Bytes::from(
                [token.as_bytes(), format!(" {}", (now + ttl).as_secs()).as_bytes()].concat(),
            );
            swaps.push(Swap { key: key.clone(), expected: stamp, value, ttl });
            swapped.push((index, token));
        }
        for ((index, token), won) in swapped.into_iter().zip(client.swap(&swaps).await?) {
            taken[index] = won.then_some(token);
        }
        if let Some(taken) = taken.iter().copied().collect() {
            return Ok(taken);
        }
    }
    Err(Error::new(ErrorKind::Rejected, "the cache's store keeps losing a stamp"))
}

/// A soft purge: adds one to each stamp, after noting that in its [`Expiries`]. Returns the
/// scopes for which that can't be done, whose stamps have to be deleted instead.
pub(super) async fn advance(
    client: &Client<impl Store>,
    scopes: &[Scope],
) -> Result<Vec<Scope>, Error> {
    let keys: Vec<Key> = scopes.iter().map(|scope| Expiries::key(*scope)).collect();
    let names = client.names().entries_and_stamps(&keys, scopes);
    // The stamps before the notes. Another purge writes them in the other order, so a note is
    // then never older than its stamp, which would look like the start after an invalidation.
    let held = client.get(&names[scopes.len()..]).await?;
    let (values, now) = ([client.get(&names[..scopes.len()]).await?, held].concat(), wall_clock());
    let (mut notes, mut stamps, mut advanced) = (Vec::new(), Vec::new(), Vec::new());
    let mut to_delete = Vec::new();
    for (index, scope) in scopes.iter().enumerate() {
        let (note, stamp_index) = (&values[index], scopes.len() + index);
        let Some(stamp) = &values[stamp_index] else { continue };
        let change = token(stamp).and_then(|old| {
            let known = note.as_deref().and_then(Expiries::parse);
            Some((old, old.next()?, Expiries::with_purge(known, old, now)?))
        });
        let Some((old, new, expiries)) = change else {
            to_delete.push(*scope);
            continue;
        };
        let ttl = time_left(stamp, now);
        let swap = |index: usize, value: Bytes| Swap {
            key: names[index].clone(),
            expected: values[index].clone(),
            value,
            ttl,
        };
        // Writing the same bytes again could make another purge's swap of this note fail.
        let changed = Some(expiries.encode()).filter(|encoded| note.as_ref() != Some(encoded));
        notes.extend(changed.map(|encoded| swap(index, encoded)));
        stamps.push(swap(stamp_index, [new.as_bytes(), &stamp[Token::LEN..]].concat().into()));
        advanced.push((*scope, old));
    }
    // A note that has changed meanwhile was written by another purge, which covers this one.
    client.swap(&notes).await?;
    let won = client.swap(&stamps).await?;
    // A stamp that has changed was purged, invalidated or only prolonged. In the last case it
    // still has its token, and must lose it.
    for ((scope, old), _) in advanced.into_iter().zip(won).filter(|(_, won)| !won) {
        if !advance_prolonged(client, scope, old).await? {
            to_delete.push(scope);
        }
    }
    Ok(to_delete)
}

/// Returns `true` once the scope's stamp is no longer `old`.
async fn advance_prolonged(
    client: &Client<impl Store>,
    scope: Scope,
    old: Token,
) -> Result<bool, Error> {
    let (name, Some(new)) = (client.names().stamps(&[scope]).concat(), old.next()) else {
        return Ok(false);
    };
    let stamp = client.get_one(name.clone()).await?;
    let Some(stamp) = stamp.filter(|stamp| token(stamp) == Some(old)) else { return Ok(true) };
    let value = [new.as_bytes(), &stamp[Token::LEN..]].concat();
    client.swap_one(name, Some(&stamp), &value, time_left(&stamp, wall_clock())).await
}
