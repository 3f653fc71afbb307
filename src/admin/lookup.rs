//! `GET /lookup?url=…&header=name:value`

use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::Mutex;
use std::time::Duration;

use axum::extract::State;
use http::header::{COOKIE, HOST};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Uri};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use serde_json::{Value, json};
use tokio::time::Instant;

use super::json::{Json, Problem};
use crate::engine::{self, Lookup, Standing, TtlOverride};
use crate::http::{target, vary};
use crate::middleware::handler_id;
use crate::policy::registry::Served;
use crate::policy::request::{RequestFacts, variant_key};
use crate::policy::rules::Rules;
use crate::policy::template::Parameters;
use crate::policy::ttl_override;
use crate::store::entry::{Entry, Lifetime};
use crate::store::key::Key;
use crate::store::scope::Scope;
use crate::util::lock;
use crate::{Cache, Reason, route};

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
    let served = cache.policies().all();
    let pattern = likely_route(&served, request.uri.path());
    let standing = cache.engine().known_standing(pattern).await;
    if standing == Standing::Paused {
        answer["paused"] = json!(true);
    }
    let mut doubt = Some(Doubt::NotServed);
    // Which policy a URL reaches is the router's secret, so each is tried: first those of its likely route.
    let (likely, others): (Vec<&Served>, Vec<&Served>) =
        served.iter().partition(|it| it.route.as_deref() == pattern);
    let mut tried = HashSet::new();
    for (policy, is_likely) in
        likely.into_iter().map(|it| (it, true)).chain(others.into_iter().map(|it| (it, false)))
    {
        let key = key_of(&cache, policy, &request);
        if is_likely {
            doubt =
                key.as_ref().err().copied().or(doubt.filter(|doubt| *doubt != Doubt::NotServed));
        }
        let Ok((rules, key)) = key else { continue };
        if !tried.insert(key) {
            continue;
        }
        let varies_by = Mutex::new(Vec::new());
        let variant_of = |names: &[String]| {
            *lock(&varies_by) = names.to_vec();
            variant_key(rules, cache.credentials(), (&key, names), &request.headers)
        };
        let engine = cache.engine();
        let handler = handler_id(rules, engine.counters().route(None));
        let query = engine::Query::new(engine, key, [Scope::ALL].into(), rules.fill, handler);
        if let Some(found) = Lookup::new(query).find(&variant_of).await {
            let mut lifetime = found.entry.lifetime;
            if let Standing::Overridden(TtlOverride(ttl)) = standing {
                lifetime = ttl_override::of_entry(&found.entry, ttl);
            }
            describe(&found.entry, lifetime, &mut answer);
            answer["namespaces"] = json!(namespaces(rules, pattern, &request.uri, &found.entry));
            return Ok(Json(answer));
        } else if !lock(&varies_by).is_empty() {
            answer["vary"] = json!(*lock(&varies_by));
        } else if is_likely && let Some(name) = unsent_key_header(rules, &request) {
            answer["vary"] = json!([name]);
        }
    }
    // A store that failed would look like an entry that isn't there.
    cache.engine().additions().ping().await.map_err(Problem::store)?;
    if let Some(doubt) = doubt {
        answer["cant_tell"] = json!(doubt.explanation());
    }
    Ok(Json(answer))
}

/// Why a page may be cached although no entry was found.
#[derive(Clone, Copy, PartialEq)]
enum Doubt {
    NotServed,
    Closure,
    PerUser,
    Bypass,
}

impl Doubt {
    fn explanation(self) -> &'static str {
        match self {
            Self::NotServed => {
                "This instance has not cached that route since it started, so it doesn't know the route's key. Request any page of the route here first."
            }
            Self::Closure => {
                "The route's key comes from a closure in the app, which needs a real request. Request the page, and read its Cache-Status header."
            }
            Self::PerUser => {
                "The route has an entry for each user. Add the header that names the user."
            }
            Self::Bypass => {
                "A request with those headers goes past the cache. Look the page up without them."
            }
        }
    }
}

