//! Fills on different instances that wait for each other's locks.
//!
//! An instance that has waited a while for the lock on a key says in the store which of its own
//! fills are held up by that: for each it takes a lock, whose owner's token stands for the key.
//! It then follows what the other instances have said. If the trail leads back, it stops waiting.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::remote::{Remote, Reservation, Reserved};
use crate::store::Conditions;
use crate::store::key::{Key, KeyHasher};
use crate::store::scope::Scope;
use crate::store::token::Token;

const CHECK_INTERVAL: Duration = Duration::from_millis(200);
/// The most fills that one wait announces, and the most instances that a trail leads through.
const MAX_ANNOUNCED: usize = 16;
const MAX_TRAIL: usize = 16;

/// One wait for another instance's lock. Dropping it withdraws what it announced.
pub(super) struct DeadlockCheck {
    wanted: Token,
    next_check: Instant,
    announced: HashMap<Token, Reservation>,
}

impl DeadlockCheck {
    pub(super) fn new(wanted: Key) -> Self {
        let next_check = Instant::now() + CHECK_INTERVAL;
        Self { wanted: token_of(&wanted), next_check, announced: HashMap::new() }
    }

    pub(super) fn is_due(&self) -> bool {
        Instant::now() >= self.next_check
    }

    /// Whether the holder of the lock is waiting for one of the fills that are `blocked` here.
    pub(super) async fn finds_circle(&mut self, remote: &Remote, blocked: &[Key]) -> bool {
        let blocked: Vec<Token> = blocked.iter().map(token_of).collect();
        self.announced.retain(|fill, _| blocked.contains(fill));
        for fill in blocked.iter().take(MAX_ANNOUNCED) {
            if !self.announced.contains_key(fill) {
                self.announce(remote, *fill).await;
            }
        }
        self.next_check = Instant::now() + CHECK_INTERVAL;
        let mut fill = self.wanted;
        for _ in (0..MAX_TRAIL).filter(|_| !blocked.is_empty()) {
            let notice = notice_of(fill);
            let Ok(Some(awaited)) = remote.lock_owner(&notice, notice).await else { break };
            if blocked.contains(&awaited) {
                return true;
            }
            fill = awaited;
        }
        false
    }

    async fn announce(&mut self, remote: &Remote, fill: Token) {
        let (notice, scopes) = (notice_of(fill), Arc::from([Scope::ALL]));
        let conditions = Some(Conditions { owner: Some(self.wanted), ..Conditions::default() });
        let budget = &mut remote.full_budget();
        if let Ok(Reserved::Granted(_, held)) =
            remote.reserve(&notice, notice, scopes, conditions, budget).await
        {
            self.announced.insert(fill, held);
        }
    }
}

fn token_of(key: &Key) -> Token {
    Token::from_hash(key.short())
}

/// The key whose lock says what a fill is waiting for.
fn notice_of(fill: Token) -> Key {
    KeyHasher::new("waits-for").part(fill.as_bytes()).finish()
}
