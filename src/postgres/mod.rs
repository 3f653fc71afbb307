//! Following PostgreSQL: a commit is an invalidation.
//!
//! Triggers append tags to a log, inside the writer's transaction (`schema.sql`). The [`follower`] asks
//! for the rows that its [`cursor`] could not see, invalidates them, and only then moves the cursor. An
//! [`echo`] goes over the same rows again once a standby has them. The [`bookmark`] in the cache's store
//! tells other instances how far that has come, and who is doing it.

mod bookmark;
mod connection;
mod cursor;
mod echo;
mod follower;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod log;
mod progress;
mod url;

use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use tokio::time::timeout;

use self::connection::Connection;
use self::echo::{Delay, Echo};
use self::follower::Follower;
use self::log::Log;
use self::progress::Shared;
use crate::builder::{OnConnect, Settings};
use crate::engine::{Addition, Worker};
use crate::util::BoxFuture;
use crate::{Cache, CacheBuilder, Error, Stats};

/// Apart from [`Postgres::SCHEMA`], so that rustdoc doesn't print it all.
const SCHEMA: &str = include_str!("schema.sql");

/// How long `catch_up` and `connect` wait, and how long a write's response does.
const CATCH_UP_TIME: Duration = Duration::from_secs(10);
const WRITE_WAIT: Duration = Duration::from_secs(2);
const MAX_REPLICAS: usize = 16;

/// A PostgreSQL database whose commits invalidate tags, for [`CacheBuilder::follow`].
///
/// Run [`SCHEMA`](Self::SCHEMA) in a migration, and say there which tags each table's rows stand for:
///
/// ```sql
/// select output_cache.watch('products', 'product:{id}', 'product-list');
/// ```
///
/// ```no_run
/// # #[tokio::main] async fn main() -> Result<(), tower_output_cache::Error> {
/// use tower_output_cache::{Cache, Postgres};
///
/// let database = Postgres::new("postgres://shop@127.0.0.1/shop");
/// let cache = Cache::builder().follow(database).connect("memory:").await?;
/// # Ok(()) }
/// ```
///
/// A second after a change has committed, no instance serves a page with one of its tags, whoever
/// wrote it. A write through the [`CacheLayer`](crate::CacheLayer) is invalidated before its response
/// leaves. While the database can't be reached, hits go on, and [`Stats::postgres`] shows the lag.
///
/// [The recipe](crate::manual::recipes::postgres) lists every change that is covered, and every failure.
#[doc(alias("sqlx", "diesel", "cdc", "trigger"))]
#[derive(Clone)]
#[must_use]
pub struct Postgres {
    url: String,
    replicas: Vec<String>,
}

impl Postgres {
    /// The SQL that makes the schema `output_cache`, with its log and its functions. It is one
    /// statement, needs no superuser, and can be run again. It needs PostgreSQL 13 or later.
    pub const SCHEMA: &'static str = SCHEMA;

    /// The primary at `url`, such as `postgres://user:password@host/database?sslmode=verify-full`. The
    /// cache makes a connection of its own, which may go through PgBouncer in transaction mode.
    ///
    /// The TLS settings mean what they do in libpq, so `sslmode=require` checks no certificate unless
    /// there is an `sslrootcert`. Settings for other drivers, such as `pgbouncer=true`, are ignored.
    pub fn new(url: impl AsRef<str>) -> Self {
        Self { url: url.as_ref().to_owned(), replicas: Vec::new() }
    }

    /// Says that handlers also read from the standby at `url`. Each change is invalidated again once
    /// that has replayed it. Call it for each standby, up to 16, and on every instance.
    ///
    /// For standbys behind one address, use [`CacheBuilder::replica_lag`].
    pub fn replica(mut self, url: impl AsRef<str>) -> Self {
        self.replicas.push(url.as_ref().to_owned());
        self
    }
}

impl CacheBuilder {
    /// Makes each commit in that database invalidate the tags of its rows. See [`Postgres`].
    ///
    /// `connect` then applies what was committed while no instance ran. It fails if the database lacks
    /// the schema or turns down the URL's credentials. If the database is only down, it succeeds, and
    /// there are no hits until that has been reached.
    pub fn follow(self, database: Postgres) -> Self {
        self.on_connect(database, "a cache can follow only one database")
    }
}

