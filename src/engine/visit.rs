//! One request's way through the engine, and how it takes its turn to fill.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::flight::{Landing, Lead, Role};
use super::lock::Lock;
use super::remote::{Budget, Remote};
use super::{Engine, Fill, Tier, VariantOf, sliding};
use crate::store::entry::{Edition, Entry, Item, Vary};
use crate::store::key::Key;
use crate::store::scope::Scope;
use crate::store::token::Token;
use crate::store::{Began, Begin, Claim, Ticket};
use crate::{Error, Reason};

/// How often a request looks up again before it fills alone.
const MAX_ROUNDS: u32 = 8;
/// How many leaders may hang, or panic, before a waiter fills alone.
const MAX_LEADERS: u32 = 3;
/// How many other instances' fills a leader waits for in vain before it goes without the lock.
const MAX_LOCK_WAITS: u32 = 2;
/// Another instance's lock is polled after a quarter of the time waited so far, within these bounds.
const SHORTEST_POLL_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_POLL_PAUSE: Duration = Duration::from_millis(15);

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
    coalescing: Coalescing,
    arrived: u64,
    deadline: Instant,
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

/// What the store allowed a fill.
#[derive(Default)]
pub(super) struct Grant {
    pub(super) ticket: Option<Ticket>,
    pub(super) lock: Option<Lock>,
    /// Another instance has just found the key unshareable.
    passed: bool,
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

    /// The right to refresh the entry just found, unless a refresh runs or has just failed.
    pub(crate) fn claim_refresh(&self) -> Option<Refresh> {
        if self.engine.passes.just_failed(&self.slot) {
            return None;
        }
        match self.engine.flights.join(self.slot, self.coalescing.max_wait) {
            Role::Leader(lead) => Some(Refresh(lead)),
            Role::Waiter(_) => None,
        }
    }

    /// `None` if another instance has done it, or if the result couldn't be stored.
    pub(crate) async fn refresh(
        &mut self,
        claim: Refresh,
        variant_of: VariantOf<'_>,
    ) -> Option<Box<Fill>> {
        let fill = self.lead(claim.0).await;
        if fill.is_none() {
            self.look_up(variant_of).await;
        }
        fill.filter(|_| !self.store_failed)
    }

    /// `None` if something was stored since the look-up.
    async fn lead(&mut self, lead: Lead) -> Option<Box<Fill>> {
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

    /// Takes the fleet's lock, waiting while another instance holds it.
    async fn acquire(&mut self, remote: &Arc<Remote>, lead: &Lead) -> Result<Option<Grant>, Error> {
        let partition = remote.locate(&self.key);
        let mut overdue = None;
        let mut waits = 0;
        loop {
            let wants_lock =
                self.coalescing.fleet_lock && !self.store_failed && waits <= MAX_LOCK_WAITS;
            let owner = wants_lock.then_some(lead.id);
            let lock =
                owner.map(|owner| Lock::new(Arc::clone(remote), partition, self.slot, owner));
            let began = self.begin(remote, Some(Claim { seen: self.seen, owner, overdue })).await?;
            if let Began::Granted(ticket) = began {
                return Ok(Some(Grant { ticket: Some(ticket), lock, passed: false }));
            }
            lock.into_iter().for_each(Lock::dismiss);
            match began {
                Began::Passed(ticket) => {
                    return Ok(Some(Grant { ticket: Some(ticket), lock: None, passed: true }));
                }
                Began::Locked(holder) => overdue = self.outwait(remote, lead, holder).await?,
                Began::Granted(_) | Began::Changed => return Ok(None),
            }
            waits += 1;
        }
    }

    /// Waits until `holder` gives up the lock. Returns it if it is overdue.
    async fn outwait(
        &mut self,
        remote: &Arc<Remote>,
        lead: &Lead,
        holder: Token,
    ) -> Result<Option<Token>, Error> {
        let started = Instant::now();
        let deadline = self.deadline.min(started + self.coalescing.max_wait);
        while Instant::now() < deadline {
            lead.reassure();
            sleep((started.elapsed() / 4).clamp(SHORTEST_POLL_PAUSE, LONGEST_POLL_PAUSE)).await;
            self.renew_budget();
            let owner = remote
                .call(remote.locate(&self.key), &mut remote.full_budget(), |store| {
                    store.lock_owner(&self.slot)
                })
                .await;
            if owner.inspect_err(|_| self.store_failed = true)? != Some(holder) {
                return Ok(None);
            }
        }
        Ok(Some(holder))
    }

    async fn begin(&mut self, remote: &Arc<Remote>, claim: Option<Claim>) -> Result<Began, Error> {
        if self.store_failed {
            return Err(Error::unavailable("the cache's store has failed this request"));
        }
        let begin = Begin { key: &self.slot, scopes: &self.scopes, claim };
        let partition = remote.locate(&self.key);
        let began = remote.call(partition, &mut self.budget, |store| store.begin(begin)).await;
        self.store_failed = began.is_err();
        if let (0, Some(members), Ok(Began::Granted(ticket) | Began::Passed(ticket))) =
            (partition, &remote.members, &began)
        {
            members.note_epoch(ticket.position.epoch);
            remote.near.iter().for_each(|near| near.lag.saw(ticket.position));
        }
        began
    }

    /// Time spent waiting for a handler says nothing against the store.
    pub(crate) fn renew_budget(&mut self) {
        if let Some(remote) = &self.engine.remote {
            self.budget = remote.full_budget();
        }
    }
}

/// The lead of a flight that refreshes an entry in the background.
pub(crate) struct Refresh(Lead);
