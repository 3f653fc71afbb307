//! A request meets a policy. A bypass or a hit in this process is settled here, without waiting;
//! anything else becomes a [`Miss`].

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use http::{Method, Request};
use tokio::time::Instant;
use tracing::Instrument;

use super::bypass::{bypass, step_aside};
use super::handler::Handler;
use super::miss::{Answer, CacheableRequest, Miss};
use super::nesting::{self, Entered};
use super::report::Report;
use super::wrappers::Wrappers;
use super::{Inner, InnerBody, NO_CACHE_LAYER, PolicyFuture, axum, client, hit};
use crate::engine::{self, Standing, nested};
use crate::policy::dependencies::{Dependencies, DependencyList};
use crate::policy::learned::Site;
use crate::policy::request::{self, RequestFacts};
use crate::policy::rules::{Mode, Rules};
use crate::policy::target::Rewritten;
use crate::store::key::KeyHasher;
use crate::{Cache, Reason};

const UNKNOWN_AXUM: &str =
    "in an axum router it needs axum 0.8, and the `axum` feature of tower-output-cache";

/// A panic in one of the policy's closures is put off until the request's own future is polled.
/// The caller may be a task that serves many, such as an HTTP/2 connection or tower's `Buffer`.
pub(super) fn dispatch<S: Inner<B, R>, B: Send + 'static, R: InnerBody>(
    inner: &mut S,
    rules: &Arc<Rules>,
    request: Request<B>,
) -> PolicyFuture<R, S::Error> {
    catch_unwind(AssertUnwindSafe(|| choose_way(inner, rules, request))).unwrap_or_else(|panic| {
        drop(Handler::take(inner, rules));
        PolicyFuture::pending(async move { resume_unwind(panic) })
    })
}

fn choose_way<S, B, R>(
    inner: &mut S,
    rules: &Arc<Rules>,
    request: Request<B>,
) -> PolicyFuture<R, S::Error>
where
    S: Inner<B, R>,
    B: Send + 'static,
    R: InnerBody,
{
    let (mut parts, body) = request.into_parts();
    let mut rewritten = axum::rewritten(&mut parts);
    let Entered { depth, regained_cookies } =
        nesting::enter(&mut parts, rules, rewritten.is_some());
    let route = axum::route(&parts);
    let Some(cache) = parts.extensions.get::<Cache>() else {
        if rules.mode == Mode::Never {
            return bypass(inner, rules, depth, parts, body, Reason::Never);
        }
        rules.complain(route, NO_CACHE_LAYER);
        return bypass(inner, rules, depth, parts, body, Reason::NoCacheLayer);
    };
    if let Some(rewritten) = &mut rewritten {
        client::add_to(rewritten, &parts, cache.credentials());
    }
    let rules = match rewritten {
        Some(Rewritten { lost_credentials: true, .. }) => rules,
        _ => rules.for_request(&parts, cache.credentials()),
    };
    if cache.is_disabled() {
        return bypass(inner, rules, depth, parts, body, Reason::Disabled);
    }
    if axum::is_unknown_axum::<S, B>() {
        let reason = rules.complain(route, UNKNOWN_AXUM);
        return bypass(inner, rules, depth, parts, body, reason);
    }
    if rules.learned.has_inner_policies() && rules.reads(&parts.method) {
        let site = nesting::site(&parts, route, rules, depth);
        if rules.learned.has_inner_policy(site) {
            let path = if let Site::Path(path) = site { Some(path) } else { None };
            return step_aside(inner, rules, depth, parts, body, path);
        }
    }
    if regained_cookies && rules.keys_cookies() {
        // A layer between the two policies didn't see them, so the response may not fit its key.
        return bypass(inner, rules, depth, parts, body, Reason::Credentials);
    }
    let now = Instant::now();
    let standing = cache.engine().standing(route, now);
    let nesting = nesting::around(&parts, rules, depth);
    let facts = RequestFacts {
        special_fields: request::special_fields(&parts.headers, cache.credentials().headers()),
        parts: &parts,
        uri: axum::full_uri(&parts),
        rewritten: rewritten.as_ref(),
        route,
        nesting,
        credentials: cache.credentials(),
        version: cache.version(),
    };
    let mut key = KeyHasher::new(request::KEY_KIND);
    if let Err(reason) = facts.write_key(rules, &mut key) {
        return bypass(inner, rules, depth, parts, body, reason);
    }

    let wrappers = Wrappers::of(&parts, rules, cache);
    let needs_engine = parts.method == Method::POST
        || standing != Standing::Normal
        || wrappers.is_some()
        || rules.extensions.keeps_any()
        || nested::is_inside_fill();
    let hit = if needs_engine {
        Err(key.finish())
    } else {
        hit::from_this_process(cache, rules, facts, &key, now)
    };
    let key = match hit {
        Ok(mut response) => {
            // A permit that the inner service reserved for this request must not stay reserved.
            if !axum::is_always_ready::<S>() && !rules.ready_on_miss {
                drop(Handler::take(inner, rules));
            }
            if depth > 0 {
                nesting::mark_decided(&mut response);
            }
            return PolicyFuture::hit(response);
        }
        Err(key) => key,
    };

    let cache = cache.clone();
    let dependencies = match dependencies(&mut parts, rules, rewritten.as_ref()) {
        Ok(dependencies) => dependencies,
        Err(reason) => return bypass(inner, rules, depth, parts, body, reason),
    };
    #[cfg(feature = "admin")]
    cache.policies().note(rules, nesting, axum::route(&parts));
    engine::request::learn_route(&parts.extensions);
    let report = Report::new(&parts, rules, depth);
    let rules = Arc::clone(rules);
    let handler = Handler::take(inner, &rules);
    let request = CacheableRequest {
        head: parts,
        cache,
        rules,
        depth,
        key,
        dependencies,
        fresh_for: None,
        ttl_override: None,
    };
    let span = report.span.clone();
    PolicyFuture::pending(
        answer(Miss::new(request, body, handler), standing, wrappers, report).instrument(span),
    )
}

