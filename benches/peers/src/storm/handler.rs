//! The work of making a page. At its real cost, a handler makes 400 pages a second.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;

use super::plan::{Run, Variant, Work};

const CONNECTIONS: usize = 8;
const QUERY: Duration = Duration::from_millis(20);
/// Nine short queries and one long one take as long as ten of [`QUERY`].
const SHORT_QUERY: Duration = Duration::from_millis(5);
const LONG_QUERY: Duration = Duration::from_millis(155);
const CPU_TIME: Duration = Duration::from_micros(2500);

/// All the instances of a run share one, and so share its pool.
pub struct Handler {
    cost: Cost,
    body: String,
    calls: AtomicU64,
}

enum Cost {
    Free,
    Cpu,
    Query(Arc<Pool>),
    MixedQuery(Arc<Pool>),
}

impl Handler {
    pub fn of(run: Run) -> Arc<Self> {
        Self::new(match (run.work, run.variant) {
            (Work::Cpu, _) => Cost::Cpu,
            (Work::Pool, Variant::MixedCost) => Cost::MixedQuery(Pool::new()),
            (Work::Pool, _) => Cost::Query(Pool::new()),
        })
    }

    /// One that takes no time, for warming Redis.
    pub fn free() -> Arc<Self> {
        Self::new(Cost::Free)
    }

    fn new(cost: Cost) -> Arc<Self> {
        let body = String::from_utf8(crate::codecs::json(1024)).expect("JSON is text");
        Arc::new(Self { cost, body, calls: AtomicU64::new(0) })
    }

    pub fn calls(&self) -> u64 {
        self.calls.load(Relaxed)
    }

    pub async fn render(&self, page: u64) -> String {
        self.calls.fetch_add(1, Relaxed);
        match &self.cost {
            Cost::Free => {}
            Cost::Cpu => spin(CPU_TIME),
            Cost::Query(pool) => pool.query(QUERY).await,
            Cost::MixedQuery(pool) => {
                let long = fastrand::Rng::with_seed(page).u32(..10) == 0;
                pool.query(if long { LONG_QUERY } else { SHORT_QUERY }).await;
            }
        }
        self.body.clone()
    }
}

fn spin(length: Duration) {
    let end = Instant::now() + length;
    while Instant::now() < end {
        std::hint::spin_loop();
    }
}

/// Connections to a database, given out first come, first served.
struct Pool {
    connections: Arc<Semaphore>,
    /// For each idle connection, when its last query was due to end.
    idle_since: Mutex<VecDeque<Instant>>,
}

impl Pool {
    fn new() -> Arc<Self> {
        Arc::new(Self {
            connections: Arc::new(Semaphore::new(CONNECTIONS)),
            idle_since: Mutex::new([Instant::now(); CONNECTIONS].into()),
        })
    }

    /// A caller that is dropped while it waits leaves the queue. Once it has a connection, the
    /// query holds that to the end, whether or not the caller is still there.
    async fn query(self: &Arc<Self>, length: Duration) {
        let asked = Instant::now();
        let permit = Arc::clone(&self.connections).acquire_owned().await.expect("an open pool");
        let idle_since = self.idle_since.lock().expect("no panic").pop_front();
        // Timers fire about a millisecond late. Counting from when the last query was due to end
        // keeps that from taking 5% off the pool's rate.
        let end = idle_since.expect("a connection for each permit").max(asked) + length;
        let pool = Arc::clone(self);
        let query = tokio::spawn(async move {
            tokio::time::sleep_until(end.into()).await;
            pool.idle_since.lock().expect("no panic").push_back(end);
            drop(permit);
        });
        // It fails only when the server is stopping.
        let _ = query.await;
    }
}
