//! One request's way through the engine, and how it takes its turn to fill.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::flight::{Landing, Lead, Role};
use super::grant::Grant;
use super::remote::Budget;
use super::{Engine, Fill, Tier, VariantOf, sliding};
use crate::Reason;
use crate::store::Began;
use crate::store::entry::{Edition, Entry, Item, Vary};
use crate::store::key::Key;
use crate::store::scope::Scope;

/// How often a request looks up again before it fills alone.
const MAX_ROUNDS: u32 = 8;
/// How many leaders may hang, or panic, before a waiter fills alone.
const MAX_LEADERS: u32 = 3;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Coalescing {
    /// How long a fill may run before a waiter starts another.
    pub(crate) max_wait: Duration,
    pub(crate) fleet_lock: bool,
}

impl Default for Coalescing {
    fn default() -> Self {
        Self { max_wait: Duration::from_secs(10), fleet_lock: true }
    }
}

pub(crate) struct Visit {
    pub(super) engine: Arc<Engine>,
    pub(super) key: Key,
    /// The scopes known from the request.
    pub(super) scopes: Arc<[Scope]>,
    /// The key under which the last look-up ended: `key`, or one of its variants.
    pub(super) slot: Key,
    /// What was there, valid or not.
    pub(super) seen: Option<Edition>,
    /// The valid entry that a fill would replace.
    pub(super) replaces: Option<Edition>,
    /// What a flight has shown the key to vary by.
    pub(super) vary: Option<Vary>,
    pub(super) near_is_behind: bool,
    /// A request pays for a failing store once.
    pub(super) store_failed: bool,
    pub(super) budget: Budget,
    pub(super) coalescing: Coalescing,
    arrived: u64,
    pub(super) deadline: Instant,
    rounds: u32,
}

pub(crate) enum Turn {
    /// This request runs the handler.
    Fill(Box<Fill>),
    /// Another request's fill answers this one.
    Shared(Arc<Entry>),
    /// Another request's handler failed, and there may be a stale entry to serve.
    Failed,
    /// Look up again.
    Again,
}

impl Visit {
    pub(crate) fn new(
        engine: Arc<Engine>,
        key: Key,
        scopes: Arc<[Scope]>,
        coalescing: Coalescing,
    ) -> Self {
        Self {
            key,
            scopes,
            slot: key,
            seen: None,
            replaces: None,
            vary: None,
            near_is_behind: false,
            store_failed: false,
            budget: Budget(engine.remote.as_ref().map_or(Duration::ZERO, |remote| remote.timeout)),
            coalescing,
            arrived: engine.tick(),
            deadline: Instant::now() + coalescing.max_wait * MAX_LEADERS,
            rounds: 0,
            engine,
        }
    }

    /// Makes its look-ups go to the store.
    #[cfg(feature = "values")]
    pub(crate) fn skip_near_tier(&mut self) {
        self.near_is_behind = true;
    }

    /// Why the last response for this key was unshareable, if that was moments ago.
    pub(crate) fn passed_for(&self) -> Option<Reason> {
        self.engine.passes.reason(&self.slot)
    }

    /// After a look-up that gave nothing usable: fills, or waits for whoever is filling.
    pub(crate) async fn take_turn(&mut self, variant_of: VariantOf<'_>) -> Turn {
        self.rounds += 1;
        let mut panics = 0;
        while self.rounds <= MAX_ROUNDS
            && panics < MAX_LEADERS
            && Instant::now() < self.deadline
            && self.passed_for().is_none()
        {
            let wait = match self.engine.flights.join(self.slot, self.coalescing.max_wait) {
                Role::Leader(lead) => return self.lead(lead).await.map_or(Turn::Again, Turn::Fill),
                Role::Waiter(wait) => wait,
            };
            let landing = wait.landing(self.deadline).await;
            self.renew_budget();
            match landing {
                Some(Landing::Filled { entry, variant, good_before }) => {
                    let same_variant =
                        variant.as_ref().is_none_or(|(vary, key)| variant_of(vary) == *key);
                    if same_variant && self.arrived < good_before {
                        return Turn::Shared(entry);
                    }
                    self.vary = variant.map(|(vary, _)| vary);
                    return Turn::Again;
                }
                Some(Landing::Changed) => return Turn::Again,
                Some(Landing::Failed) => return Turn::Failed,
                Some(Landing::Unshareable) => break,
                Some(Landing::Abandoned { panicked }) => panics += u32::from(panicked),
                None => {}
            }
        }
        Turn::Fill(self.fill_alone().await)
    }

    /// A fill that nobody waits for, and that waits for nobody.
    pub(crate) async fn fill_alone(&mut self) -> Box<Fill> {
        let watch = self.engine.local.watch(&self.scopes);
        let mut grant = Grant::default();
        if let Some(remote) = self.engine.remote.clone()
            && let Ok(Began::Granted(ticket)) = self.begin(&remote, None).await
        {
            grant.ticket = Some(ticket);
        }
        Fill::new(self, None, watch, grant)
    }

    /// `None` if something was stored since the look-up.
    pub(super) async fn lead(&mut self, lead: Lead) -> Option<Box<Fill>> {
        let watch = self.engine.local.watch(&self.scopes);
        let grant = match self.engine.remote.clone() {
            Some(remote) => {
                self.acquire(&remote, &lead).await.unwrap_or_else(|_| Some(Grant::default()))
            }
            None => match self.engine.local.get(&self.slot, Instant::now()) {
                Some(Item::Entry(entry))
                    if Some(entry.edition) != self.seen
                        && sliding::use_local(&entry, Tier::Memory, Instant::now()) =>
                {
                    None
                }
                Some(Item::Directory(_)) => None,
                _ => Some(Grant::default()),
            },
        };
        let Some(grant) = grant else {
            self.near_is_behind = true;
            lead.land(Landing::Changed);
            return None;
        };
        if grant.passed {
            lead.land(Landing::Unshareable);
            return Some(Fill::new(self, None, watch, grant));
        }
        Some(Fill::new(self, Some(lead), watch, grant))
    }

    /// Time spent waiting for a handler says nothing against the store.
    pub(crate) fn renew_budget(&mut self) {
        if let Some(remote) = &self.engine.remote {
            self.budget = remote.full_budget();
        }
    }
}
