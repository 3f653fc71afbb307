//! A request that may be answered from the cache, and its rule for whether an entry will do.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use http::header::RANGE;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Request, Response};
use tokio::time::Instant;

use crate::Cache;
use crate::engine::{EntryRule, HandlerId, Lookup, Query, TtlOverride};
use crate::middleware::hit::respond;
use crate::middleware::report::Purged;
use crate::middleware::{CacheBody, axum};
use crate::policy::dependencies::Dependencies;
use crate::policy::request::{hide_cookies, variant_key};
use crate::policy::rules::{Audience, Mode, Rules};
use crate::policy::unkeyed::Unkeyed;
use crate::policy::{reuse, ttl_override};
use crate::store::entry::{Entry, Lifetime};
use crate::store::key::Key;
use crate::store::reuse::{Failure, Reuse};
use crate::telemetry::RouteId;

/// What the service behind a policy gives, once the cache has seen it.
pub(in crate::middleware) type Answer<R, E> = Result<Response<CacheBody<R>>, E>;

#[derive(Clone)]
pub(in crate::middleware) struct CacheableRequest {
    pub(in crate::middleware) head: Parts,
    pub(in crate::middleware) cache: Cache,
    pub(in crate::middleware) rules: Arc<Rules>,
    /// How many policies enclose this one.
    pub(in crate::middleware) depth: u8,
    pub(in crate::middleware) key: Key,
    pub(in crate::middleware) dependencies: Dependencies,
    /// If set, an entry that won't stay fresh for this long is filled again while the request waits.
    pub(in crate::middleware) fresh_for: Option<Duration>,
    pub(in crate::middleware) ttl_override: Option<TtlOverride>,
}

impl CacheableRequest {
    pub(in crate::middleware) fn lookup(&self) -> Lookup {
        let engine = self.cache.engine();
        let handler = handler_id(&self.rules, engine.counters().route(axum::route(&self.head)));
        let scopes = Arc::clone(&self.dependencies.scopes);
        Lookup::new(Query::new(engine, self.key, scopes, self.rules.fill, handler))
    }

    pub(in crate::middleware) fn variant_key(&self, names: &[String]) -> Key {
        variant_key(&self.rules, self.cache.credentials(), (&self.key, names), &self.head.headers)
    }

    /// How long an entry is good for on this route.
    pub(in crate::middleware) fn lifetime_of(&self, entry: &Entry) -> Lifetime {
        self.ttl_override
            .map_or(entry.lifetime, |TtlOverride(ttl)| ttl_override::of_entry(entry, ttl))
    }

