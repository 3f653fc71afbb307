//! The one way to an answer, for responses and for values.

use std::sync::Arc;

use tokio::time::Instant;

use super::fallback::Fallback;
use super::fill::Fill;
use super::front_door::{EntryRule, Filled, FrontDoor};
use super::lookup::{Found, Lookup};
use super::refresh::Refresh;
use super::turn::{OnMiss, Turn, take_turn};
use crate::Reason;
use crate::store::reuse::{Failure, Reuse};
use crate::telemetry::{Outcome, Staleness};

/// After this many look-ups, or this many failed fills of others, a request fills alone.
const MAX_ROUNDS: u32 = 8;
const MAX_FAILURES: u32 = 2;
const STALE: Outcome = Outcome::Stale(Staleness::Error);

/// Look up; then wait or lead, queue, fill and store; and refresh, or fall back.
pub(crate) async fn answer<D: FrontDoor>(mut lookup: Lookup, mut door: D) -> (D::Answer, Outcome) {
    let (mut rounds, mut failures) = (0, 0);
    loop {
        // Look up. An entry that will do is the answer, and may be refreshed behind it.
        let rule = door.rule();
        let mut unusable = None;
        if let Some(found) = lookup.find(&|names| rule.variant(names)).await {
            let reuse = rule.reuse(&found.entry, Instant::now());
            let is_due = matches!(reuse, Reuse::Expiring | Reuse::WhileRevalidating);
            let due_for_refresh = is_due.then(|| Arc::clone(&found.entry));
            match outcome_of_serving(&found, reuse) {
                Some(outcome) => {
                    if let Some(answer) = rule.answer(found.entry) {
                        if let Some(entry) = due_for_refresh {
                            door.refresh(Refresh::new(lookup), entry);
                        }
                        return (answer, outcome);
                    }
                }
                None => unusable = Some((found.entry, reuse)),
            }
        }

        // Wait for another request's fill, or lead one: through the queue and the fleet's lock.
        rounds += 1;
        let wish = match door.on_miss(&lookup, unusable.as_ref().map(|(entry, why)| (entry, *why)))
        {
            OnMiss::Coalesce if rounds > MAX_ROUNDS || failures >= MAX_FAILURES => {
                OnMiss::FillAlone
            }
            wish => wish,
        };
        let rule = door.rule();
        let fallback = Fallback::new(&lookup, rule, unusable);
        let variant_of = |names: &[String]| rule.variant(names);
        let turn =
            match Box::pin(fallback.unless_too_slow(take_turn(&mut lookup, wish, &variant_of)))
                .await
            {
                Ok(turn) => turn,
                Err(stale) => return (stale, STALE),
            };

        match turn {
            // Fill and store. If the handler fails or is too slow, fall back on the stale entry.
            Turn::Fill(fill) => return Box::pin(fill_or_fall_back(door, fill, fallback)).await,
            Turn::Shared(entry) => {
                let outcome = Outcome::Coalesced(entry.content.cost);
                if let Some(answer) = rule.answer(entry) {
                    return (answer, outcome);
                }
            }
            Turn::Failed => match fallback.answer(Some(Failure::Service)).await {
                Some(stale) => return (stale, STALE),
                None => failures += 1,
            },
            Turn::Refused(reason) => {
                let failure = (reason == Reason::Overloaded).then_some(Failure::Answer);
                if let Some(stale) = fallback.answer(failure).await {
                    return (stale, STALE);
                }
                match door.refuse(reason) {
                    Some(refusal) => return (refusal, Outcome::Bypass(reason)),
                    None => lookup.options.cap = None,
                }
            }
            Turn::LookAgain => {}
        }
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
fn outcome_of_serving(found: &Found, reuse: Reuse) -> Option<Outcome> {
    match reuse {
        Reuse::Expired | Reuse::Declined => None,
        Reuse::WhileRevalidating if found.tier.is_some() => {
            Some(Outcome::Stale(Staleness::Revalidating))
        }
        Reuse::Tolerated if found.tier.is_some() => Some(Outcome::Stale(Staleness::Tolerated)),
        _ => Some(found.hit()),
    }
}
