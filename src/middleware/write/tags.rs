//! Acting on a response's [`InvalidateTags`](crate::InvalidateTags), once every layer inside the `CacheLayer` is done.

use std::future::poll_fn;
use std::sync::{Arc, Mutex};
use std::task::Poll;

use http::Response;

use super::running::Write;
use super::unheeded::take_on;
use crate::Cache;
use crate::engine::PendingWrite;
use crate::middleware::future::Output;
use crate::middleware::report::OnlyRead;
use crate::middleware::{CacheBody, PolicyFuture};
use crate::store::outdated::Outdated;
use crate::util::lock;

tokio::task_local! {
    static PROMISED: Arc<Promised>;
}

/// The tags that a write's handler has returned, while the layers around it are still at work.
///
/// A client that hangs up races with the commit in such a layer: the commit may go through while
/// the response, with its tags, is dropped. These are invalidated however the request ends.
struct Promised {
    cache: Cache,
    pending: Mutex<Option<PendingWrite>>,
}

/// Called as a handler's tags become part of its response.
#[cfg(feature = "axum")]
pub(in crate::middleware) fn promise(
    tags: &crate::InvalidateTags,
    response: &mut http::Extensions,
) {
    let promised = PROMISED.try_with(|promised| {
        let start = || PendingWrite::new(Arc::clone(promised.cache.engine()), Vec::new());
        lock(&promised.pending).get_or_insert_with(start).add(promised.cache.tags(&tags.0));
    });
    if promised.is_err() && !tags.0.is_empty() {
        response.get_or_insert_default::<super::unheeded::Unheeded>();
    }
}

/// Runs a request that may write, and then invalidates the tags that it gave, if any.
pub(in crate::middleware) async fn invalidate_after_write<R: Send + 'static, E: Send + 'static>(
    cache: Cache,
    call: impl Future<Output = Output<R, E>> + Send + 'static,
) -> Output<R, E> {
    let promised = Arc::new(Promised { cache, pending: Mutex::default() });
    let mut call = Box::pin(PROMISED.scope(Arc::clone(&promised), call));
    // Until there is a promise, a client that hangs up cancels the request as usual.
    let done = poll_fn(|cx| match call.as_mut().poll(cx) {
        Poll::Pending if lock(&promised.pending).is_none() => Poll::Pending,
        Poll::Pending => Poll::Ready(None),
        Poll::Ready(result) => Poll::Ready(Some(result)),
    });
    let mut result = match done.await {
        Some(result) => result,
        None => Write::new(&promised.cache, Vec::new(), call).finish(|_| None).await,
    };
    let pending = lock(&promised.pending).take();
    let tags = result.as_ref().ok().and_then(|it| take_on(&promised.cache, it.extensions()));
    settle(&promised.cache, pending, tags).await;
    let mark =
        result.as_mut().ok().and_then(|response| response.extensions_mut().remove::<OnlyRead>());
    if mark.is_none() {
        promised.cache.engine().additions().after_write().await;
    }
    result
}

/// For the rare GET whose response has tags.
pub(in crate::middleware) fn invalidate_after_read<R: Send + 'static, E: 'static>(
    cache: Cache,
    response: Response<CacheBody<R>>,
) -> PolicyFuture<R, E> {
    let tags = take_on(&cache, response.extensions());
    PolicyFuture::pending(async move {
        settle(&cache, None, tags).await;
        Ok(response)
    })
}

/// For a response that the `CacheLayer` may never see.
pub(in crate::middleware) fn invalidate_unseen<B>(cache: &Cache, response: &Response<B>) {
    if let Some(tags) = take_on(cache, response.extensions()) {
        drop(PendingWrite::new(Arc::clone(cache.engine()), tags));
    }
}

async fn settle(cache: &Cache, promised: Option<PendingWrite>, tags: Option<Vec<Outdated>>) {
    if promised.is_some() || tags.is_some() {
        let start = || PendingWrite::new(Arc::clone(cache.engine()), Vec::new());
        promised.unwrap_or_else(start).settle(tags.unwrap_or_default()).await;
    }
}
