//! What the engine needs from a front door: the middleware for responses, or `cache.value`.

use std::sync::Arc;

use super::fill::Fill;
use super::lookup::Lookup;
use super::refresh::Refresh;
use super::rule::{EntryRule, OnMiss};
use crate::Reason;
use crate::store::entry::Entry;
use crate::store::reuse::{Failure, Reuse};
use crate::telemetry::Outcome;

/// One request, with its way to make an entry.
pub(crate) trait FrontDoor {
    type Answer;
    type Rule: EntryRule<Self::Answer>;

    fn rule(&self) -> &Self::Rule;

    /// `unusable` is the entry that was found and wouldn't do, and why not.
    fn on_miss(&mut self, lookup: &Lookup, unusable: Option<&(Arc<Entry>, Reuse)>) -> OnMiss;

    /// The rule, and what to call if the request has to wait. That gives up whatever the request
    /// holds for running its handler, which other requests may need meanwhile.
    fn rule_and_before_waiting(&mut self) -> (&Self::Rule, impl FnMut() + Send);

    /// Runs the handler, and ends the fill with its result.
    fn fill(self, fill: Box<Fill>) -> impl Future<Output = Filled<Self::Answer>>;

    /// The request has been answered from `entry`, which is due for a refresh.
    fn refresh(self, refresh: Refresh, entry: Arc<Entry>);

    /// The answer to a request that may not run its handler, and has no entry. `None` if it has
    /// no way to say no, and so runs its handler all the same.
    fn refuse(&self, reason: Reason) -> Option<Self::Answer>;
}

/// What a handler's run has for its own request.
pub(crate) struct Filled<A> {
    pub(crate) answer: A,
    pub(crate) outcome: Outcome,
    /// Set if a stale entry would be the better answer.
    pub(crate) failure: Option<Failure>,
}
