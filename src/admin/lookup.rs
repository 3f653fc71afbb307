//! `GET /lookup?url=…&header=name:value`

use std::sync::Mutex;
use std::time::Duration;

use axum::extract::State;
use http::header::HOST;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Uri};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::{Value, json};
use tokio::time::Instant;

use super::{Json, Problem};
use crate::Cache;
use crate::engine::{self, Lookup};
use crate::http::{target, vary};
use crate::middleware::handler_id;
use crate::policy::request::{RequestFacts, variant_key};
use crate::store::entry::Entry;
use crate::store::scope::Scope;
use crate::util::lock;

const MAX_HEADERS: usize = 32;
/// What a browser encodes in an address that was typed.
const TYPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>');

pub(super) async fn lookup(
    State(cache): State<Cache>,
    uri: Uri,
    headers: HeaderMap,
) -> Result<Json, Problem> {
    let request = described(uri.query().unwrap_or(""), target::host(&uri, &headers))?;
    let mut answer = json!({
        "cached": false,
        "host": target::host(&request.uri, &request.headers),
        "path": request.uri.path_and_query().map(|path| path.as_str()),
        "vary": [],
    });
    // Which policy a URL reaches is the router's secret, so each is tried.
    for (rules, nesting) in cache.policies().all() {
        let facts = RequestFacts {
            parts: &request,
            uri: &request.uri,
            rewritten: None,
            route: None,
            nesting,
            credentials: cache.credentials(),
            special_fields: Some(&request.headers),
        };
        let Ok(key) = facts.key(&rules) else { continue };
        let varies_by = Mutex::new(Vec::new());
        let variant_of = |names: &[String]| {
            *lock(&varies_by) = names.to_vec();
            variant_key(&rules, cache.credentials(), (&key, names), &request.headers)
        };
        let engine = cache.engine();
        let handler = handler_id(&rules, engine.counters().route(None));
        let query = engine::Query::new(engine, key, [Scope::ALL].into(), rules.fill, handler);
        let found = Lookup::new(query).find(&variant_of).await;
        if let Some(found) = found {
            describe(&found.entry, &mut answer);
            return Ok(Json(answer));
        } else if !lock(&varies_by).is_empty() {
            answer["vary"] = json!(*lock(&varies_by));
        }
    }
    // A store that failed would look like an entry that isn't there.
    cache.engine().additions().ping().await.map_err(Problem::store)?;
    Ok(Json(answer))
}

/// The request that the query describes. A URL without a host is taken to be on `own_host`.
fn described(query: &str, own_host: &str) -> Result<Parts, Problem> {
    let (mut request, ()) = Request::new(()).into_parts();
    let mut url = None;
    for (name, value) in form_urlencoded::parse(query.as_bytes()) {
        match &*name {
            "url" => url = Some(value),
            "header" if request.headers.len() >= MAX_HEADERS => {
                return Err(Problem::bad_request(format!("the limit is {MAX_HEADERS} headers")));
            }
            "header" => {
                let field = value.split_once(':').and_then(|(name, value)| {
                    HeaderName::try_from(name.trim())
                        .ok()
                        .zip(HeaderValue::try_from(value.trim()).ok())
                });
                let (name, value) = field
                    .ok_or_else(|| Problem::bad_request("a `header` must be `name: value`"))?;
                request.headers.append(name, value);
            }
            _ => {
                return Err(Problem::bad_request(format!(
                    "unknown parameter {name:?}; send `url`, percent-encoded, and any `header`s"
                )));
            }
        }
    }
    let url = url.as_deref().map(str::trim).filter(|url| target::path_of(url).is_some());
    let url = url.ok_or_else(|| {
        Problem::bad_request("`url` must be a whole URL, or a path that starts with `/`")
    })?;
    request.uri = utf8_percent_encode(url, TYPED)
        .to_string()
        .parse()
        .map_err(|error| Problem::bad_request(format!("`url` is malformed: {error}")))?;
    if let (None, false, Ok(host)) =
        (request.uri.authority(), own_host.is_empty(), HeaderValue::try_from(own_host))
    {
        request.headers.entry(HOST).or_insert(host);
    }
    Ok(request)
}

/// Never the body, nor any header's value.
fn describe(entry: &Entry, answer: &mut Value) {
    let (now, content) = (Instant::now(), &entry.content);
    let seconds = |time: Duration| time.as_millis() as f64 / 1000.0;
    answer["cached"] = json!(true);
    answer["fresh"] = json!(entry.is_fresh(now));
    answer["status"] = json!(content.status.as_u16());
    answer["age_seconds"] = json!(seconds(entry.age(now)));
    answer["ttl_seconds"] = json!(seconds(entry.lifetime.fresh.saturating_sub(entry.elapsed(now))));
    answer["size_bytes"] = json!(content.body.len());
    answer["tags"] = content.labels.iter().collect();
    answer["vary"] = json!(vary::names(&content.headers).ok().flatten().as_deref().unwrap_or(&[]));
}