async fn answer<S: Inner<B, R>, B: Send + 'static, R: InnerBody>(
    mut miss: Miss<S, B, R>,
    mut standing: Standing,
    wrappers: Option<Wrappers>,
    report: Report,
) -> Answer<R, S::Error> {
    if standing == Standing::Unknown {
        let CacheableRequest { cache, head, .. } = miss.request();
        standing = cache.engine().known_standing(axum::route(head)).await;
    }
    match standing {
        Standing::Paused => return Box::pin(miss.bypass(&report, Reason::Paused)).await,
        Standing::Overridden(ttl) => miss.override_ttl(ttl),
        Standing::Normal | Standing::Unknown => {}
    }
    let (head_key, mut body) = (miss.request().key, Bytes::new());
    if miss.request().head.method == Method::POST {
        body = match Box::pin(miss.add_body_to_key()).await {
            Ok(body) => body,
            Err(reason) => return Box::pin(miss.bypass(&report, reason)).await,
        };
    }
    // A page that this one is a part of depends on these, whether or not this one is stored.
    let Dependencies { scopes, tags } = &miss.request().dependencies;
    nested::depend_on(scopes, tags);
    if let Some(wrappers) = wrappers {
        return Box::pin(wrappers.answer(miss, (head_key, body), &report)).await;
    }
    drop(body);
    let (answer, outcome) = miss.answer().await;
    report.finish(answer, outcome)
}

fn dependencies(
    request: &mut Parts,
    rules: &Rules,
    rewritten: Option<&Rewritten>,
) -> Result<Dependencies, Reason> {
    let parameters = axum::parameters(request);
    let (route, path) = (axum::route(request), axum::full_uri(request).path());
    let mut dependencies = DependencyList::new(route, path, request.uri.query(), rewritten);
    dependencies.add_own(rules, parameters.as_ref())?;
    nesting::add_outer_scopes(request, rules, &mut dependencies)?;
    Ok(dependencies.finish())
}
