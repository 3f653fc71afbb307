//! Stamps in a key-value store. A TTL can't be read there, so a stamp says when it expires, and a
//! fill swaps it for a longer-lived copy only when it needs one. A clock that is wrong costs misses.

use std::time::Duration;

use bytes::Bytes;

use super::store::number;
use super::{KvPartition, Store, Swap};
use crate::store::format::wall_clock;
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

impl<S: Store> KvPartition<S> {
    /// The stamps of `scopes`, made where there are none, and lasting `ttl` or longer.
    pub(super) async fn take_stamps(
        &self,
        scopes: &[Scope],
        ttl: Duration,
    ) -> Result<Vec<Token>, Error> {
        let ttl = ttl.min(LONGEST_TTL - RENEWAL_MARGIN);
        let names = self.names.stamps(scopes);
        let mut taken: Vec<Option<Token>> = vec![None; names.len()];
        for _ in 0..ATTEMPTS {
            let open: Vec<usize> =
                (0..names.len()).filter(|&index| taken[index].is_none()).collect();
            let keys: Vec<String> = open.iter().map(|&index| names[index].clone()).collect();
            let (now, fresh) = (wall_clock(), Token::random());
            let mut swaps = Vec::new();
            let mut swapped = Vec::new();
            for ((index, key), stamp) in open.into_iter().zip(&keys).zip(self.get(&keys).await?) {
                let held = stamp.as_deref().and_then(token);
                if held.is_some()
                    && stamp.as_deref().is_some_and(|stamp| expiry(stamp) >= now + ttl)
                {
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
            for ((index, token), won) in swapped.into_iter().zip(self.swap(&swaps).await?) {
                taken[index] = won.then_some(token);
            }
            if let Some(taken) = taken.iter().copied().collect() {
                return Ok(taken);
            }
        }
        Err(Error::new(ErrorKind::Rejected, "the cache's store keeps losing a stamp"))
    }
}