    /// The fields that say how much of a response it wants. Under `keep_extension` it gets no range,
    /// since a layer further out may replace the body.
    pub(super) fn conditions(&self) -> Cow<'_, HeaderMap> {
        let mut headers = Cow::Borrowed(&self.head.headers);
        if self.rules.extensions.keeps_any() && headers.contains_key(RANGE) {
            headers.to_mut().remove(RANGE);
        }
        headers
    }

    /// Takes the cookies that are not in the key off the head that goes to the handler.
    pub(in crate::middleware) fn hide_cookies(&self, head: &mut Parts) -> Option<HeaderValue> {
        hide_cookies(&self.rules, self.cache.credentials(), &mut head.headers)
    }

    /// What its key leaves out, if its hits are checked against the handler.
    pub(in crate::middleware) fn unkeyed(&self) -> Option<Unkeyed> {
        let checks = self.rules.checks.or(self.cache.checks());
        checks.are_on().then(|| {
            let mut head = self.head.clone();
            if !checks.shadow {
                self.hide_cookies(&mut head);
            }
            Unkeyed::of(&head, &self.key, &self.rules, self.cache.credentials())
        })
    }

    /// Whether its entry is one that requests without credentials share, and it has none.
    pub(super) fn counts_as_anonymous(&self) -> bool {
        matches!(self.rules.audience, Audience::Anonymous)
            && !self.cache.credentials().are_in(&self.head.headers)
    }

    /// Takes the head out, for the handler. Its method and its fields stay here as well.
    pub(super) fn take_head(&mut self) -> Parts {
        let (mut copy, ()) = Request::new(()).into_parts();
        (copy.method, copy.headers) = (self.head.method.clone(), self.head.headers.clone());
        std::mem::replace(&mut self.head, copy)
    }

    /// Under `from_headers()`, only the response to a request with credentials can tell whether
    /// it is shareable.
    pub(super) fn may_be_personal(&self) -> bool {
        self.leaves_sharing_to_responses() && self.cache.credentials().are_in(&self.head.headers)
    }

    /// Remembers whether the key's latest response, with these fields, is for every user.
    pub(super) fn note_sharing(&self, response: &HeaderMap) {
        if self.leaves_sharing_to_responses() {
            let is_public = self.rules.terms(response).allows_credentials();
            self.rules.learned.note_public(&self.key, is_public);
        }
    }

    fn leaves_sharing_to_responses(&self) -> bool {
        self.rules.mode == Mode::FromHeaders && matches!(self.rules.audience, Audience::Anonymous)
    }

    /// Logs the settings that turn out to do nothing.
    pub(super) fn complain_of_idle_settings(&self) {
        let rules = &self.rules;
        let complain = |effect, mistake| {
            rules.learned.complaints.log(axum::route(&self.head), effect, mistake)
        };
        if rules.fill.soft_timeout.is_some()
            && rules.mode != Mode::FromHeaders
            && rules.ageing.stale_if_error.is_zero()
        {
            complain(
                "`soft_timeout` does nothing",
                "it has no entry to serve; add `stale_if_error`",
            );
        }
        if !rules.fill.stale_if_store_down.is_zero() && self.cache.engine().lacks_near_tier() {
            complain(
                "`stale_if_store_down` does nothing",
                "it needs the near tier: Redis, and a `near_capacity` above zero",
            );
        }
    }
}

impl<R, E> EntryRule<Answer<R, E>> for CacheableRequest {
    fn variant(&self, names: &[String]) -> Key {
        self.variant_key(names)
    }

    fn reuse(&self, entry: &Entry, now: Instant) -> Reuse {
        // Another instance may have filled it, and then this is the only sight of the response.
        self.note_sharing(&entry.content.headers);
        let lifetime = self.lifetime_of(entry);
        match self.fresh_for {
            Some(time) if entry.elapsed(now + time) >= lifetime.fresh => Reuse::Expired,
            _ => reuse::reuse(&self.rules, entry, &lifetime, &self.head.headers, now),
        }
    }

    fn covers(&self, failure: Failure, entry: &Entry, now: Instant) -> bool {
        reuse::covers(&self.rules, failure, entry, &self.lifetime_of(entry), now)
    }

    /// A carried handler sees this request's task-locals, but its response is judged by the leader's
    /// headers. So this user's page could be stored as everyone's.
    fn may_carry_a_fill(&self) -> bool {
        !self.may_be_personal()
    }

    fn answer(&self, entry: Arc<Entry>) -> Option<Answer<R, E>> {
        let mut extensions = self.rules.extensions.restore(&entry.content.extra)?;
        if entry.is_purged {
            extensions.insert(Purged);
        }
        extensions.extend(self.cache.marks(
            entry.edition,
            &entry.content.headers,
            &entry.content.body,
        ));
        let mut response =
            respond::from_entry(entry, &self.head.method, &self.conditions(), Instant::now());
        *response.extensions_mut() = extensions;
        Some(Ok(response))
    }
}

pub(crate) fn handler_id(rules: &Rules, route: RouteId) -> HandlerId {
    HandlerId {
        // Each route under a policy has its own queue, so that a slow one delays no other.
        number: rules.fingerprint.short().wrapping_add(route.number()),
        route,
        cap: rules.learned.id,
        assumed_size: HandlerId::UNKNOWN_SIZE,
    }
}
