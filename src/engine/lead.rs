//! A leader's way to its fill: through the fill queue, and then to the fleet's lock, or a wait for
//! the instance that has it.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::deadlock::DeadlockCheck;
use super::fill::Fill;
use super::flight::{FillResult, Leader};
use super::last_fills::LastFill;
use super::lookup::{Found, Lookup};
use super::query::Query;
use super::queue::Permit;
use super::remote::Reserved;
use crate::Reason;
use crate::store::Conditions;
use crate::store::entry::VariantOf;
use crate::store::key::Key;
use crate::store::memory::Watch;
use crate::store::token::Token;

/// How many leaders may hang, or panic, before a waiter fills alone.
pub(super) const MAX_LEADERS: u32 = 3;
/// How many fills of other instances a leader waits for in vain before it goes without the lock.
const MAX_LOCK_WAITS: u32 = 2;
/// Another instance's lock is polled after a quarter of the time waited so far, within these bounds.
const SHORTEST_POLL_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_POLL_PAUSE: Duration = Duration::from_millis(15);

/// Called before each wait for another fill, or for a place in the queue.
pub(super) type BeforeWaiting<'a> = &'a mut (dyn FnMut() + Send);

/// A request that leads a flight, and has not begun its handler. If it turns out to need no fill,
/// dropping this releases the fleet's lock, and then the waiters.
pub(super) struct Lead {
    /// Set if it asked the store together with its look-up.
    first_attempt: Option<Attempt>,
    leader: Leader,
    slot: Key,
}

/// What a leader has once it has asked the store for leave to fill.
struct Attempt {
    permit: Permit,
    watch: Watch,
    /// `None` if there is no shared store, or it has failed.
    reserved: Option<Reserved>,
}

/// Looks up. If a miss is likely, the request `may_lead`, and nothing here would make it wait, it
/// leads the key's flight from the start, and one round trip serves for the read and the begin.
pub(super) async fn find_or_lead(
    lookup: &mut Lookup,
    variant_of: VariantOf<'_>,
    may_lead: bool,
) -> (Option<Found>, Option<Lead>) {
    let mut early = None;
    let conditions = |lookup: &Lookup, slot: Key| {
        let query @ Query { engine, scopes, options, .. } = lookup.query();
        if !may_lead || engine.last_fills().get(&slot).is_some() {
            return None;
        }
        let leader = engine.flights().lead_if_first(slot)?;
        let permit = engine.fill_queue().admit_if_free(query)?;
        let owner = options.fleet_lock.then(|| leader.lock_owner());
        early = Some((Lead::new(leader, slot), permit, engine.local().watch(scopes)));
        Some(Conditions { seen: lookup.seen().edition, owner, ..Conditions::default() })
    };
    let (found, reserved) = lookup.find_and_begin(variant_of, conditions).await;
    let Some((mut lead, permit, watch)) = early else { return (found, None) };
    // The read has shown what the store meant by a change, so that calls for a second attempt.
    if !matches!(reserved, None | Some(Reserved::Changed)) {
        lead.first_attempt = Some(Attempt { permit, watch, reserved });
    }
    (found, Some(lead).filter(|lead| lead.slot == lookup.seen().slot))
}

impl Lead {
    pub(super) fn new(leader: Leader, slot: Key) -> Self {
        Self { first_attempt: None, leader, slot }
    }

