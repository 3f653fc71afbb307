//! A request that goes to the handler without being looked up.

use std::sync::Arc;

use http::Request;
use http::request::Parts;

use super::handler::call_directly;
use super::report::Report;
use super::write::Write;
use super::{Inner, InnerBody, PolicyFuture, axum, nesting};
use crate::http::target;
use crate::policy::rules::{Mode, Rules};
use crate::policy::target::outdated_path;
use crate::{Cache, Reason};

/// Leaves a request to a policy further in. `path` is set if that is known only by the path.
pub(super) fn step_aside<S: Inner<B, R>, B: Send + 'static, R: InnerBody>(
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

pub(super) fn bypass<S: Inner<B, R>, B: Send + 'static, R: InnerBody>(
    inner: &mut S,
    rules: &Arc<Rules>,
    depth: u8,
    mut parts: Parts,
    body: B,
    reason: Reason,
) -> PolicyFuture<R, S::Error> {
    let report = Report::new(&parts, rules, depth);
    crate::engine::request::learn_route(&parts.extensions);
    nesting::pass(&mut parts, rules, depth);
    let writes =
        rules.mode == Mode::FromHeaders && reason == Reason::Method && !parts.method.is_safe();
    let Some(cache) = parts.extensions.get::<Cache>().filter(|_| writes).cloned() else {
        let call = call_directly(inner, rules, Request::from_parts(parts, body));
        return PolicyFuture::pending(async move { report.bypassed(call.await, reason) });
    };

    // RFC 9111 §4.4
    let uri = axum::full_uri(&parts);
    let (host, path) = (target::host(uri, &parts.headers).to_owned(), uri.path().to_owned());
    let other_paths = axum::rewritten(&mut parts).into_iter().flat_map(|request| request.paths());
    let write = Write::new(
        &cache,
        other_paths.chain([path.clone()]).map(|path| outdated_path(&path)).collect(),
        call_directly(inner, rules, Request::from_parts(parts, body)),
    );
    PolicyFuture::pending(async move {
        let result = write.finish(|response| {
            let status = response.status();
            let locations = || {
                target::locations(response.headers(), &host, &path)
                    .iter()
                    .map(|path| outdated_path(path))
                    .collect()
            };
            ((status.is_success() || status.is_redirection()) && !nesting::is_decided(response))
                .then(locations)
        });
        report.bypassed(result.await, reason)
    })
}
