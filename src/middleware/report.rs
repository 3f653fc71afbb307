//! The last step for each response under a policy: count it, and say what happened.

use std::sync::{Arc, Mutex};

use http::request::Parts;
use http::{HeaderMap, HeaderName, Method, Response, StatusCode};
use tracing::Span;

use super::{CacheBody, axum, nesting};
use crate::http::fragments::Fragment;
use crate::http::lifetimes;
use crate::policy::downstream;
use crate::policy::rules::Rules;
use crate::telemetry::{Outcome, RouteId};
use crate::util::lock;
use crate::{Cache, Reason};

pub(super) const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

/// A response extension: it is from an entry that a soft purge covers. A CDN that fetches it after
/// its own purge must not keep it, or it would serve the old page for a whole lifetime more.
#[derive(Clone, Copy)]
pub(super) struct Purged;

/// A response extension: it answers a POST from an entry, or has been stored, so that was no write.
#[derive(Clone, Copy)]
pub(super) struct OnlyRead;

/// A request extension, in which whoever made the request is told its outcome.
#[derive(Clone, Default)]
pub(super) struct Listener(pub(super) Arc<Mutex<Option<Outcome>>>);

impl Listener {
    pub(super) fn note(&self, outcome: Outcome) {
        *lock(&self.0) = Some(outcome);
    }
}

/// What that step needs, kept while the request is away.
pub(super) struct Report {
    cache: Option<(Cache, RouteId)>,
    rules: Arc<Rules>,
    depth: u8,
    fragment: Fragment,
    is_post: bool,
    is_shadowed: bool,
    listener: Option<Listener>,
    pub(super) span: Span,
}

impl Report {
    pub(super) fn new(request: &Parts, rules: &Arc<Rules>, depth: u8) -> Self {
        let cache = request.extensions.get::<Cache>();
        let is_shadowed = rules.checks.shadow || cache.is_some_and(|cache| cache.checks().shadow);
        let cache = cache
            .map(|cache| (cache.clone(), cache.engine().counters().route(axum::route(request))));
        let span = cache
            .as_ref()
            .map_or_else(Span::none, |(cache, route)| cache.engine().counters().span(*route));
        Self {
            cache,
            rules: Arc::clone(rules),
            depth,
            fragment: Fragment::of(&request.headers),
            is_post: request.method == Method::POST,
            is_shadowed,
            listener: request.extensions.get().cloned(),
            span,
        }
    }

    pub(super) fn finish<B, E>(
        &self,
        result: Result<Response<B>, E>,
        outcome: Outcome,
    ) -> Result<Response<B>, E> {
        let mut response =
            result.inspect_err(|_| self.count(Outcome::Miss(Err(Reason::ServiceError))))?;
        if nesting::is_decided(&response) {
            return Ok(response);
        }
        if outcome == Outcome::Bypass(Reason::InnerPolicy) {
            // The inner policy may have decided only about a part of this user's page.
            if self.rules.is_per_user() && !self.is_shadowed {
                lifetimes::mark_private(response.headers_mut());
            }
        } else {
            self.count(outcome);
            if self.is_post && !self.is_shadowed && outcome.reason().is_none() {
                response.extensions_mut().insert(OnlyRead);
            }
            let (cache, status) = (self.cache.as_ref().map(|(cache, _)| cache), response.status());
            if !self.is_shadowed {
                add_cache_headers(
                    cache,
                    &self.rules,
                    self.fragment,
                    (status, outcome),
                    response.headers_mut(),
                );
            } else if self.sends_status() {
                let _ = response
                    .headers_mut()
                    .try_append(CACHE_STATUS, outcome.cache_status_in_shadow());
            }
            if response.extensions_mut().remove::<Purged>().is_some() {
                downstream::forbid_storing(&self.rules, status, response.headers_mut());
            }
            if self.depth > 0 {
                nesting::mark_decided(&mut response);
            }
        }
        Ok(response)
    }

    pub(super) fn bypassed<R, E>(
        &self,
        result: Result<Response<R>, E>,
        reason: Reason,
    ) -> Result<Response<CacheBody<R>>, E> {
        self.finish(result.map(|response| response.map(CacheBody::inner)), Outcome::Bypass(reason))
    }

    pub(super) fn sends_status(&self) -> bool {
        self.cache.as_ref().is_none_or(|(cache, _)| cache.sends_status())
    }

    fn count(&self, outcome: Outcome) {
        if let Some((cache, route)) = &self.cache {
            cache.engine().counters().request(*route, outcome, &self.span);
            if self.is_shadowed {
                cache.engine().counters().shadowed(*route);
            }
        }
        if let Some(listener) = &self.listener {
            listener.note(outcome);
        }
    }
}

/// Adds the headers that the policy and the outcome call for.
pub(super) fn add_cache_headers(
    cache: Option<&Cache>,
    rules: &Rules,
    fragment: Fragment,
    (status, outcome): (StatusCode, Outcome),
    headers: &mut HeaderMap,
) {
    downstream::add_headers(
        rules,
        cache.map(Cache::credentials),
        fragment,
        (status, outcome),
        headers,
    );
    if cache.is_none_or(Cache::sends_status) {
        add_status(headers, outcome);
    }
}

pub(super) fn add_status(headers: &mut HeaderMap, outcome: Outcome) {
    let _ = headers.try_append(CACHE_STATUS, outcome.cache_status());
}

pub(super) fn has_status(headers: &HeaderMap) -> bool {
    headers.contains_key(CACHE_STATUS)
}
