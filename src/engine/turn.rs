//! After a miss: wait for whoever is filling, or lead. A leader passes the fill queue, and then
//! takes the fleet's lock or waits for the instance that has it.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::deadlock::DeadlockCheck;
use super::fill::Fill;
use super::flight::{FillResult, Leader, Role};
use super::lookup::Lookup;
use super::orphan::CarrierVariant;
use super::queue::{self, Permit};
use super::recent::Setback;
use super::remote::Reserved;
use super::rule::{EntryRule, OnMiss};
use crate::Reason;
use crate::store::Conditions;
use crate::store::entry::{Entry, VariantOf};
use crate::store::key::Key;
use crate::store::token::Token;
use crate::telemetry::{Outcome, Storing};

/// How many leaders may hang, or panic, before a waiter fills alone.
const MAX_LEADERS: u32 = 3;
/// How many fills of other instances a leader waits for in vain before it goes without the lock.
const MAX_LOCK_WAITS: u32 = 2;
/// Another instance's lock is polled after a quarter of the time waited so far, within these bounds.
const SHORTEST_POLL_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_POLL_PAUSE: Duration = Duration::from_millis(15);

/// How often a fill may be inside other fills of its own key.
const MAX_RECURSION: usize = 8;

/// Called before each wait for another fill, or for a place in the queue.
type BeforeWaiting<'a> = &'a mut (dyn FnMut() + Send);

pub(super) enum Turn<A> {
    /// This request runs the handler.
    Fill(Box<Fill>),
    /// Another request's fill has answered this one.
    Shared(A, Outcome),
    /// The request may not run its handler, or the handler that it waited for has failed.
    Denied(Reason),
    /// Something may have been stored meanwhile.
    LookAgain,
}

pub(super) async fn take_turn<A>(
    lookup: &mut Lookup,
    wish: OnMiss,
    rule: &impl EntryRule<A>,
    mut before_waiting: impl FnMut() + Send,
) -> Turn<A> {
    if let OnMiss::Refuse(reason) = wish {
        return Turn::Denied(reason);
    }
    let (engine, enclosing) = (Arc::clone(&lookup.engine), lookup.enclosing_slots());
    // Without this, the recursion would overflow the stack, which ends the whole process.
    assert!(
        enclosing.iter().filter(|slot| **slot == lookup.slot()).count() < MAX_RECURSION,
        "a cached handler or loader needs its own result, without end"
    );
    if wish == OnMiss::Coalesce {
        if let Some(_wait) = engine.waits().begin(enclosing, lookup.slot()) {
            if let Some(turn) = wait_or_lead(lookup, rule, &mut before_waiting).await {
                return turn;
            }
        } else {
            tracing::debug!("fills need each other's results, so this one waits for none");
            lookup.ignore_cap();
        }
    }
    match queue(lookup, None, &mut before_waiting).await {
        Ok(permit) if wish == OnMiss::Forward => {
            Turn::Fill(Fill::new(lookup, None, permit, lookup.engine.local().watch(&[]), None))
        }
        Ok(permit) => Turn::Fill(fill_alone(lookup, permit).await),
        Err(reason) => Turn::Denied(reason),
    }
}

/// Begins a fill whatever the key holds, and whoever has its lock.
pub(super) async fn fill_alone(lookup: &mut Lookup, permit: Permit) -> Box<Fill> {
    let watch = lookup.engine.local().watch(&lookup.scopes);
    let reservation = match lookup.reserve(None).await {
        Some(Reserved::Granted(reservation)) => Some(reservation),
        _ => None,
    };
    Fill::new(lookup, None, permit, watch, reservation)
}

/// `None` if waiting is of no use, and the request should fill alone.
async fn wait_or_lead<A>(
    lookup: &mut Lookup,
    rule: &impl EntryRule<A>,
    before_waiting: BeforeWaiting<'_>,
) -> Option<Turn<A>> {
    let mut panics = 0;
    while panics < MAX_LEADERS
        && Instant::now() < last_deadline(lookup)
        && lookup.last_unshareable_reason().is_none()
    {
        let waiter = match join_flight(lookup, rule.may_carry_a_fill()) {
            Role::Leader(leader) => {
                let variant_of = |names: &[String]| rule.variant(names);
                return Some(lead(lookup, leader, &variant_of, before_waiting).await);
            }
            Role::Waiter(waiter) => waiter,
        };
        before_waiting();
        if waiter.leader_is_queued() {
            // This request may be inside a fill that holds a place under the cap, while the leader is
            // queued for that place. Each would wait for the other, so this request fills alone.
            if queue::holds(lookup.options.cap) {
                break;
            }
            lookup.engine.fill_queue().promote(lookup.applicant());
        }
        let as_carrier = || -> CarrierVariant {
            let rule = rule.clone();
            Box::new(move |names| rule.variant(names))
        };
        let result = waiter.result(last_deadline(lookup), as_carrier).await;
        lookup.renew_budget();
        match result {
            Some(FillResult::Filled { entry, variant, good_before, stored }) => {
                let same_variant =
                    variant.as_ref().is_none_or(|(vary, key)| rule.variant(vary) == *key);
                if same_variant && lookup.arrival < good_before && lookup.may_build_on(&entry).await
                {
                    let slot = variant.map_or(lookup.key, |(_, key)| key);
                    return Some(share(lookup, rule, entry, slot, stored));
                }
                lookup.note_vary(variant.map(|(vary, _)| vary));
                return Some(Turn::LookAgain);
            }
            Some(FillResult::Varies(vary)) => {
                lookup.note_vary(Some(vary));
                return Some(Turn::LookAgain);
            }
            Some(FillResult::Changed) => return Some(Turn::LookAgain),
            Some(FillResult::Failed) => return Some(Turn::Denied(Reason::ServiceError)),
            Some(FillResult::Unshareable) => break,
            Some(FillResult::Abandoned { panicked }) => panics += u32::from(panicked),
            None => {}
        }
    }
    None
}

