//! What the engine needs from a front door: the middleware for responses, or `cache.value`.

use std::sync::Arc;

use tokio::time::Instant;

use super::fill::Fill;
use super::lookup::Lookup;
use crate::Reason;
use crate::store::entry::Entry;
use crate::store::key::Key;
use crate::store::reuse::{Failure, Reuse};
use crate::telemetry::Outcome;
use crate::util::BoxFuture;

/// One request, with its way to make an entry.
pub(crate) trait FrontDoor: Sized {
    type Answer;
    type Rule: EntryRule<Self::Answer>;

    fn rule(&self) -> &Self::Rule;

    /// `unusable` is the entry that was found and wouldn't do, and why not. It is also called with
    /// `None` before the first look-up, to ask whether the request may lead, so it must be safe to repeat.
    fn on_miss(&mut self, lookup: &Lookup, unusable: Option<&(Arc<Entry>, Reuse)>) -> OnMiss;

    /// The rule, and what to call if the request has to wait. That gives up whatever the request
    /// holds for running its handler, which other requests may need meanwhile.
    fn rule_and_before_waiting(&mut self) -> (&Self::Rule, impl FnMut() + Send);

    /// Runs the handler, and ends the fill with its result.
    fn fill(self, fill: Box<Fill>) -> impl Future<Output = Filled<Self::Answer>>;

    /// The request has been answered from `entry`, which is due for a refresh. Returns what runs the
    /// handler for that, if it can be done in the background.
    fn refresher(self, entry: Arc<Entry>) -> Option<Refresher>;

    /// The answer to a request that may not run its handler, and has no entry. `None` if it has
    /// no way to say no, and so runs its handler all the same.
    fn refuse(&self, reason: Reason) -> Option<Self::Answer>;
}

pub(crate) type Refresher = Box<dyn FnOnce(Box<Fill>) -> BoxFuture<'static, ()> + Send>;

/// Whether an entry will do for one request, and the answer that it then makes.
pub(crate) trait EntryRule<Answer>: Clone + Send + Sync + 'static {
    /// The key of the request's variant, where entries vary by these names.
    fn variant(&self, names: &[String]) -> Key;

    fn reuse(&self, entry: &Entry, now: Instant) -> Reuse;

    /// Whether a stale entry may be served in place of a failure.
    fn covers(&self, failure: Failure, entry: &Entry, now: Instant) -> bool;

    /// Whether another request's handler may go on inside this one, and see its task-locals.
    fn may_carry_a_fill(&self) -> bool;

    /// `None` if the entry turns out to be of no use.
    fn answer(&self, entry: Arc<Entry>) -> Option<Answer>;
}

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

/// What a handler's run has for its own request.
pub(crate) struct Filled<A> {
    pub(crate) answer: A,
    pub(crate) outcome: Outcome,
    /// Set if a stale entry would be the better answer.
    pub(crate) failure: Option<Failure>,
}
