//! A write that is followed by an invalidation, whatever becomes of its client.

use std::pin::Pin;
use std::time::Duration;

use http::Response;
use tokio::time::timeout;

use crate::Cache;
use crate::store::scope::Scope;
use crate::util::detach;

/// How long a write goes on after its client has hung up.
const ORPHAN_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) struct Write<F: Future + Send + 'static> {
    cache: Cache,
    scopes: Vec<Scope>,
    /// `None` once it has finished.
    call: Option<Pin<Box<F>>>,
}

impl<F: Future + Send + 'static> Write<F> {
    pub(super) fn new(cache: Cache, scopes: Vec<Scope>, call: F) -> Self {
        Self { cache, scopes, call: Some(Box::pin(call)) }
    }

    /// Runs the write, then invalidates. `effect` gives any further scopes that a response
    /// shows to be outdated, or `None` if it shows that nothing was written.
    pub(super) async fn finish<R, E>(
        mut self,
        effect: impl FnOnce(&Response<R>) -> Option<Vec<Scope>>,
    ) -> Result<Response<R>, E>
    where
        F: Future<Output = Result<Response<R>, E>>,
    {
        let result = std::future::poll_fn(|cx| {
            self.call.as_mut().map_or(std::task::Poll::Pending, |call| call.as_mut().poll(cx))
        })
        .await;
        self.call = None;
        if let Some(mut scopes) = result.as_ref().map_or(Some(Vec::new()), effect) {
            scopes.append(&mut self.scopes);
            invalidate(&self.cache, scopes).await;
        }
        result
    }
}

/// The client has hung up, or the handler has panicked. Cancelling the handler wouldn't stop a
/// write that it has handed to a database, so it is run to its end, with an invalidation now
/// and another then.
impl<F: Future + Send + 'static> Drop for Write<F> {
    fn drop(&mut self) {
        let Some(call) = self.call.take() else { return };
        let call = (!std::thread::panicking()).then_some(call);
        let (cache, scopes) = (self.cache.clone(), std::mem::take(&mut self.scopes));
        detach(async move {
            // In a task of its own, so that a panic in it doesn't end this one.
            let rest = call.map(|call| {
                tokio::spawn(tracing::Instrument::in_current_span(async {
                    drop(timeout(ORPHAN_TIMEOUT, call).await)
                }))
            });
            invalidate(&cache, scopes.clone()).await;
            if let Some(rest) = rest {
                let _ = rest.await;
                invalidate(&cache, scopes).await;
            }
        });
    }
}

/// The write has happened, so its response goes out whatever becomes of this.
async fn invalidate(cache: &Cache, scopes: Vec<Scope>) {
    if let Err(cause) = cache.engine().invalidate(scopes).await
        && cache.engine().is_news_of_failure()
    {
        tracing::error!(%cause, "invalidating after a write failed, and will be retried; further failures in this outage are only counted");
    }
}