impl Cache {
    /// Once this has returned `Ok`, everything that was committed before the call is invalidated, and
    /// each [standby](Postgres::replica) has it. A job can call it after its writes. Routes under the
    /// [`CacheLayer`](crate::CacheLayer) needn't.
    ///
    /// # Errors
    ///
    /// If the database, a standby or the store fails, or it takes over 10 s. The cache goes on trying.
    /// Also if the cache doesn't [follow](CacheBuilder::follow) a database, unless it is disabled.
    pub async fn catch_up(&self) -> Result<(), Error> {
        match self.engine().additions().get::<Following>().0.get() {
            Some((shared, _)) => catch_up(shared, CATCH_UP_TIME).await,
            None if self.is_disabled() => Ok(()),
            None => Err(Error::invalid("`catch_up` needs a cache that was built with `follow`")),
        }
    }
}

/// The cache's handle on the follower. Dropping the sender ends its tasks.
#[derive(Default)]
struct Following(OnceLock<(Arc<Shared>, oneshot::Sender<()>)>);

impl OnConnect for Postgres {
    fn start<'a>(
        &'a self,
        cache: &'a Cache,
        settings: Settings,
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            let shared = self.start_following(cache, &settings).await?;
            // Another failure has been logged, and may pass.
            match catch_up(&shared, CATCH_UP_TIME).await {
                Err(error) if error.is_lasting() => return Err(error),
                _ => shared.note_connected(),
            }
            Ok(())
        })
    }
}

impl Postgres {
    async fn start_following(
        &self,
        cache: &Cache,
        settings: &Settings,
    ) -> Result<Arc<Shared>, Error> {
        if self.replicas.len() > MAX_REPLICAS {
            return Err(Error::invalid("a cache can follow at most 16 standbys"));
        }
        let log = Arc::new(Log::new(Connection::to_primary(&self.url)?));
        let mut delays = Vec::new();
        for (number, url) in (1..).zip(&self.replicas) {
            let connection = Connection::to_standby(url, number)?;
            delays.push(Delay::Standby(Box::new(Log::new(connection))));
        }
        if !settings.replica_lag.is_zero() {
            delays.push(Delay::Window(settings.replica_lag));
        }

        let shared = Shared::new(cache.engine(), settings, (self.replicas.len(), delays.len()));
        let follower = Follower::new(Arc::clone(&shared), Arc::clone(&log));
        let echo =
            |(number, delay)| Echo::new(Arc::clone(&shared), Arc::clone(&log), number, delay).run();
        let echoes = futures_util::future::join_all(delays.into_iter().enumerate().map(echo));
        let (stop, stopped) = oneshot::channel();
        Worker::on_own_thread().await?.spawn(async move {
            tokio::select! {
                _ = async { tokio::join!(follower.run(), echoes) } => {}
                _ = stopped => {}
            }
        });
        let following = cache.engine().additions().get::<Following>();
        following.0.get_or_init(|| (Arc::clone(&shared), stop));
        Ok(shared)
    }
}

impl Addition for Following {
    fn after_write(&self) -> Option<BoxFuture<'_, ()>> {
        let (shared, _) = self.0.get()?;
        Some(Box::pin(async move {
            if let Err(cause) = catch_up(shared, WRITE_WAIT).await {
                tracing::debug!(%cause, "a write's response leaves before its invalidation");
            }
        }))
    }

    fn add_stats(&self, stats: &mut Stats) {
        stats.postgres = self.0.get().map(|(shared, _)| shared.stats());
    }
}

async fn catch_up(shared: &Shared, limit: Duration) -> Result<(), Error> {
    let asked = Instant::now();
    shared.barrier().knock();
    let too_slow =
        || Error::unavailable(format!("catching up with PostgreSQL takes over {limit:?}"));
    let caught_up = async {
        shared.first_pass().reaches(asked).await?;
        for standby in shared.standbys() {
            // Or one that is far behind would hold up every write for the whole time.
            if standby.behind_for() > limit {
                return Err(standby.failure().unwrap_or_else(too_slow));
            }
            standby.reaches(asked).await?;
        }
        Ok(())
    };
    timeout(limit, caught_up).await.unwrap_or_else(|_| Err(too_slow()))
}

/// It doesn't show the URLs, which may have passwords.
impl fmt::Debug for Postgres {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Postgres").field("replicas", &self.replicas.len()).finish_non_exhaustive()
    }
}
