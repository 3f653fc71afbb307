//! Answering from a fresh entry in this process, without a task or a wait.

pub(super) mod respond;

use bytes::Bytes;
use http::{HeaderMap, Response};
use tokio::time::Instant;

use super::report::add_cache_headers;
use crate::Cache;
use crate::http::prepared::PreparedResponse;
use crate::policy::request::{RequestFacts, variant_key};
use crate::policy::reuse::is_fresh;
use crate::policy::rules::Rules;
use crate::store::key::{Key, KeyHasher};
use crate::store::memory::LocalEntry;
use crate::telemetry::Outcome;

/// The room that a hit leaves for `Age`, `Cache-Status` and one more.
const ADDED_HEADERS: usize = 3;

/// The answer, or else the key to look up.
#[inline]
pub(super) fn from_this_process(
    cache: &Cache,
    rules: &Rules,
    facts @ RequestFacts { parts: request, route, special_fields, .. }: RequestFacts<'_>,
    key: &KeyHasher,
    now: Instant,
) -> Result<Response<Bytes>, Key> {
    let (entries, counters) = (cache.engine().local(), cache.engine().counters());
    let outcome = |local: &LocalEntry| Outcome::Hit(entries.tier(), local.cost());
    let serve = |local: &LocalEntry, headers: HeaderMap, body: Bytes| {
        let route = counters.route(route);
        counters.request(route, outcome(local), &counters.span(route));
        let marks = cache.marks(local.edition, &headers, &body);
        let whole = (local.status, headers, body);
        let mut response =
            respond::from_parts(whole, &request.method, special_fields, || local.elapsed(now));
        *response.extensions_mut() = marks;
        response
    };

    // First this thread's hot copy. The text of a per-user key may be a credential, so it gets none.
    let text = key.text().filter(|_| !rules.is_per_user());
    let mut hot_slot = text.and_then(|text| cache.hot_copies().slot(text));
    // A copy is fresh while it lasts, but this request or this route may ask for more.
    let may_ask_for_more = rules.client_directives || !rules.ageing.refresh_ahead.is_zero();
    if let Some((local, copy)) = hot_slot.as_mut().and_then(|slot| slot.copy(now))
        && entries.still_has(local, now)
        && (!may_ask_for_more
            || is_fresh(rules, &local.lifetime(), local.elapsed(now), &request.headers))
    {
        return Ok(serve(local, copy.headers.clone(), copy.body.clone()));
    }

    let key = key.finish();
    let variant_of =
        |names: &[String]| variant_key(rules, cache.credentials(), (&key, names), &request.headers);
    let (slot, local) = entries.get(&key, &variant_of, now);
    let local = local.ok_or(key)?;
    let ((lifetime, mut headers, body), elapsed) = (local.open(ADDED_HEADERS), local.elapsed(now));
    if !is_fresh(rules, &lifetime, elapsed, &request.headers) {
        return Err(key);
    }
    respond::set_age(&mut headers, lifetime.initial_age + elapsed);
    add_cache_headers(
        Some(cache),
        rules,
        facts.fragment(),
        (local.status, outcome(&local)),
        &mut headers,
    );
    // The text of a key doesn't tell its variants apart, so those get no hot copy either.
    if let Some(hot_slot) = hot_slot.filter(|_| slot == key) {
        let prepare = || PreparedResponse::new(&headers, &body);
        let lifetimes = rules.downstream_fields.iter().map(|(name, _)| name);
        hot_slot.note_hit(&local, now, prepare, |copy| copy.copy_age_from(&headers, lifetimes));
    }
    Ok(serve(&local, headers, body))
}
