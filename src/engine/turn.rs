//! After a miss: wait for whoever is filling, lead, or fill alone.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::fill::Fill;
use super::flight::{FillResult, Role};
use super::front_door::{EntryRule, OnMiss};
use super::lead::{BeforeWaiting, Lead, MAX_LEADERS, last_deadline, queue};
use super::lookup::Lookup;
use super::orphan::CarrierVariant;
use super::queue::{Permit, holds_cap};
use super::remote::Reserved;
use crate::Reason;
use crate::store::entry::Entry;
use crate::store::key::Key;
use crate::store::reuse::Failure;
use crate::telemetry::{Outcome, Storing};

/// How often a fill may be inside other fills of its own key.
const MAX_RECURSION: usize = 8;
/// How long a commit is given to follow its answer, besides the way to the store.
const COMMIT_TIME: Duration = Duration::from_millis(25);

pub(super) enum Turn<A> {
    /// This request runs the handler.
    Fill(Box<Fill>),
    /// Another request's fill has answered this one.
    Shared(A, Outcome),
    /// The handler that it waited for has failed.
    Failed(Option<Failure>),
    /// The request may not run its handler.
    Denied(Reason),
    /// Something may have been stored meanwhile.
    LookAgain,
}

/// `lead` is set if the request leads already.
pub(super) async fn take_turn<A>(
    lookup: &mut Lookup,
    wish: OnMiss,
    lead: Option<Lead>,
    rule: &impl EntryRule<A>,
    mut before_waiting: impl FnMut() + Send,
) -> Turn<A> {
    let (engine, slot) = (Arc::clone(&lookup.query().engine), lookup.seen().slot);
    let enclosing = lookup.query().enclosing_slots();
    // Without this, the recursion would overflow the stack, which ends the whole process.
    assert!(
        enclosing.iter().filter(|outer| **outer == slot).count() < MAX_RECURSION,
        "a cached handler or loader needs its own result, without end"
    );
    match (wish == OnMiss::Coalesce).then(|| engine.waits().begin(enclosing, slot)) {
        Some(Some(_wait)) => {
            if let Some(turn) = wait_or_lead(lookup, lead, rule, &mut before_waiting).await {
                return turn;
            }
        }
        Some(None) => {
            tracing::debug!("fills need each other's results, so this one waits for none");
            lookup.ignore_cap();
            drop(lead);
        }
        None => drop(lead),
    }
    go_alone(lookup, wish, &mut before_waiting).await
}

/// The turn of a request that waits for no handler.
///
/// It does wait a moment for a commit. Another instance may have told this client that the entry is
/// stored, while its commit is still on the way. Only the lock shows that.
async fn go_alone<A>(lookup: &mut Lookup, wish: OnMiss, waiting: BeforeWaiting<'_>) -> Turn<A> {
    let permit = match wish {
        OnMiss::Refuse(_) => Ok(Permit::default()),
        _ => queue(lookup, None, waiting).await,
    };
    let permit = match permit {
        Ok(permit) => permit,
        Err(reason) => return Turn::Denied(reason),
    };
    let fills = matches!(wish, OnMiss::Coalesce | OnMiss::FillAlone);
    let watch = lookup.query().engine.local().watch(&lookup.query().scopes);
    let conditions = lookup.heed_lock_once().filter(|_| wish != OnMiss::Coalesce);
    let reserved = match fills || conditions.is_some() {
        true => lookup.reserve(conditions).await,
        false => None,
    };
    match (reserved, wish) {
        (Some(Reserved::Changed), _) => lookup.skip_near_tier(),
        (Some(Reserved::Locked(holder)), _) => {
            drop(permit);
            let patience = COMMIT_TIME + lookup.query().started.elapsed().min(COMMIT_TIME);
            let deadline = Instant::now() + patience;
            while Instant::now() < deadline && lookup.lock_owner().await == Some(holder) {
                sleep(COMMIT_TIME / 10).await;
            }
        }
        (_, OnMiss::Refuse(reason)) => return Turn::Denied(reason),
        (reserved, _) => {
            return Turn::Fill(Fill::new(lookup, None, permit, watch, reserved.filter(|_| fills)));
        }
    }
    Turn::LookAgain
}

/// `None` if waiting is of no use, and the request should fill alone.
async fn wait_or_lead<A>(
    lookup: &mut Lookup,
    mut lead: Option<Lead>,
    rule: &impl EntryRule<A>,
    before_waiting: BeforeWaiting<'_>,
) -> Option<Turn<A>> {
    let (deadline, slot, mut panics) = (last_deadline(lookup.query()), lookup.seen().slot, 0);
    loop {
        if let Some(lead) = lead {
            return Some(
                match lead.run(lookup, &|names| rule.variant(names), before_waiting).await {
                    Ok(fill) => fill.map_or(Turn::LookAgain, Turn::Fill),
                    Err(reason) => Turn::Denied(reason),
                },
            );
        }
        if panics >= MAX_LEADERS
            || Instant::now() >= deadline
            || lookup.last_unshareable_reason().is_some()
        {
            return None;
        }
        let query = lookup.query();
        let waiter = match query.engine.flights().join(lookup, rule.may_carry_a_fill()) {
            Role::Waiter(waiter) => waiter,
            Role::Leader(leader) => {
                lead = Some(Lead::new(leader, slot));
                continue;
            }
        };
        before_waiting();
        if waiter.leader_is_queued() {
            // This request may be inside a fill that holds a place under the cap, while the leader is
            // queued for that place. Each would wait for the other, so this request fills alone.
            if holds_cap(query) {
                return None;
            }
            query.engine.fill_queue().promote(query, slot);
        }
        let as_carrier = || -> CarrierVariant {
            let rule = rule.clone();
            Box::new(move |names| rule.variant(names))
        };
        let result = waiter.result(deadline, as_carrier).await;
        lookup.renew_budget();
        match result {
            Some(FillResult::Filled { entry, variant, good_before, stored }) => {
                let same_variant =
                    variant.as_ref().is_none_or(|(vary, key)| rule.variant(vary) == *key);
                let is_in_time = lookup.query().arrival < good_before;
                if same_variant && is_in_time && lookup.may_build_on(&entry).await {
                    let slot = variant.map_or(lookup.query().key, |(_, key)| key);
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
            Some(FillResult::Failed(failure)) => return Some(Turn::Failed(failure)),
            Some(FillResult::Unshareable) => return None,
            Some(FillResult::Abandoned { panicked }) => panics += u32::from(panicked),
            None => {}
        }
    }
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