/// Answers a waiter from the entry that the leader made for `slot`.
fn share<A>(
    lookup: &Lookup,
    rule: &impl EntryRule<A>,
    entry: Arc<Entry>,
    slot: Key,
    stored: Result<Storing, Reason>,
) -> Turn<A> {
    let is_unconfirmed = matches!(stored, Ok(Storing::WhileStoreIsDown) | Err(Reason::StoreError));
    lookup.note_read(&entry, stored.ok().map(|_| slot), is_unconfirmed);
    let is_overtaken = stored == Err(Reason::Invalidated);
    let outcome = Outcome::Coalesced { saved: entry.content.cost, is_overtaken };
    rule.answer(entry).map_or(Turn::LookAgain, |answer| Turn::Shared(answer, outcome))
}

pub(super) fn join_flight(lookup: &Lookup, may_carry: bool) -> Role {
    lookup.engine.flights().join(
        lookup.slot(),
        lookup.options.max_wait,
        lookup.applicant().deadline,
        may_carry,
    )
}

/// Queues for a permit, and takes the fleet's lock. No permit is held while another instance fills.
pub(super) async fn lead<A>(
    lookup: &mut Lookup,
    leader: Leader,
    variant_of: VariantOf<'_>,
    before_waiting: BeforeWaiting<'_>,
) -> Turn<A> {
    // If our last fill was invalidated, another instance's probably will be too. Then wait for one
    // fewer of those.
    let mut lock_waits = u32::from(lookup.setback() == Some(Setback::Invalidated));
    let mut overdue: Option<Token> = None;
    loop {
        let permit = match queue(lookup, Some(&leader), before_waiting).await {
            Ok(permit) => permit,
            Err(reason) => return Turn::Denied(reason),
        };
        if !leader.note_working() {
            return Turn::LookAgain;
        }
        // After enough waits it goes without the lock. But if the last holder was overdue, it asks
        // once more, to take the lock from that holder.
        let wants_lock =
            lookup.options.fleet_lock && lock_waits < MAX_LOCK_WAITS + u32::from(overdue.is_some());
        let owner = wants_lock.then(|| leader.lock_owner());
        let watch = lookup.engine.local().watch(&lookup.scopes);
        let holder =
            match lookup.reserve(Some(Conditions { seen: lookup.seen(), owner, overdue })).await {
                Some(Reserved::Granted(reservation)) => {
                    return Turn::Fill(Fill::new(
                        lookup,
                        Some(leader),
                        permit,
                        watch,
                        Some(reservation),
                    ));
                }
                Some(Reserved::Unshareable(reservation)) => {
                    leader.finish(FillResult::Unshareable);
                    return Turn::Fill(Fill::new(lookup, None, permit, watch, Some(reservation)));
                }
                Some(Reserved::Locked(holder)) => holder,
                Some(Reserved::Changed) => break lookup.skip_near_tier(),
                None if lookup.has_changed_locally() => break lookup.skip_near_tier(),
                None => return Turn::Fill(Fill::new(lookup, Some(leader), permit, watch, None)),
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
    Turn::LookAgain
}

async fn queue(
    lookup: &mut Lookup,
    leader: Option<&Leader>,
    before_waiting: BeforeWaiting<'_>,
) -> Result<Permit, Reason> {
    let mut has_waited = false;
    let on_wait = || {
        has_waited = true;
        before_waiting();
        leader.into_iter().for_each(Leader::note_queued);
    };
    let permit = lookup.engine.fill_queue().admit(lookup.applicant(), on_wait).await?;
    if has_waited {
        lookup.try_store_again();
    }
    Ok(permit)
}

/// Waits until `holder` gives up the fleet's lock. Returns it if it is overdue, or if it is itself
/// waiting for a fill here.
async fn await_unlock(lookup: &mut Lookup, leader: &Leader, holder: Token) -> Option<Token> {
    let started = Instant::now();
    let deadline = last_deadline(lookup).min(started + lookup.options.max_wait);
    let mut deadlock = DeadlockCheck::new(lookup.slot());
    lookup.renew_budget();
    while Instant::now() < deadline {
        // Time spent on another instance's lock is not a hang of this leader.
        leader.note_working();
        sleep((started.elapsed() / 4).clamp(SHORTEST_POLL_PAUSE, LONGEST_POLL_PAUSE)).await;
        if lookup.lock_owner().await != Some(holder) {
            return None;
        }
        if let Some(remote) = lookup.engine.remote().filter(|_| deadlock.is_due())
            && deadlock.finds_circle(remote, &lookup.engine.waits().blocked_on(lookup.slot())).await
        {
            break;
        }
    }
    Some(holder)
}

/// When a request stops waiting for others, however many leaders there have been.
fn last_deadline(lookup: &Lookup) -> Instant {
    lookup.started + lookup.options.max_wait * MAX_LEADERS
}
