//! What is being cached, and what the cache has of it.

use std::sync::Arc;

use http::HeaderMap;
use tokio::time::Instant;

use crate::Cache;
use crate::engine::{Found, Visit};
use crate::middleware::probe::Probe;
use crate::policy::request::{Dependencies, has_credentials};
use crate::policy::reuse::{Failure, Reuse};
use crate::policy::rules::{Audience, Rules};
use crate::store::entry::Entry;
use crate::store::key::Key;

#[derive(Clone)]
pub(super) struct Subject {
    pub(super) cache: Cache,
    pub(super) rules: Arc<Rules>,
    pub(super) depth: u8,
    pub(super) key: Key,
    pub(super) dependencies: Dependencies,
    pub(super) probe: Option<Probe>,
}

impl Subject {
    pub(super) fn visit(&self) -> Visit {
        Visit::new(
            Arc::clone(self.cache.engine()),
            self.key,
            Arc::clone(&self.dependencies.scopes),
            self.rules.coalescing,
        )
    }

    pub(super) fn variant_of<'a>(
        &'a self,
        request: &'a HeaderMap,
    ) -> impl Fn(&[String]) -> Key + Sync + 'a {
        |names| crate::policy::request::variant_key(&self.key, names, request)
    }

    pub(super) async fn look_up(&self, visit: &mut Visit, request: &HeaderMap) -> Option<Found> {
        visit.look_up(&self.variant_of(request)).await
    }

    /// The entry as it is now. One that was found before a wait may have been invalidated since.
    pub(super) async fn look_up_anew(&self, request: &HeaderMap) -> Option<Arc<Entry>> {
        Some(self.look_up(&mut self.visit(), request).await?.entry)
    }

    /// An entry that may be served in place of a failure.
    pub(super) async fn cover_for(
        &self,
        failure: Failure,
        request: &HeaderMap,
    ) -> Option<Arc<Entry>> {
        let entry = self.look_up_anew(request).await?;
        self.rules.covers(failure, &entry, Instant::now()).then_some(entry)
    }

    /// Under `from_headers()`, only the response to a request with credentials can tell whether
    /// it is shareable. So such a request waits for nobody, and its miss is waited for by nobody.
    pub(super) fn may_be_personal(&self, request: &HeaderMap) -> bool {
        matches!(self.rules.audience, Audience::Anonymous)
            && has_credentials(request, self.cache.credentials())
    }

    pub(super) fn reuse(&self, entry: &Entry, request: &HeaderMap, now: Instant) -> Reuse {
        match &self.probe {
            // Warming waits for the fill, so that it can report on it.
            Some(probe) if !entry.is_fresh(now + probe.fresh_for) => Reuse::Expired,
            _ => self.rules.reuse(entry, request, now),
        }
    }
}
