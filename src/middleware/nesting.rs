//! How nested policies let the innermost one decide, with the tags and namespaces of them all.
//!
//! An outer policy can't see an inner one in advance. So it leaves an [`Enclosing`] on the request
//! it forwards, and the inner one claims the request and marks its response. Keys include the
//! depth, so the two never share an entry or a lock.

use std::pin::Pin;
use std::sync::Arc;

use http::request::Parts;
use http::{Extensions, HeaderMap, HeaderName, HeaderValue, Method, Response};
use tokio::sync::SetOnce;

use super::axum::{self, PathParameters};
use crate::Reason;
use crate::http::{cookie, target};
use crate::policy::dependencies::DependencyList;
use crate::policy::learned::{Place, Site};
use crate::policy::request::Nesting;
use crate::policy::rules::{Mode, Rules};

/// A request extension: the policies that this request has passed.
#[derive(Clone)]
struct Enclosing {
    depth: u8,
    fill: Option<Arc<OuterFill>>,
    with_scopes: Option<Arc<OuterPolicy>>,
}

/// One of those policies that has tags or namespaces.
struct OuterPolicy {
    rules: Arc<Rules>,
    /// As they were where the request met it.
    parameters: Option<PathParameters>,
    further_out: Option<Arc<Self>>,
}

/// An outer policy's fill, which an inner policy calls off.
pub(super) struct OuterFill {
    claimed: SetOnce<()>,
    /// The fields that the outer policy took off the request to get a whole response.
    withheld: HeaderMap,
    /// The cookies that it took off because they are not in its key.
    hidden_cookies: Option<HeaderValue>,
}

/// A response extension: a policy has decided, and those around it are to add nothing.
#[derive(Clone, Copy)]
struct Decided;

#[derive(Default)]
pub(super) struct Entered {
    /// How many policies are around this one.
    pub(super) depth: u8,
    /// Whether one of them had taken cookies off the request.
    pub(super) regained_cookies: bool,
}

/// Takes the request over from any policy around the one with these `rules`.
///
/// One that `is_rewritten` may be a handler's own sub-request, and then the page that it is a part
/// of is still the outer policy's to store. So only its response can claim that policy's fill, unless
/// it needs cookies that the page's key lacks. It never gets the client's range and conditions.
#[inline]
pub(super) fn enter(request: &mut Parts, rules: &Rules, is_rewritten: bool) -> Entered {
    let Some(enclosing) = request.extensions.get_mut::<Enclosing>() else {
        return Entered::default();
    };
    let needs_cookies = |fill: &OuterFill| {
        fill.hidden_cookies.is_some() && (rules.keys_cookies() || rules.mode == Mode::Never)
    };
    let mut entered = Entered { depth: enclosing.depth, regained_cookies: false };
    if let Some(outer) = enclosing.fill.take().filter(|fill| !is_rewritten || needs_cookies(fill)) {
        let _ = outer.claimed.set(());
        if !is_rewritten {
            request.headers.extend(outer.withheld.clone());
        }
        if let Some(line) = &outer.hidden_cookies {
            cookie::restore(&mut request.headers, line);
        }
        entered.regained_cookies = outer.hidden_cookies.is_some();
    }
    entered
}

pub(super) fn is_under_policy(request: &Parts) -> bool {
    request.extensions.get::<Enclosing>().is_some()
}

/// What the policies around one with these `rules` mean for its keys.
#[inline]
pub(super) fn around(request: &Parts, rules: &Rules, depth: u8) -> Nesting {
    if depth == 0 {
        return Nesting::default();
    }
    let fingerprints = adding_scopes(request, rules).map(|outer| outer.rules.fingerprint.short());
    Nesting { depth, outer_scopes: fingerprints.reduce(|sum, next| sum.rotate_left(1) ^ next) }
}

