//! A write that is followed by an invalidation, whatever becomes of its client.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use http::Response;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::unheeded::take_on;
use crate::Cache;
use crate::engine::{Context, PendingWrite};
use crate::store::outdated::Outdated;
use crate::util::{BoxFuture, detach};

/// How long a write goes on after its client has hung up.
const ORPHAN_TIMEOUT: Duration = Duration::from_secs(60);

/// `None` once the handler has finished.
pub(in crate::middleware) struct Write<R: 'static, E: 'static>(Option<Running<R, E>>);

struct Running<R, E> {
    cache: Cache,
    call: BoxFuture<'static, Result<Response<R>, E>>,
    pending: PendingWrite,
    context: Context,
}

impl<R, E> Write<R, E> {
    pub(in crate::middleware) fn new(
        cache: &Cache,
        outdated: Vec<Outdated>,
        call: impl Future<Output = Result<Response<R>, E>> + Send + 'static,
    ) -> Self {
        Self(Some(Running {
            cache: cache.clone(),
            call: Box::pin(call),
            pending: PendingWrite::new(Arc::clone(cache.engine()), outdated),
            context: cache.engine().capture_context().unwrap_or_default(),
        }))
    }

    /// Runs the write, then invalidates. `effect` gives anything more that a response
    /// shows to be outdated, or `None` if it shows that nothing was written. The write has
    /// happened, so its response goes out even if the invalidation fails.
    pub(in crate::middleware) async fn finish(
        mut self,
        effect: impl FnOnce(&Response<R>) -> Option<Vec<Outdated>>,
    ) -> Result<Response<R>, E> {
        let result = poll_fn(|cx| {
            self.0.as_mut().map_or(Poll::Pending, |running| running.call.as_mut().poll(cx))
        })
        .await;
        if let Some(Running { pending, .. }) = self.0.take() {
            match result.as_ref().map_or(Some(Vec::new()), effect) {
                Some(more) => pending.settle(more).await,
                None => pending.cancel(),
            }
        }
        result
    }
}

/// The client has hung up, or the handler has panicked. Cancelling the handler wouldn't stop a
/// write that it has handed to a database, so it is run to its end, with an invalidation now
/// and another then.
impl<R, E> Drop for Write<R, E> {
    fn drop(&mut self) {
        let Some(Running { cache, call, mut pending, context }) =
            self.0.take().filter(|_| !std::thread::panicking())
        else {
            return;
        };
        pending.invalidate_early();
        detach(async move {
            let (report, returned) = oneshot::channel();
            let write = async move {
                let tags =
                    call.await.ok().and_then(|response| take_on(&cache, response.extensions()));
                let _ = report.send(tags);
            };
            drop(timeout(ORPHAN_TIMEOUT, context.run(write)).await);
            // It invalidates when it is dropped, however this task ends.
            pending.add(returned.await.ok().flatten().unwrap_or_default().into_iter());
        });
    }
}
