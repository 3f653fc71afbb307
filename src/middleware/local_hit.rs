//! Answering from a fresh entry in this process, without a task or a wait.

use bytes::Bytes;
use http::header::AGE;
use http::{HeaderMap, HeaderValue, Response};
use tokio::time::Instant;

use super::answer;
use super::report::present;
use crate::Cache;
use crate::engine::Found;
use crate::http::fields;
use crate::policy::request::Asked;
use crate::policy::reuse::Reuse;
use crate::policy::rules::Rules;
use crate::store::key::{Key, KeyHasher};

/// The answer, or else the key to look up.
#[inline]
pub(super) fn answer(
    cache: &Cache,
    rules: &Rules,
    Asked { parts: request, route, notable, .. }: Asked<'_>,
    key: &KeyHasher,
) -> Result<Response<Bytes>, Key> {
    let (engine, now) = (cache.engine(), Instant::now());
    let is_fresh = |found: &Found| rules.reuse(&found.entry, &request.headers, now) == Reuse::Fresh;
    let respond = |found: &Found, headers: HeaderMap, body: &Bytes| {
        let route = engine.counters.route(route);
        engine.counters.request(route, found.hit(), &engine.counters.span(route));
        answer::from_parts(&found.entry, headers, body.clone(), &request.method, notable, now)
    };

    // The text of a per-user key may be a credential, which is not kept.
    let text = key.text().filter(|_| !rules.is_per_user());
    let mut seat = text.and_then(|text| cache.hot_copies().seat(text));
    // A copy is fresh while it lasts, but this request or this route may ask for more.
    let is_exacting = rules.client_directives || !rules.refresh_ahead.is_zero();
    if let Some(copy) = seat.as_mut().and_then(|seat| seat.copy(now))
        && engine.still_finds(&copy.found, now)
        && (!is_exacting || is_fresh(&copy.found))
    {
        return Ok(respond(&copy.found, copy.headers.clone(), &copy.body));
    }

    let key = key.finish();
    let variant_of =
        |names: &[String]| crate::policy::request::variant_key(&key, names, &request.headers);
    let (slot, found) = engine.peek(&key, &variant_of, now);
    let found = found.filter(is_fresh).ok_or(key)?;
    let mut headers = headers_of(&found, cache, rules).clone();
    answer::set_age(&mut headers, &found.entry, now);
    // The text of a key doesn't tell its variants apart.
    if let Some(seat) = seat.filter(|_| slot == key) {
        seat.note(&found, &headers, now);
    }
    Ok(respond(&found, headers, &found.entry.content.body))
}

/// An entry has one policy, so only its age differs from one hit here to the next.
fn headers_of<'a>(found: &'a Found, cache: &Cache, rules: &Rules) -> &'a HeaderMap {
    found.entry.hit_headers.get_or_init(|| {
        let mut headers = found.entry.content.headers.clone();
        fields::set(&mut headers, AGE, HeaderValue::from_static("0"));
        present(Some(cache), rules, &mut headers, found.hit());
        // A clone has no spare room.
        headers.clone()
    })
}
