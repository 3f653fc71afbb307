//! After a miss: wait for whoever is filling, or lead. A leader passes the fill queue, and then
//! takes the fleet's lock or waits for the instance that has it.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::fill::Fill;
use super::flight::{FillResult, Leader, Role};
use super::lookup::Lookup;
use super::queue::Permit;
use super::recent::Setback;
use super::remote::Reserved;
use crate::Reason;
use crate::store::Conditions;
use crate::store::entry::{Entry, VariantOf};
use crate::store::token::Token;

/// How many leaders may hang, or panic, before a waiter fills alone.
const MAX_LEADERS: u32 = 3;
/// How many fills of other instances a leader waits for in vain before it goes without the lock.
const MAX_LOCK_WAITS: u32 = 2;
/// Another instance's lock is polled after a quarter of the time waited so far, within these bounds.
const SHORTEST_POLL_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_POLL_PAUSE: Duration = Duration::from_millis(15);

/// What a request wants to do about a miss.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnMiss {
    /// Share one fill with the other requests for its key.
    Coalesce,
    /// Fill, but wait for nobody and let nobody wait.
    FillAlone,
    /// Run the handler for an answer that won't be stored.
    Forward,
    /// Don't run the handler.
    Refuse(Reason),
}

pub(super) enum Turn {
    /// This request runs the handler.
    Fill(Box<Fill>),
    /// Another request's fill answers this one.
    Shared(Arc<Entry>),
    /// Another request's handler failed.
    Failed,
    Refused(Reason),
    /// Something may have been stored meanwhile.
    LookAgain,
}

pub(super) async fn take_turn(
    lookup: &mut Lookup,
    wish: OnMiss,
    variant_of: VariantOf<'_>,
) -> Turn {
    if let OnMiss::Refuse(reason) = wish {
        return Turn::Refused(reason);
    }
    if wish == OnMiss::Coalesce
        && let Some(turn) = wait_or_lead(lookup, variant_of).await
    {
        return turn;
    }
    match lookup.engine.fill_queue().admit(lookup.applicant(), || ()).await {
        Ok(permit) if wish == OnMiss::Forward => {
            Turn::Fill(Fill::new(lookup, None, permit, lookup.engine.local().watch(&[]), None))
        }
        Ok(permit) => Turn::Fill(fill_alone(lookup, permit).await),
        Err(reason) => Turn::Refused(reason),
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
async fn wait_or_lead(lookup: &mut Lookup, variant_of: VariantOf<'_>) -> Option<Turn> {
    let mut panics = 0;
    while panics < MAX_LEADERS
        && Instant::now() < last_deadline(lookup)
        && lookup.unshareable_for().is_none()
    {
        let waiter = match join_flight(lookup) {
            Role::Leader(leader) => return Some(lead(lookup, leader).await),
            Role::Waiter(waiter) => waiter,
        };
        if waiter.leader_is_queued() {
            lookup.engine.fill_queue().promote(lookup.applicant());
        }
        let result = waiter.result(last_deadline(lookup)).await;
        lookup.renew_budget();
        match result {
            Some(FillResult::Filled { entry, variant, good_before }) => {
                let same_variant =
                    variant.as_ref().is_none_or(|(vary, key)| variant_of(vary) == *key);
                if same_variant && lookup.arrival < good_before {
                    return Some(Turn::Shared(entry));
                }
                lookup.note_vary(variant.map(|(vary, _)| vary));
                return Some(Turn::LookAgain);
            }
            Some(FillResult::Changed) => return Some(Turn::LookAgain),
            Some(FillResult::Failed) => return Some(Turn::Failed),
            Some(FillResult::Unshareable) => break,
            Some(FillResult::Abandoned { panicked }) => panics += u32::from(panicked),
            None => {}
        }
    }
    None
}

pub(super) fn join_flight(lookup: &Lookup) -> Role {
    lookup.engine.flights().join(
        lookup.slot(),
        lookup.options.max_wait,
        lookup.applicant().deadline,
    )
}

/// Queues for a permit, and takes the fleet's lock. No permit is held while another instance fills.
pub(super) async fn lead(lookup: &mut Lookup, leader: Leader) -> Turn {
    // Where invalidations come faster than fills, each instance's fill is in vain for the others.
    let mut lock_waits = u32::from(lookup.setback() == Some(Setback::Invalidated));
    let mut overdue: Option<Token> = None;
    loop {
        let permit = match lookup
            .engine
            .fill_queue()
            .admit(lookup.applicant(), || leader.note_queued())
            .await
        {
            Ok(permit) => permit,
            Err(reason) => return Turn::Refused(reason),
        };
        if !leader.note_working() {
            return Turn::LookAgain;
        }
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
                Some(Reserved::Changed) => break,
                None if lookup.has_changed_locally() => break,
                None => return Turn::Fill(Fill::new(lookup, Some(leader), permit, watch, None)),
            };
        drop(permit);
        overdue = await_unlock(lookup, &leader, holder).await;
        lock_waits += 1;
        // RequestFacts without a permit, so that nobody queues for what the other instance has stored.
        let unchanged = Conditions { seen: lookup.seen(), owner: None, overdue: None };
        if matches!(lookup.reserve(Some(unchanged)).await, Some(Reserved::Changed)) {
            break;
        }
    }
    lookup.skip_near_tier();
    leader.finish(FillResult::Changed);
    Turn::LookAgain
}

/// Waits until `holder` gives up the fleet's lock. Returns it if it is overdue.
async fn await_unlock(lookup: &mut Lookup, leader: &Leader, holder: Token) -> Option<Token> {
    let started = Instant::now();
    let deadline = last_deadline(lookup).min(started + lookup.options.max_wait);
    lookup.renew_budget();
    while Instant::now() < deadline {
        // Time spent on another instance's lock is not a hang of this leader.
        leader.note_working();
        sleep((started.elapsed() / 4).clamp(SHORTEST_POLL_PAUSE, LONGEST_POLL_PAUSE)).await;
        if lookup.lock_owner().await != Some(holder) {
            return None;
        }
    }
    Some(holder)
}

/// When a request stops waiting for others, however many leaders there have been.
fn last_deadline(lookup: &Lookup) -> Instant {
    lookup.started + lookup.options.max_wait * MAX_LEADERS
}
