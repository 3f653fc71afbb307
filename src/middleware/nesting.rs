//! How nested policies let the innermost one decide.
//!
//! An outer policy can't see an inner one in advance. So it leaves an [`Enclosing`] on the request
//! it forwards, and the inner one claims the request and marks its response. Keys include the
//! depth, so the two never share an entry or a lock.

use std::pin::pin;
use std::sync::Arc;

use http::request::Parts;
use http::{HeaderMap, HeaderName, Method, Response};
use tokio::sync::watch;

use super::axum;
use crate::http::target;
use crate::policy::learned::{Place, Site};
use crate::policy::rules::Rules;

/// A request extension: the policies that this request has passed.
#[derive(Clone)]
struct Enclosing {
    depth: u8,
    fill: Option<Arc<OuterFill>>,
}

/// An outer policy's fill, which an inner policy calls off.
pub(super) struct OuterFill {
    claimed: watch::Sender<bool>,
    /// The fields that the outer policy took off the request to get a whole response.
    withheld: HeaderMap,
}

/// A response extension: a policy has decided, and those around it are to add nothing.
#[derive(Clone, Copy)]
struct Decided;

/// Takes the request over from any policy around this one. Returns how many there are.
#[inline]
pub(super) fn enter(request: &mut Parts) -> u8 {
    let Some(enclosing) = request.extensions.get_mut::<Enclosing>() else { return 0 };
    if let Some(outer_fill) = enclosing.fill.take() {
        outer_fill.claimed.send_replace(true);
        request.headers.extend(outer_fill.withheld.clone());
    }
    enclosing.depth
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
pub(super) fn pass(request: &mut Parts, depth: u8) {
    request.extensions.insert(Enclosing { depth: depth.saturating_add(1), fill: None });
}

/// [`pass`] for a fill. Takes the fields in `withhold` off the request, until it is claimed.
pub(super) fn pass_for_fill(
    request: &mut Parts,
    depth: u8,
    withhold: &[HeaderName],
) -> Arc<OuterFill> {
    let mut withheld = HeaderMap::new();
    for name in withhold {
        withheld.extend(
            request.headers.get_all(name).iter().map(|value| (name.clone(), value.clone())),
        );
        request.headers.remove(name);
    }
    let outer_fill = Arc::new(OuterFill { claimed: watch::Sender::new(false), withheld });
    request
        .extensions
        .insert(Enclosing { depth: depth.saturating_add(1), fill: Some(Arc::clone(&outer_fill)) });
    outer_fill
}

impl OuterFill {
    /// Runs the inner call, and `step_aside` as soon as an inner policy shows itself.
    pub(super) async fn watch<R, E>(
        &self,
        call: impl Future<Output = Result<Response<R>, E>>,
        step_aside: impl FnOnce(),
    ) -> Result<Response<R>, E> {
        let mut call = pin!(call);
        let mut claimed = self.claimed.subscribe();
        let early = tokio::select! {
            biased;
            result = &mut call => Some(result),
            () = async { drop(claimed.wait_for(|claimed| *claimed).await) } => None,
        };
        if *claimed.borrow() || early.iter().flatten().any(is_decided) {
            step_aside();
        }
        if let Some(result) = early {
            return result;
        }
        call.await
    }
}

pub(crate) fn mark_decided<B>(response: &mut Response<B>) {
    response.extensions_mut().insert(Decided);
}

pub(super) fn is_decided<B>(response: &Response<B>) -> bool {
    response.extensions().get::<Decided>().is_some()
}
