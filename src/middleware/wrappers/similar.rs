//! A POST under `semantic`: its exact key first, then a similar prompt's, and then the handler.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::Response;
use http::header::{CACHE_CONTROL, Entry};
use tokio::time::Instant;

use super::audit;
use crate::engine::{self, EntryRule, Found, Lookup};
use crate::http::list;
use crate::middleware::miss::{Answer, CacheableRequest, Miss};
use crate::middleware::report::{CACHE_STATUS, Report};
use crate::middleware::{Inner, InnerBody, axum, nesting};
use crate::policy::request::body_key;
use crate::policy::reuse::reuse;
use crate::policy::rules::{Mode, Rules};
use crate::semantic::{Asked, Failure, Search};
use crate::store::key::Key;
use crate::store::reuse::Reuse;
use crate::telemetry::{Outcome, SemanticOutcome};
use crate::{Cache, SemanticMiss};

/// The directive of `Cache-Control` by which a client refuses semantic hits.
const EXACT_MATCH: &[u8] = b"exact-match";
/// The least that Redis keeps an index after its last addition. A handler may ask for a longer TTL
/// than its policy's.
const LEAST_KEEP: Duration = Duration::from_secs(24 * 3600);

/// `is_audited` says that it has been drawn for an audit. Only an exact hit gets one, since another
/// prompt's answer is bound to differ from the handler's.
pub(super) async fn answer<S: Inner<B, R>, B: Send + 'static, R: InnerBody>(
    miss: Miss<S, B, R>,
    (head_key, body): (Key, Bytes),
    is_audited: bool,
) -> (Answer<R, S::Error>, Outcome) {
    let (request, mut lookup) = (miss.request(), miss.request().lookup());
    match lookup.find(&|names| request.variant_key(names)).await {
        None => Box::pin(search_or_fill(miss, lookup, (head_key, &body))).await,
        Some(_) if is_audited => Box::pin(audit::answer(miss, body)).await,
        Some(found) => {
            let is_fresh = request.fresh_for.is_none() && reuse_of(request, &found) == Reuse::Fresh;
            match is_fresh.then(|| serve(request, &lookup, &found)).flatten() {
                Some(answer) => (answer, found.hit()),
                // Its own entry may have a stale window, or stand in for a failure.
                None => Box::pin(engine::answer(lookup, miss)).await,
            }
        }
    }
}

/// Adds what a search has found to a response's own `Cache-Status`.
pub(super) fn add_to_status<B>(response: &mut Response<B>, report: &Report) {
    if let Some(search) = response.extensions_mut().remove::<SemanticOutcome>()
        && report.sends_status()
        && let Ok(Entry::Occupied(mut lines)) = response.headers_mut().try_entry(CACHE_STATUS)
        && let Some(own) = lines.iter_mut().last()
    {
        search.add_to_status(own);
    }
}

/// `lookup` has found nothing. `head_key` is the request's key before its `body` was added.
async fn search_or_fill<S: Inner<B, R>, B: Send + 'static, R: InnerBody>(
    mut miss: Miss<S, B, R>,
    lookup: Lookup,
    (head_key, body): (Key, &[u8]),
) -> (Answer<R, S::Error>, Outcome) {
    miss.release_handler();
    let request = miss.request();
    let (cache, rules, started) =
        (request.cache.clone(), Arc::clone(&request.rules), Instant::now());
    let (counters, route) = (cache.engine().counters(), axum::route(&request.head));
    let route = counters.route(route);
    let search = match lookup.has_lost_store() {
        true => Err(SemanticMiss::IndexError.into()),
        false => begin_search((&cache, &rules), request, (head_key, body)).await,
    };
    let found = match &search {
        Ok(search) => find_similar(search, request, started).await,
        Err(failure) => Err(failure.clone()),
    };
    let (mut answer, outcome, semantic) = match found {
        Ok(hit) => hit,
        Err(failure) => {
            counters.log_semantic_failure(route, failure.0, failure.1.as_deref());
            // The time that the search took counts neither against the store nor against `max_wait`.
            let lookup = if lookup.has_lost_store() { lookup } else { lookup.anew() };
            let (answer, outcome) = engine::answer(lookup, miss).await;
            if let (Ok(search), Outcome::Miss(Ok(_))) = (search, outcome)
                && let Err(Failure(why, cause)) = search.remember(keep(&rules)).await
            {
                counters.log_semantic_failure(route, why, cause.as_deref());
            }
            (answer, outcome, SemanticOutcome::Miss(failure.0))
        }
    };
    counters.semantic(route, semantic);
    if let Some(response) = answer.as_mut().ok().filter(|response| !nesting::is_decided(response)) {
        response.extensions_mut().insert(semantic);
    }
    (answer, outcome)
}