    /// `None` if something has been stored meanwhile. No permit is held while another instance fills.
    pub(super) async fn run(
        self,
        lookup: &mut Lookup,
        variant_of: VariantOf<'_>,
        before_waiting: BeforeWaiting<'_>,
    ) -> Result<Option<Box<Fill>>, Reason> {
        let Self { mut first_attempt, leader, .. } = self;
        // If our last fill was invalidated, another instance's probably will be too. Then wait for one
        // fewer of those.
        let mut lock_waits = u32::from(lookup.last_fill() == Some(LastFill::Invalidated));
        let mut overdue = leader.superseded();
        loop {
            let Attempt { permit, watch, reserved } = match first_attempt.take() {
                Some(attempt) => attempt,
                None => {
                    let permit = queue(lookup, Some(&leader), before_waiting).await?;
                    if !leader.note_working() {
                        return Ok(None);
                    } else if lookup.has_changed_locally() {
                        break;
                    }
                    // After enough waits it goes without the lock. But if the last holder was overdue,
                    // it asks once more, to take the lock from that holder.
                    let Query { engine, scopes, options, .. } = lookup.query();
                    let wants_lock = options.fleet_lock
                        && lock_waits < MAX_LOCK_WAITS + u32::from(overdue.is_some());
                    let (owner, seen) =
                        (wants_lock.then(|| leader.lock_owner()), lookup.seen().edition);
                    let watch = engine.local().watch(scopes);
                    let conditions = Conditions { seen, owner, overdue, heeds_lock: false };
                    let reserved = lookup.reserve(Some(conditions)).await;
                    Attempt { permit, watch, reserved }
                }
            };
            let holder = match reserved {
                Some(Reserved::Locked(holder)) => holder,
                Some(Reserved::Changed) => break lookup.skip_near_tier(),
                Some(Reserved::Unshareable(..)) => {
                    leader.finish(FillResult::Unshareable);
                    return Ok(Some(Fill::new(lookup, None, permit, watch, reserved)));
                }
                Some(Reserved::Granted(..)) | None => {
                    return Ok(Some(Fill::new(lookup, Some(leader), permit, watch, reserved)));
                }
            };
            drop(permit);
            before_waiting();
            overdue = await_unlock(lookup, &leader, holder).await;
            lock_waits += 1;
            // Check for a new entry before queueing again, so that nobody queues for what the other
            // instance has just stored.
            if lookup.has_changed_in_store(variant_of).await {
                break;
            }
        }
        leader.finish(FillResult::Changed);
        Ok(None)
    }
}

pub(super) async fn queue(
    lookup: &mut Lookup,
    leader: Option<&Leader>,
    before_waiting: BeforeWaiting<'_>,
) -> Result<Permit, Reason> {
    let (query, mut has_waited) = (lookup.query(), false);
    let on_wait = || {
        has_waited = true;
        before_waiting();
        if let Some(leader) = leader {
            leader.note_queued();
        }
    };
    let permit = query.engine.fill_queue().admit(query, lookup.seen().slot, on_wait).await?;
    if has_waited {
        lookup.try_store_again();
    }
    Ok(permit)
}

/// Waits until `holder` gives up the fleet's lock. Returns it if it is overdue, or if it is itself
/// waiting for a fill here.
async fn await_unlock(lookup: &mut Lookup, leader: &Leader, holder: Token) -> Option<Token> {
    let (started, slot) = (Instant::now(), lookup.seen().slot);
    let deadline = last_deadline(lookup.query()).min(started + lookup.query().options.max_wait);
    let mut deadlock = DeadlockCheck::new(slot);
    lookup.try_store_again();
    while Instant::now() < deadline {
        // Time spent on another instance's lock is not a hang of this leader.
        leader.note_working();
        sleep((started.elapsed() / 4).clamp(SHORTEST_POLL_PAUSE, LONGEST_POLL_PAUSE)).await;
        if lookup.lock_owner().await != Some(holder) {
            return None;
        }
        let engine = &lookup.query().engine;
        if let Some(remote) = engine.remote().filter(|_| deadlock.is_due())
            && deadlock.finds_circle(remote, &engine.waits().blocked_on(slot)).await
        {
            break;
        }
    }
    Some(holder)
}

/// When a request stops waiting for others, however many leaders there have been.
pub(super) fn last_deadline(query: &Query) -> Instant {
    query.started + query.options.max_wait * MAX_LEADERS
}
