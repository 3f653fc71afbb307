//! A request meets a policy. A bypass or a hit in this process is settled here, without waiting;
//! anything else becomes a [`Miss`].

use std::sync::Arc;

use http::request::Parts;
use http::{Method, Request};

use super::miss::{CacheableRequest, Miss};
use super::report::Report;
use super::write::Write;
use super::{Inner, InnerBody, NO_CACHE_LAYER, PolicyFuture, axum, hit, nesting};
use crate::http::target;
use crate::middleware::probe::WarmingProbe;
use crate::policy::learned::Site;
use crate::policy::request::{self, RequestFacts};
use crate::policy::rules::{Mode, Rules};
use crate::store::key::KeyHasher;
use crate::store::scope::Scope;
use crate::{Cache, Reason};

const UNKNOWN_AXUM: &str =
    "in an axum router it needs axum 0.8, and the `axum` feature of tower-output-cache";

pub(super) fn dispatch<S, B, R>(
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
    let depth = nesting::enter(&mut parts);
    let route = axum::route(&parts);
    let Some(cache) = parts.extensions.get::<Cache>() else {
        if rules.mode == Mode::Never {
            return bypass(inner, rules, depth, parts, body, Reason::Never);
        }
        rules.complain(route, NO_CACHE_LAYER);
        return bypass(inner, rules, depth, parts, body, Reason::NoCacheLayer);
    };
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
    let facts = RequestFacts {
        special_fields: request::special_fields(&parts.headers, cache.credentials()),
        parts: &parts,
        uri: axum::full_uri(&parts),
        route,
        depth,
        credentials: cache.credentials(),
    };
    let mut key = KeyHasher::new(request::KEY_KIND);
    if let Err(reason) = rules.write_key(facts, &mut key) {
        return bypass(inner, rules, depth, parts, body, reason);
    }

    // The readiness that the caller waited for goes with this request, even on a hit: a permit
    // that the inner service reserved must not stay reserved.
    let mut take_ready = || {
        let spare = inner.clone();
        std::mem::replace(inner, spare)
    };
    let probe = parts.extensions.get::<WarmingProbe>().cloned();
    let hit = if parts.method == Method::POST || probe.is_some() {
        Err(key.finish())
    } else {
        hit::from_this_process(cache, rules, facts, &key)
    };
    let key = match hit {
        Ok(mut response) => {
            if !axum::is_always_ready::<S>() {
                drop(take_ready());
            }
            if depth > 0 {
                nesting::mark_decided(&mut response);
            }
            return PolicyFuture::hit(response);
        }
        Err(key) => key,
    };

    let cache = cache.clone();
    let parameters = axum::parameters(&mut parts);
    let (route, path) = (axum::route(&parts), axum::full_uri(&parts).path());
    let dependencies = match rules.dependencies(route, path, parameters.as_ref()) {
        Ok(dependencies) => dependencies,
        Err(reason) => return bypass(inner, rules, depth, parts, body, reason),
    };
    #[cfg(feature = "admin")]
    cache.policies().note(rules, depth);
    let report = Report::new(&parts, rules, depth);
    let request = CacheableRequest {
        head: parts,
        cache,
        rules: Arc::clone(rules),
        depth,
        key,
        dependencies,
        probe,
    };
    PolicyFuture::pending(Miss::new(request, body, take_ready()).answer(report))
}

/// Leaves a request to a policy further in. `path` is set if that is known only by the path.
fn step_aside<S: Inner<B, R>, B, R: InnerBody>(
    inner: &mut S,
    rules: &Arc<Rules>,
    depth: u8,
    parts: Parts,
    body: B,
    path: Option<u64>,
) -> PolicyFuture<R, S::Error> {
    let answer = bypass(inner, rules, depth, parts, body, Reason::InnerPolicy);
    let Some(path) = path else { return answer };
    let rules = Arc::clone(rules);
    PolicyFuture::pending(async move {
        // Unlike a route, a path can lead somewhere else the next time.
        answer.await.inspect(|response| {
            if !nesting::is_decided(response) {
                rules.learned.forget_inner_policy(path);
            }
        })
    })
}

fn bypass<S: Inner<B, R>, B, R: InnerBody>(
    inner: &mut S,
    rules: &Arc<Rules>,
    depth: u8,
    mut parts: Parts,
    body: B,
    reason: Reason,
) -> PolicyFuture<R, S::Error> {
    let report = Report::new(&parts, rules, depth);
    nesting::pass(&mut parts, depth);
    let writes =
        rules.mode == Mode::FromHeaders && reason == Reason::Method && !parts.method.is_safe();
    let Some(cache) = parts.extensions.get::<Cache>().filter(|_| writes).cloned() else {
        let call = inner.call(Request::from_parts(parts, body));
        return PolicyFuture::pending(async move { report.bypassed(call.await, reason) });
    };

    // RFC 9111 §4.4
    let uri = axum::full_uri(&parts);
    let (host, path) = (target::host(uri, &parts.headers).to_owned(), uri.path().to_owned());
    let write =
        Write::new(&cache, vec![Scope::path(&path)], inner.call(Request::from_parts(parts, body)));
    PolicyFuture::pending(async move {
        let result = write.finish(|response| {
            let status = response.status();
            let locations = || {
                target::locations(response.headers(), &host, &path)
                    .iter()
                    .map(|path| Scope::path(path))
                    .collect()
            };
            ((status.is_success() || status.is_redirection()) && !nesting::is_decided(response))
                .then(locations)
        });
        report.bypassed(result.await, reason)
    })
}
