//! Carrying a fill into a task that its handler spawns.

use super::request::RunningRequest;
use super::{nested, queue};

/// Lets the page or value that is being made inherit from what `work` reads in another task.
///
/// A page or a value is invalidated with every cached value that its handler or loader read. The
/// cache sees those reads through a task-local, which a spawned task doesn't have. Call this in
/// the handler, and wait for the task before returning. It carries the request too, for
/// [`invalidate_after_request`](crate::Cache::invalidate_after_request) and for a route that is paused.
///
/// ```
/// # #[cfg(feature = "values")] {
/// use tower_output_cache::{Cache, tracked};
///
/// async fn page(cache: Cache) -> String {
///     let price = cache.value("price").tag("prices").get_or_insert_with(async || 7_u32);
///     let price = tokio::spawn(tracked(price)).await.unwrap();
///     format!("{price} euros") // goes when `prices` is invalidated
/// }
/// # }
/// ```
pub fn tracked<F: Future>(work: F) -> impl Future<Output = F::Output> {
    let request = RunningRequest::current();
    let work = async move {
        if let Some(request) = request { request.run(work).await } else { work.await }
    };
    nested::in_current_fill(queue::in_enclosing_fills(work))
}
