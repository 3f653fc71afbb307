//! Where calls to the store run, with their deadlines, and the cache's own work beside them.
//!
//! For Redis and Memcached that is a thread of the cache's own. So a handler that hogs the app's
//! runtime can't make the store look slow, and leases, locks and probes outlive any one runtime.
//! Each call is a task there: it runs to its end whether or not its caller is polled, or exists.

use std::cell::Cell;
use std::sync::Arc;

use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tracing::Instrument;
use tracing::instrument::WithSubscriber;
use tracing::subscriber::NoSubscriber;

use crate::Error;
use crate::util::{OnePerRuntime, Running};

thread_local!(static IS_OWN_THREAD: Cell<bool> = const { Cell::new(false) });

/// `None` stands for the runtime of whoever calls.
#[derive(Clone)]
pub(crate) struct Worker(Option<Arc<Thread>>);

/// The thread ends when this is dropped. Each of its tasks keeps it alive.
struct Thread {
    runtime: Handle,
    _stop: oneshot::Sender<()>,
}

impl Worker {
    /// For a user's own store, whose connections and clock may belong to the user's runtime.
    pub(super) fn on_callers_runtime() -> Self {
        Self(None)
    }

    pub(crate) async fn on_own_thread() -> Result<Self, Error> {
        let ((stop, stopped), (report, started)) = (oneshot::channel(), oneshot::channel());
        let run = move || match Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => {
                IS_OWN_THREAD.set(true);
                let _ = report.send(Ok(runtime.handle().clone()));
                let _ = runtime.block_on(stopped);
                // A DNS look-up may still be blocking one of its threads.
                runtime.shutdown_background();
            }
            Err(error) => _ = report.send(Err(error)),
        };
        let failed = || Error::unavailable("the cache can't start its thread");
        let thread = std::thread::Builder::new().name("output-cache".to_owned());
        thread.spawn(run).map_err(|error| failed().caused_by(error))?;
        let runtime =
            started.await.map_err(|_| failed())?.map_err(|error| failed().caused_by(error))?;
        Ok(Self(Some(Arc::new(Thread { runtime, _stop: stop }))))
    }

    /// The runtime that is running, unless it is one of the cache's own.
    pub(in crate::engine) fn apps_runtime() -> Option<Handle> {
        Handle::try_current().ok().filter(|_| !IS_OWN_THREAD.get())
    }

    /// Claims `job` for a task that is about to be spawned. `None` if one is running already.
    pub(in crate::engine) fn claim(&self, job: &OnePerRuntime) -> Option<Running> {
        job.start(&self.runtime()?)
    }

    fn runtime(&self) -> Option<Handle> {
        match &self.0 {
            Some(thread) => Some(thread.runtime.clone()),
            None => Handle::try_current().ok(),
        }
    }

    /// Starts `work`. If there is no runtime for it, it is dropped.
    pub(crate) fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Option<JoinHandle<T>> {
        let (runtime, keep_alive) = (self.runtime()?, self.clone());
        let work = Box::pin(work);
        let work = async move {
            let _keep_alive = keep_alive;
            work.await
        };
        // The caller's subscriber may be its thread's own. If it has none, one that is installed
        // later must still hear from this task.
        let subscriber = tracing::dispatcher::get_default(|subscriber| {
            (!subscriber.is::<NoSubscriber>()).then(|| subscriber.clone())
        });
        Some(match subscriber {
            Some(subscriber) => runtime.spawn(work.with_subscriber(subscriber)),
            None => runtime.spawn(work),
        })
    }

    /// Starts `work` at once, under the current span. The future only waits for its result.
    pub(in crate::engine) fn run<T, F>(
        &self,
        work: F,
    ) -> impl Future<Output = Result<T, Error>> + Send + use<T, F>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, Error>> + Send + 'static,
    {
        let task = self.spawn(work.in_current_span());
        async move {
            let stopped =
                || Error::unavailable("a call to the store panicked, or lost its runtime");
            task.ok_or_else(stopped)?.await.map_err(|_| stopped())?
        }
    }
}
