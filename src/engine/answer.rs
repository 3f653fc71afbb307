//! The one way to an answer, for responses and for values.

use std::sync::Arc;

use tokio::time::Instant;

use super::background::Background;
use super::fallback::Fallback;
use super::fill::Fill;
use super::flight::Role;
use super::front_door::{EntryRule, Filled, FrontDoor, OnMiss, Refresher};
use super::last_fills::LastFill;
use super::lead::{Lead, find_or_lead};
use super::lookup::{Found, Lookup};
use super::turn::{Turn, take_turn};
use crate::Reason;
use crate::store::entry::Entry;
use crate::store::reuse::{Failure, Reuse};
use crate::telemetry::{Outcome, Staleness};

/// After this many look-ups, or this many failed fills of others, a request fills alone.
const MAX_ROUNDS: u32 = 8;
const MAX_FAILURES: u32 = 3;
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
        // 1. Look up. Where a miss is likely, ask for the right to fill in the same round trip.
        let may_lead = rounds == 0 && door.on_miss(&lookup, None) == OnMiss::Coalesce;
        let rule = door.rule();
        let (found, lead) = find_or_lead(&mut lookup, &|names| rule.variant(names), may_lead).await;
        let unusable = match judge(&lookup, rule, found) {
            LookedUp::Miss(unusable) => unusable,
            // A hit is the answer, and its entry may be refreshed behind it.
            LookedUp::Hit(answer, outcome, due) => {
                drop(lead);
                if let Some(refresher) = due.and_then(|entry| door.refresher(entry)) {
                    refresh(lookup.detached(), refresher);
                }
                return (answer, outcome);
            }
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
        let turn = Box::pin(take_turn(&mut lookup, wish, lead, rule, before_waiting));
        let turn = fallback.unless_too_slow(turn).await;
        let (failure, refusal) = match turn {
            // 4. The front door runs the handler, and stores its result with `Fill::end`.
            Ok(Turn::Fill(fill)) => return Box::pin(fill_or_fall_back(door, fill, fallback)).await,
            Ok(Turn::Shared(answer, outcome)) => return (answer, outcome),
            Ok(Turn::LookAgain) => continue,
            Ok(Turn::Failed(failure)) => (failure, None),
            Ok(Turn::Denied(reason)) => {
                ((reason == Reason::Overloaded).then_some(Failure::BadOrLate), Some(reason))
            }
            Err(stale) => return (stale, STALE),
        };

        // 5. There is no fill to be had: fall back on a stale entry, refuse, or try again.
        if let Some(stale) = fallback.answer(failure).await {
            return (stale, STALE);
        }
        match refusal.map(|reason| (door.refuse(reason), reason)) {
            None => failures += 1,
            Some((Some(refusal), reason)) => return (refusal, Outcome::Bypass(reason)),
            // This front door can't refuse, so the next round runs its handler despite the cap.
            Some((None, _)) => lookup.ignore_cap(),
        }
    }
}

fn judge<A>(lookup: &Lookup, rule: &impl EntryRule<A>, found: Option<Found>) -> LookedUp<A> {
    let Some(found) = found else { return LookedUp::Miss(None) };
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

/// Renews an entry in the background, unless a fill is running or has just failed, or there is no room.
/// The handler is not called if another instance has done it, or if the result couldn't be stored.
fn refresh(mut lookup: Lookup, refresher: Refresher) {
    let (query, slot) = (lookup.query(), lookup.seen().slot);
    if lookup.last_fill() == Some(LastFill::Failed)
        || !query.engine.background().have_room_for(query.handler.number)
    {
        return;
    }
    let Role::Leader(leader) = query.engine.flights().join(&lookup, false) else { return };
    let Some(background) = Background::of(query) else { return };
    background.run(async move {
        lookup.renew_budget();
        match Lead::new(leader, slot).run(&mut lookup, &|_| slot, &mut || {}).await {
            Ok(Some(mut fill)) if fill.can_store() => {
                fill.note_in_background();
                refresher(fill).await;
            }
            // This copies the other instance's entry to the near tier.
            Ok(None) => _ = lookup.find(&|_| slot).await,
            _ => {}
        }
    });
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
