//! A request meets a policy. A bypass or a hit in this process is settled here, without waiting;
//! anything else becomes an [`Exchange`].

use std::sync::Arc;

use bytes::Bytes;
use http::header::AGE;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, Response};
use tokio::time::Instant;
use tracing::Instrument;

use super::exchange::Exchange;
use super::report::{Report, present};
use super::subject::Subject;
use super::{Inner, InnerBody, NO_CACHE_LAYER, PolicyFuture, answer, nesting, router, write};
use crate::engine::Found;
use crate::http::{fields, target, vary};
use crate::outcome::{Outcome, Probe};
use crate::policy::request::{self, Asked};
use crate::policy::reuse::Reuse;
use crate::policy::rules::{Mode, Place, Rules};
use crate::store::scope::Scope;
use crate::{Cache, Reason};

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
    let Some(cache) = parts.extensions.get::<Cache>() else {
        if rules.mode == Mode::Never {
            return bypass(inner, rules, depth, parts, body, Reason::Never);
        }
        rules.complain(NO_CACHE_LAYER);
        return bypass(inner, rules, depth, parts, body, Reason::NoCacheLayer);
    };
    let is_post = parts.method == Method::POST;
    if rules.learned.has_inner_policies()
        && rules.reads(&parts.method)
        && router::route(&parts).is_some_and(|route| {
            rules.learned.has_inner_policy(route, Place { depth, post: is_post })
        })
    {
        return bypass(inner, rules, depth, parts, body, Reason::InnerPolicy);
    }
    let notable = request::notable(&parts.headers, cache.credentials());
    let asked = Asked {
        notable,
        parts: &parts,
        uri: router::full_uri(&parts),
        depth,
        credentials: cache.credentials(),
    };
    let key = match rules.key(asked) {
        Ok(key) => key,
        Err(reason) => return bypass(inner, rules, depth, parts, body, reason),
    };

    // The readiness that the caller waited for goes with this request, even on a hit: a permit
    // that the inner service reserved must not stay reserved.
    let mut take_ready = || {
        let spare = inner.clone();
        std::mem::replace(inner, spare)
    };
    let now = Instant::now();
    let probe = parts.extensions.get::<Probe>().cloned();
    if !is_post
        && probe.is_none()
        && let Some(found) =
            cache.engine().peek(&key, &|names| vary::variant(&key, names, &parts.headers), now)
        && rules.reuse(&found.entry, &parts.headers, now) == Reuse::Fresh
    {
        if !router::is_always_ready::<S>() {
            drop(take_ready());
        }
        let mut response = hit(cache, rules, &found, &parts, notable, now);
        if depth > 0 {
            nesting::mark_decided(&mut response);
        }
        return PolicyFuture::hit(response);
    }

    let cache = cache.clone();
    let parameters = router::parameters(&mut parts);
    let dependencies =
        match rules.dependencies(router::full_uri(&parts).path(), parameters.as_deref()) {
            Ok(dependencies) => dependencies,
            Err(reason) => return bypass(inner, rules, depth, parts, body, reason),
        };
    cache.policies().note(rules, depth);
    let report = Report::new(&parts, rules, depth);
    let subject = Subject { cache, rules: Arc::clone(rules), depth, key, dependencies, probe };
    let exchange = Exchange { service: take_ready(), parts, body, subject };
    PolicyFuture::pending(async move {
        report.finish(exchange.run().instrument(report.span.clone()).await)
    })
}

#[inline]
fn hit(
    cache: &Cache,
    rules: &Rules,
    Found { entry, tier }: &Found,
    request: &Parts,
    notable: Option<&HeaderMap>,
    now: Instant,
) -> Response<Bytes> {
    let outcome = Outcome::Hit(*tier, entry.content.cost);
    let counters = &cache.engine().counters;
    let route = counters.route(router::route(request));
    counters.request(route, outcome, &counters.span(route));
    // An entry has one policy, so only its age differs from one hit here to the next.
    let headers = entry.hit_headers.get_or_init(|| {
        let mut headers = entry.content.headers.clone();
        fields::set(&mut headers, AGE, HeaderValue::from_static("0"));
        present(Some(cache), rules, &mut headers, outcome);
        // A clone has no spare room.
        headers.clone()
    });
    answer::with_headers(entry, headers.clone(), &request.method, notable, now)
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
