//! The last step for each response under a policy: count it, and say what happened.

use std::sync::Arc;

use http::header::CACHE_CONTROL;
use http::{HeaderName, Response};

use super::nesting;
use crate::http::fields;
use crate::outcome::Outcome;
use crate::policy::rules::Rules;
use crate::{Cache, Reason};

const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

/// What [`conclude`] needs, kept while the request is away.
pub(super) struct Report {
    pub(super) cache: Option<Cache>,
    pub(super) rules: Arc<Rules>,
    pub(super) depth: u8,
}

impl Report {
    pub(super) fn finish<B, E>(
        &self,
        result: Result<(Response<B>, Outcome), E>,
    ) -> Result<Response<B>, E> {
        let (mut response, outcome) = result.inspect_err(|_| {
            count(self.cache.as_ref(), Outcome::Miss(Err(Reason::ServiceError)))
        })?;
        if outcome != Outcome::Bypass(Reason::InnerPolicy) && !nesting::is_decided(&response) {
            conclude(self.cache.as_ref(), &self.rules, self.depth, &mut response, outcome);
        }
        Ok(response)
    }
}

pub(super) fn conclude<B>(
    cache: Option<&Cache>,
    rules: &Rules,
    depth: u8,
    response: &mut Response<B>,
    outcome: Outcome,
) {
    count(cache, outcome);
    if depth > 0 {
        nesting::mark_decided(response);
    }
    let headers = response.headers_mut();
    if let Some(value) = rules.cache_control.as_ref().filter(|_| outcome.is_cacheable()) {
        fields::set(headers, CACHE_CONTROL, value);
    }
    if rules.is_per_user() {
        fields::mark_private(headers);
    }
    if cache.is_none_or(Cache::sends_status) {
        let _ = headers.try_append(CACHE_STATUS, outcome.cache_status());
    }
}

fn count(cache: Option<&Cache>, outcome: Outcome) {
    tracing::debug!(
        outcome = outcome.name(),
        reason = outcome.reason().map(Reason::as_str),
        "cache"
    );
    if let Some(cache) = cache {
        cache.engine().counters.request(outcome);
    }
}
