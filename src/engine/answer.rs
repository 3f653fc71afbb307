//! The one way to an answer, for responses and for values.

use std::sync::Arc;

use tokio::time::Instant;

use super::fallback::Fallback;
use super::fill::Fill;
use super::front_door::{Filled, FrontDoor};
use super::lookup::{Found, Lookup};
use super::refresh::Refresh;
use super::rule::{EntryRule, OnMiss};
use super::turn::{Turn, take_turn};
use crate::Reason;
use crate::store::entry::Entry;
use crate::store::reuse::{Failure, Reuse};
use crate::telemetry::{Outcome, Staleness};

/// After this many look-ups, or this many failed fills of others, a request fills alone.
const MAX_ROUNDS: u32 = 8;
const MAX_FAILURES: u32 = 2;
const STALE: Outcome = Outcome::Stale(Staleness::Error);

/// What a look-up has for one request.
enum LookedUp<A> {
    /// With the entry, if that is due for a refresh.
    Hit(A, Outcome, Option<Arc<Entry>>),
    /// With the entry that wouldn't do, if any, and why not.
    Miss(Option<(Arc<Entry>, Reuse)>),
}

pub(crate) async fn answer<D: FrontDoor>(mut lookup: Lookup, mut door: D) -> (D::Answer, Outcome) {
    let (mut rounds, mut failures) = (0, 0);
    loop {
        // 1. Look up. A hit is the answer, and its entry may be refreshed behind it.
        let unusable = match look_up(&mut lookup, door.rule()).await {
            LookedUp::Hit(answer, outcome, None) => return (answer, outcome),
            LookedUp::Hit(answer, outcome, Some(entry)) => {
                door.refresh(Refresh::new(lookup), entry);
                return (answer, outcome);
            }
            LookedUp::Miss(unusable) => unusable,
        };

        // 2. Wait for another request's fill, or lead one. 3. A leader queues for its turn.
        rounds += 1;
        let has_waited_enough = rounds > MAX_ROUNDS || failures >= MAX_FAILURES;
        let wish = match door.on_miss(&lookup, unusable.as_ref()) {
            OnMiss::Coalesce if has_waited_enough => OnMiss::FillAlone,
            wish => wish,
        };
        let fallback = Fallback::new(&lookup, door.rule(), unusable);
        let (rule, before_waiting) = door.rule_and_before_waiting();
        let turn = Box::pin(take_turn(&mut lookup, wish, rule, before_waiting));
        let turn = fallback.unless_too_slow(turn).await;
        let reason = match turn {
            // 4. Fill, and store.
            Ok(Turn::Fill(fill)) => return Box::pin(fill_or_fall_back(door, fill, fallback)).await,
            Ok(Turn::Shared(answer, outcome)) => return (answer, outcome),
            Ok(Turn::LookAgain) => continue,
            Ok(Turn::Denied(reason)) => reason,
            Err(stale) => return (stale, STALE),
        };

        // 5. There is no fill to be had: fall back on a stale entry, refuse, or try again.
        if let Some(stale) = fallback.answer(failure_of(reason)).await {
            return (stale, STALE);
        } else if reason == Reason::ServiceError {
            failures += 1;
        } else if let Some(refusal) = door.refuse(reason) {
            return (refusal, Outcome::Bypass(reason));
        } else {
            // This front door can't refuse, so the next round runs its handler despite the cap.
            lookup.ignore_cap();
        }
    }
}

async fn look_up<A>(lookup: &mut Lookup, rule: &impl EntryRule<A>) -> LookedUp<A> {
    let Some(found) = lookup.find(&|names| rule.variant(names)).await else {
        return LookedUp::Miss(None);
    };
    let reuse = rule.reuse(&found.entry, Instant::now());
    let Some(outcome) = outcome_of_serving(&found, reuse) else {
        return LookedUp::Miss(Some((found.entry, reuse)));
    };
    lookup.note_found(&found);
    let is_due = matches!(reuse, Reuse::Expiring | Reuse::WhileRevalidating);
    let due = is_due.then(|| Arc::clone(&found.entry));
    rule.answer(found.entry)
        .map_or(LookedUp::Miss(None), |answer| LookedUp::Hit(answer, outcome, due))
}

/// What a stale entry has to cover, to stand in for a fill that was denied for this reason.
fn failure_of(reason: Reason) -> Option<Failure> {
    match reason {
        Reason::ServiceError => Some(Failure::Service),
        Reason::Overloaded => Some(Failure::BadOrLate),
        _ => None,
    }
}

async fn fill_or_fall_back<D: FrontDoor>(
    door: D,
    mut fill: Box<Fill>,
    fallback: Fallback<D::Rule, D::Answer>,
) -> (D::Answer, Outcome) {
    if fallback.has_soft_timeout() {
        fill.expect_soft_timeout();
    }
    match fallback.unless_too_slow(door.fill(fill)).await {
        Ok(Filled { answer, outcome, failure }) => {
            fallback.answer(failure).await.map_or((answer, outcome), |stale| (stale, STALE))
        }
        Err(stale) => (stale, STALE),
    }
}

/// `None` if the entry may not be served as it is.
pub(crate) fn outcome_of_serving(found: &Found, reuse: Reuse) -> Option<Outcome> {
    match reuse {
        Reuse::Expired | Reuse::Declined => None,
        Reuse::WhileRevalidating if found.tier.is_some() => {
            Some(Outcome::Stale(Staleness::Revalidating))
        }
        Reuse::Tolerated if found.tier.is_some() => Some(Outcome::Stale(Staleness::Tolerated)),
        _ => Some(found.hit()),
    }
}
