//! Background tasks on a runtime that belongs to the user, and may stall or end at any time.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::Poll;

use tokio::runtime::{Handle, Id};
use tracing::Instrument;

use super::lock;

pub(crate) type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// Runs `work` in the background under the current span. Without a runtime, as in a destructor
/// at exit, the work is dropped.
pub(crate) fn detach(work: impl Future<Output = ()> + Send + 'static) {
    if let Ok(runtime) = Handle::try_current() {
        runtime.spawn(work.in_current_span());
    }
}

/// Lets the tasks that are ready run first. Unlike `yield_now`, it waits for no round of I/O.
pub(crate) async fn go_to_back_of_queue() {
    let mut is_at_back = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut is_at_back, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

/// Keeps a job to one task on each runtime. Every runtime that needs the job starts it for itself,
/// so none depends on another that has stalled or ended.
#[derive(Default)]
pub(crate) struct OnePerRuntime(Arc<Mutex<Vec<Id>>>);

/// Held by the task. Dropping it lets another start on that runtime.
pub(crate) struct Running {
    runtimes: Arc<Mutex<Vec<Id>>>,
    id: Id,
}

impl OnePerRuntime {
    /// `None` if the job is running on `runtime` already.
    pub(crate) fn start(&self, runtime: &Handle) -> Option<Running> {
        let (mut runtimes, id) = (lock(&self.0), runtime.id());
        if runtimes.contains(&id) {
            return None;
        }
        runtimes.push(id);
        Some(Running { runtimes: Arc::clone(&self.0), id })
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        lock(&self.runtimes).retain(|id| *id != self.id);
    }
}
