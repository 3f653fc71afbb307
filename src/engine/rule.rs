//! A front door's rule for whether an entry will do, and its wish if none does.

use std::sync::Arc;

use tokio::time::Instant;

use crate::Reason;
use crate::store::entry::Entry;
use crate::store::key::Key;
use crate::store::reuse::{Failure, Reuse};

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
