//! A stale entry in place of a handler that fails, is too slow, or may not run.

use std::marker::PhantomData;
use std::pin::pin;
use std::sync::Arc;

use tokio::time::{Instant, timeout_at};

use super::front_door::EntryRule;
use super::lookup::Lookup;
use crate::store::entry::Entry;
use crate::store::reuse::{Failure, Reuse};

/// `None` if the request has found no entry.
pub(super) struct Fallback<R, A>(Option<Box<Stale<R>>>, PhantomData<fn() -> A>);

struct Stale<R> {
    rule: R,
    lookup: Lookup,
    entry: Arc<Entry>,
    soft_deadline: Option<Instant>,
}

impl<R: EntryRule<A>, A> Fallback<R, A> {
    pub(super) fn new(lookup: &Lookup, rule: &R, unusable: Option<(Arc<Entry>, Reuse)>) -> Self {
        let stale = unusable.map(|(entry, reuse)| {
            let may_leave =
                reuse == Reuse::Expired && rule.covers(Failure::BadOrLate, &entry, Instant::now());
            let soft_deadline = lookup.query().soft_deadline().filter(|_| may_leave);
            Box::new(Stale { rule: rule.clone(), lookup: lookup.clone(), entry, soft_deadline })
        });
        Self(stale, PhantomData)
    }

    pub(super) fn has_soft_timeout(&self) -> bool {
        self.0.as_ref().is_some_and(|stale| stale.soft_deadline.is_some())
    }

    /// The stale answer, if the rule allows one for this failure.
    pub(super) async fn answer(&self, failure: Option<Failure>) -> Option<A> {
        let (Stale { rule, lookup, entry, .. }, failure) = (&**self.0.as_ref()?, failure?);
        if !rule.covers(failure, entry, Instant::now()) {
            return None;
        }
        // An invalidation may have come since the request found its entry, and returned before the
        // handler failed. Only a new look-up can tell that the entry is still valid.
        let mut lookup = lookup.anew();
        let found = Box::pin(lookup.find(&|names| rule.variant(names))).await?;
        rule.covers(failure, &found.entry, Instant::now()).then(|| {
            lookup.note_found(&found);
            rule.answer(found.entry)
        })?
    }

    /// The result of `work`, or `Err` with the stale answer if the soft timeout comes first.
    pub(super) async fn unless_too_slow<F: Future>(&self, work: F) -> Result<F::Output, A> {
        let mut work = pin!(work);
        let Some(deadline) = self.0.as_ref().and_then(|stale| stale.soft_deadline) else {
            return Ok(work.await);
        };
        if let Ok(done) = timeout_at(deadline, work.as_mut()).await {
            return Ok(done);
        }
        // The work goes on during the look-up, since others may be waiting for it.
        tokio::select! {
            biased;
            done = work => Ok(done),
            Some(answer) = self.answer(Some(Failure::BadOrLate)) => Err(answer),
        }
    }
}
