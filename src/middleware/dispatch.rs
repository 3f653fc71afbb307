//! A request meets a policy. A bypass or a hit in this process is settled here, without waiting;
//! anything else becomes an [`Exchange`].

use std::sync::Arc;

use http::request::Parts;
use http::{Method, Request};

use super::exchange::Exchange;
use super::report::Report;
use super::subject::Subject;
use super::{Inner, InnerBody, NO_CACHE_LAYER, PolicyFuture, local_hit, nesting, router, write};
use crate::http::target;
use crate::middleware::probe::Probe;
use crate::policy::request::{self, Asked};
use crate::policy::rules::{Mode, Place, Rules};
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
    let route = router::route(&parts);
    let Some(cache) = parts.extensions.get::<Cache>() else {
        if rules.mode == Mode::Never {
            return bypass(inner, rules, depth, parts, body, Reason::Never);
        }
        rules.complain(route, NO_CACHE_LAYER);
        return bypass(inner, rules, depth, parts, body, Reason::NoCacheLayer);
    };
    if router::is_unknown_axum::<S, B>() {
        let reason = rules.complain(route, UNKNOWN_AXUM);
        return bypass(inner, rules, depth, parts, body, reason);
    }
    let is_post = parts.method == Method::POST;
    if rules.learned.has_inner_policies()
        && rules.reads(&parts.method)
        && route.is_some_and(|route| {
            rules.learned.has_inner_policy(route, Place { depth, post: is_post })
        })
    {
        return bypass(inner, rules, depth, parts, body, Reason::InnerPolicy);
    }
    let asked = Asked {
        notable: request::notable(&parts.headers, cache.credentials()),
        parts: &parts,
        uri: router::full_uri(&parts),
        route,
        depth,
        credentials: cache.credentials(),
    };
    let mut key = KeyHasher::new(request::KEY_KIND);
    if let Err(reason) = rules.write_key(asked, &mut key) {
        return bypass(inner, rules, depth, parts, body, reason);
    }

    // The readiness that the caller waited for goes with this request, even on a hit: a permit
    // that the inner service reserved must not stay reserved.
    let mut take_ready = || {
        let spare = inner.clone();
        std::mem::replace(inner, spare)
    };
    let probe = parts.extensions.get::<Probe>().cloned();
    let hit = if is_post || probe.is_some() {
        Err(key.finish())
    } else {
        local_hit::answer(cache, rules, asked, &key)
    };
    let key = match hit {
        Ok(mut response) => {
            if !router::is_always_ready::<S>() {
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
    let parameters = router::parameters(&mut parts);
    let (route, path) = (router::route(&parts), router::full_uri(&parts).path());
    let dependencies = match rules.dependencies(route, path, parameters.as_ref()) {
        Ok(dependencies) => dependencies,
        Err(reason) => return bypass(inner, rules, depth, parts, body, reason),
    };
    #[cfg(feature = "admin")]
    cache.policies().note(rules, depth);
    let report = Report::new(&parts, rules, depth);
    let subject = Subject { cache, rules: Arc::clone(rules), depth, key, dependencies, probe };
    PolicyFuture::pending(Exchange { service: take_ready(), parts, body, subject }.run(report))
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
    let uri = router::full_uri(&parts);
    let (host, path) = (target::host(uri, &parts.headers).to_owned(), uri.path().to_owned());
    let write = write::Write::new(
        cache,
        vec![Scope::path(&path)],
        inner.call(Request::from_parts(parts, body)),
    );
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