fn key_of<'a>(
    cache: &Cache,
    policy: &'a Served,
    request: &Parts,
) -> Result<(&'a Rules, Key), Doubt> {
    let rules = policy.rules.as_deref().ok_or(Doubt::Closure)?;
    let facts = RequestFacts {
        parts: request,
        uri: &request.uri,
        rewritten: None,
        route: None,
        nesting: policy.nesting,
        credentials: cache.credentials(),
        version: cache.version(),
        special_fields: Some(&request.headers),
    };
    let doubt = |reason| if reason == Reason::NoUser { Doubt::PerUser } else { Doubt::Bypass };
    Ok((rules, facts.key(rules).map_err(doubt)?))
}

/// Of the patterns that have this path, the one with the fewest parameters, as a router chooses.
fn likely_route<'a>(served: &'a [Served], path: &str) -> Option<&'a str> {
    let patterns = served.iter().filter_map(|policy| policy.route.as_deref());
    let rank = |pattern: &'a str| {
        Some((pattern.contains("{*"), route::parameters(pattern, path)?.len(), pattern))
    };
    patterns.filter_map(rank).min().map(|(.., pattern)| pattern)
}

fn unsent_key_header(rules: &Rules, request: &Parts) -> Option<String> {
    let cookie = (!rules.key_cookies.is_empty()).then_some(COOKIE);
    let mut keyed = rules.key_headers.iter().cloned().chain(cookie);
    keyed.find(|name| !request.headers.contains_key(name)).map(|name| name.to_string())
}

/// An entry has only their hashes, so these are the policy's that it turns out to have.
fn namespaces(rules: &Rules, pattern: Option<&str>, uri: &Uri, entry: &Entry) -> Vec<String> {
    let found =
        pattern.and_then(|pattern| route::parameters(pattern, uri.path())).unwrap_or_default();
    let decode = |(name, value)| (name, percent_decode_str(value).decode_utf8_lossy());
    let (parameters, query) =
        (Decoded(found.into_iter().map(decode).collect()), uri.query().unwrap_or(""));
    let names =
        rules.namespaces.iter().filter_map(|template| template.expand(&parameters, query).ok());
    names.flatten().filter(|name| entry.scopes.contains(&Scope::namespace(name))).collect()
}

struct Decoded<'a>(Vec<(&'a str, Cow<'a, str>)>);

impl Parameters for Decoded<'_> {
    fn each(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (*name, &**value))
    }
}

/// The request that the query describes. A URL without a host is taken to be on `own_host`.
fn described(query: &str, own_host: &str) -> Result<Parts, Problem> {
    let (mut request, ()) = Request::new(()).into_parts();
    let mut url = None;
    for (name, value) in form_urlencoded::parse(query.as_bytes()) {
        match &*name {
            "url" => url = Some(value),
            "header" if request.headers.len() >= MAX_HEADERS => {
                return Err(Problem::bad_request(format!("the limit is {MAX_HEADERS} headers"))
                    .coded("headers"));
            }
            "header" => {
                let field = value.split_once(':').and_then(|(name, value)| {
                    HeaderName::try_from(name.trim())
                        .ok()
                        .zip(HeaderValue::try_from(value.trim()).ok())
                });
                let (name, value) = field.ok_or_else(|| {
                    Problem::bad_request("a `header` must be `name: value`").coded("header")
                })?;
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
            .coded("url")
    })?;
    request.uri = utf8_percent_encode(url, TYPED).to_string().parse().map_err(|error| {
        Problem::bad_request(format!("`url` is malformed: {error}")).coded("url")
    })?;
    if let (None, false, Ok(host)) =
        (request.uri.authority(), own_host.is_empty(), HeaderValue::try_from(own_host))
    {
        request.headers.entry(HOST).or_insert(host);
    }
    Ok(request)
}

/// Never the body, nor any header's value.
fn describe(entry: &Entry, lifetime: Lifetime, answer: &mut Value) {
    let (now, content) = (Instant::now(), &entry.content);
    let seconds = |time: Duration| time.as_millis() as f64 / 1000.0;
    answer["cached"] = json!(true);
    answer["fresh"] = json!(entry.elapsed(now) < lifetime.fresh);
    answer["status"] = json!(content.status.as_u16());
    answer["age_seconds"] = json!(seconds(entry.age(now)));
    answer["ttl_seconds"] = json!(seconds(lifetime.fresh.saturating_sub(entry.elapsed(now))));
    answer["size_bytes"] = json!(content.body.len());
    answer["tags"] = content.labels.iter().collect();
    answer["vary"] = json!(vary::names(&content.headers).ok().flatten().as_deref().unwrap_or(&[]));
}