/// Adds the tags and namespaces of the policies around one with these `rules`.
pub(super) fn add_outer_scopes(
    request: &Parts,
    rules: &Rules,
    dependencies: &mut DependencyList<'_>,
) -> Result<(), Reason> {
    adding_scopes(request, rules)
        .try_for_each(|outer| dependencies.add_outer(&outer.rules, outer.parameters.as_ref()))
}

fn adding_scopes<'a>(
    request: &'a Parts,
    rules: &'a Rules,
) -> impl Iterator<Item = &'a OuterPolicy> {
    let nearest =
        request.extensions.get::<Enclosing>().and_then(|passed| passed.with_scopes.as_deref());
    std::iter::successors(nearest, |outer| outer.further_out.as_deref())
        .filter(|outer| outer.rules.adds_scopes_to(rules))
}

/// Where in the app a request meets a policy.
pub(super) fn site<'a>(
    request: &Parts,
    route: Option<&'a str>,
    rules: &Rules,
    depth: u8,
) -> Site<'a> {
    let (place, uri) =
        (Place { depth, post: request.method == Method::POST }, axum::full_uri(request));
    match route {
        Some(route) => Site::Route(route, place),
        None => rules.learned.path_site(target::host(uri, &request.headers), uri.path(), place),
    }
}

/// Notes on a request that goes on that it has passed this policy.
pub(super) fn pass(request: &mut Parts, rules: &Arc<Rules>, depth: u8) {
    note_passed(request, rules, depth, None);
}

/// [`pass`] for a fill. Takes the fields in `withhold` off the request. If it is claimed, it gets
/// those back, and the `hidden_cookies` too.
pub(super) fn pass_for_fill(
    request: &mut Parts,
    rules: &Arc<Rules>,
    depth: u8,
    withhold: &[HeaderName],
    hidden_cookies: Option<HeaderValue>,
) -> Arc<OuterFill> {
    let mut withheld = HeaderMap::new();
    for name in withhold {
        withheld.extend(
            request.headers.get_all(name).iter().map(|value| (name.clone(), value.clone())),
        );
        request.headers.remove(name);
    }
    let fill = Arc::new(OuterFill { claimed: SetOnce::new(), withheld, hidden_cookies });
    note_passed(request, rules, depth, Some(Arc::clone(&fill)));
    fill
}

fn note_passed(request: &mut Parts, rules: &Arc<Rules>, depth: u8, fill: Option<Arc<OuterFill>>) {
    let mut with_scopes =
        request.extensions.remove::<Enclosing>().and_then(|passed| passed.with_scopes);
    if !rules.tags.is_empty() || !rules.namespaces.is_empty() {
        let (rules, parameters) = (Arc::clone(rules), axum::parameters(request));
        with_scopes = Some(Arc::new(OuterPolicy { rules, parameters, further_out: with_scopes }));
    }
    request.extensions.insert(Enclosing { depth: depth.saturating_add(1), fill, with_scopes });
}

impl OuterFill {
    /// Runs the inner call. `Err` as soon as an inner policy shows itself, with the call's result if
    /// it has one by then.
    pub(super) async fn unless_claimed<R, E>(
        &self,
        call: Pin<&mut impl Future<Output = Result<Response<R>, E>>>,
    ) -> Result<Result<Response<R>, E>, Option<Result<Response<R>, E>>> {
        let result = tokio::select! {
            biased;
            result = call => result,
            _ = self.claimed.wait() => return Err(None),
        };
        let is_claimed = self.claimed.initialized() || result.as_ref().is_ok_and(is_decided);
        if is_claimed { Err(Some(result)) } else { Ok(result) }
    }
}

pub(crate) fn mark_decided<B>(response: &mut Response<B>) {
    response.extensions_mut().insert(Decided);
}

pub(super) fn is_decided<B>(response: &Response<B>) -> bool {
    has_decided(response.extensions())
}

pub(super) fn has_decided(response: &Extensions) -> bool {
    response.get::<Decided>().is_some()
}
