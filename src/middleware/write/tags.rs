//! Invalidating what a request has promised, and its response's [`InvalidateTags`](crate::InvalidateTags),
//! once every layer inside the `CacheLayer` is done.
//!
//! A client that hangs up races with the commit in such a layer: the commit may go through while the
//! response, with its tags, is dropped. So from its first promise on, a write is run to its end.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use http::Response;

use super::running::Write;
use super::unheeded::take_on;
use crate::Cache;
use crate::engine::PendingWrite;
use crate::engine::request::{Promises, RunningRequest};
use crate::middleware::future::Output;
use crate::middleware::report::OnlyRead;
use crate::middleware::{CacheBody, PolicyFuture};

#[cfg(feature = "axum")]
tokio::task_local! {
    /// That of the `CacheLayer`, during a request that may write.
    static CACHE: Cache;
}

/// Called as a handler's tags become part of its response.
#[cfg(feature = "axum")]
pub(in crate::middleware) fn promise(
    tags: &crate::InvalidateTags,
    response: &mut http::Extensions,
) {
    let promise = |cache: &Cache| {
        crate::engine::request::promise(cache.engine(), &Vec::from_iter(cache.tags(&tags.0)))
    };
    if CACHE.try_with(promise) != Ok(true) && !tags.0.is_empty() {
        response.get_or_insert_default::<super::unheeded::Unheeded>();
    }
}

/// Runs a request that may write, and then invalidates the tags that it gave, if any.
pub(in crate::middleware) async fn invalidate_after_write<R: Send + 'static, E: Send + 'static>(
    cache: Cache,
    mut request: RunningRequest,
    call: impl Future<Output = Output<R, E>> + Send + 'static,
) -> Output<R, E> {
    #[cfg(feature = "axum")]
    let call = CACHE.scope(cache.clone(), call);
    let promises = request.promises();
    let mut call = Box::pin(request.clone().run(call));
    // Until there is a promise, a client that hangs up cancels the request as usual.
    let done = poll_fn(|cx| match call.as_mut().poll(cx) {
        Poll::Pending if !promises.are_made() => Poll::Pending,
        Poll::Pending => Poll::Ready(None),
        Poll::Ready(result) => Poll::Ready(Some(result)),
    });
    let mut result = match done.await {
        Some(result) => result,
        None => Write::new(&cache, Vec::new(), call).finish(|_| None).await,
    };
    if let Ok(response) = &result {
        request.enter(|| add_tags_of(response, &cache, &promises));
    }
    promises.keep().await;
    let mark =
        result.as_mut().ok().and_then(|response| response.extensions_mut().remove::<OnlyRead>());
    if mark.is_none() {
        cache.engine().additions().after_write().await;
    }
    result
}

/// For the rare GET that has promised something, or whose response has tags.
pub(in crate::middleware) fn invalidate_after_read<R: Send + 'static, E: Send + 'static>(
    cache: Cache,
    mut request: RunningRequest,
    result: Result<Response<CacheBody<R>>, E>,
) -> PolicyFuture<R, E> {
    let promises = request.promises();
    if let Ok(response) = &result {
        request.enter(|| add_tags_of(response, &cache, &promises));
    }
    PolicyFuture::pending(async move {
        promises.keep().await;
        result
    })
}

/// For a response that the `CacheLayer` may never see.
pub(in crate::middleware) fn invalidate_unseen<B>(cache: &Cache, response: &Response<B>) {
    if let Some(tags) = take_on(cache, response.extensions()) {
        drop(PendingWrite::new(Arc::clone(cache.engine()), tags));
    }
}

fn add_tags_of<B>(response: &Response<B>, cache: &Cache, promises: &Promises) {
    if let Some(tags) = take_on(cache, response.extensions()) {
        promises.add(cache.engine(), tags);
    }
}