async fn begin_search<'a>(
    (cache, rules): (&'a Cache, &'a Rules),
    request: &CacheableRequest,
    (head_key, body): (Key, &[u8]),
) -> Result<Search<'a>, Failure> {
    let headers = &request.head.headers;
    let is_exact_only = list::members(headers, CACHE_CONTROL)
        .any(|member| member.eq_ignore_ascii_case(EXACT_MATCH));
    let semantic =
        rules.semantic.as_ref().filter(|_| !is_exact_only).ok_or(SemanticMiss::ExactOnly)?;
    let key_with_body = |body: &[u8]| body_key(rules, &head_key, headers, body);
    let asked = Asked { policy: rules.fingerprint, key: request.key, body, key_with_body };
    Search::begin(semantic, cache.engine(), asked).await
}

async fn find_similar<R, E>(
    search: &Search<'_>,
    request: &CacheableRequest,
    started: Instant,
) -> Result<(Answer<R, E>, Outcome, SemanticOutcome), Failure> {
    // A warmer is there to store an entry under this very key.
    if request.fresh_for.is_some() {
        return Err(SemanticMiss::ExactOnly.into());
    }
    let mut similar = request.clone();
    let closest_fresh = async {
        for (key, score) in search.suggestions().await? {
            similar.key = key;
            if let Some(fresh) = find_fresh(&similar).await {
                return Ok((fresh, score));
            }
        }
        Err(Failure::from(SemanticMiss::NothingSimilar))
    };
    let ((mut lookup, mut found), score) = search.in_time(closest_fresh).await??;
    if search.has_verifier() {
        if !search.verifier_accepts(found.entry.content.body.clone(), score).await {
            return Err(SemanticMiss::Verifier.into());
        }
        // The entry may have ended while the verifier ran.
        let again = find_fresh(&similar).await;
        let same = again.filter(|(_, again)| again.entry.edition == found.entry.edition);
        (lookup, found) = same.ok_or(SemanticMiss::NothingSimilar)?;
    }
    let tier = found.tier.ok_or(SemanticMiss::IndexError)?;
    let answer = serve(&similar, &lookup, &found).ok_or(SemanticMiss::NothingSimilar)?;
    let saved = found.entry.content.cost.saturating_sub(started.elapsed());
    Ok((answer, Outcome::Hit(tier, saved), SemanticOutcome::Hit { score, saved }))
}

/// A stale entry won't do, since this request can't refresh it: its body is another.
async fn find_fresh(request: &CacheableRequest) -> Option<(Lookup, Found)> {
    let mut lookup = request.lookup();
    let found = lookup.find(&|names| request.variant_key(names)).await?;
    matches!(reuse_of(request, &found), Reuse::Fresh | Reuse::Expiring).then_some((lookup, found))
}

fn reuse_of(request: &CacheableRequest, found: &Found) -> Reuse {
    reuse(
        &request.rules,
        &found.entry,
        &request.lifetime_of(&found.entry),
        &request.head.headers,
        Instant::now(),
    )
}

fn serve<R, E>(request: &CacheableRequest, lookup: &Lookup, found: &Found) -> Option<Answer<R, E>> {
    lookup.note_found(found);
    request.answer(Arc::clone(&found.entry))
}

fn keep(rules: &Rules) -> Duration {
    let ttl = if let Mode::Ttl(ttl) = rules.mode { ttl } else { Duration::ZERO };
    ttl.max(rules.ageing.sliding.unwrap_or_default()).max(LEAST_KEEP)
}
