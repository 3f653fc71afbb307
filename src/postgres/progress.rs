//! How far the follower and its echoes have come, for each other, for those who wait, and for operators.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::cursor::Cursor;
use crate::builder::Settings;
use crate::engine::{Barrier, Engine};
use crate::util::lock;
use crate::{Error, PostgresStats};

const WARNING_INTERVAL: Duration = Duration::from_secs(60);

pub(super) struct Shared {
    engine: Weak<Engine>,
    barrier: Arc<Barrier>,
    idle_after: Duration,
    first_pass: Progress,
    /// Those for the standbys, and then any for `replica_lag`.
    echoes: Vec<Progress>,
    standbys: usize,
    /// Where the first pass is, for the echoes.
    position: watch::Sender<Option<Position>>,
    status: Mutex<Status>,
    /// Until then, `connect` reports the errors that waiting won't mend.
    is_connected: AtomicBool,
    #[cfg(feature = "metrics")]
    gauges: [crate::telemetry::series::Series; 3],
}

#[derive(Clone)]
pub(super) struct Position {
    pub(super) cursor: Cursor,
    /// It sees all that was committed before this.
    pub(super) as_of: Instant,
    /// Two positions with the same count have no change between them.
    pub(super) changes: u64,
}

struct Status {
    /// When this instance or the one that leads was last known to be up to date.
    current_at: Instant,
    is_asleep: bool,
    problems: Vec<String>,
}

/// That of one pass over the log.
#[derive(Default)]
pub(super) struct Progress(watch::Sender<Reached>);

#[derive(Default)]
struct Reached {
    cursor: Option<Cursor>,
    as_of: Option<Instant>,
    /// Set if its latest attempt, which began then, has failed.
    failure: Option<(Instant, Error)>,
    warned_at: Option<Instant>,
    /// When the oldest change that it still owes was read.
    behind_since: Option<Instant>,
}

impl Shared {
    pub(super) fn new(
        engine: &Arc<Engine>,
        settings: &Settings,
        (standbys, echoes): (usize, usize),
    ) -> Arc<Self> {
        Arc::new(Self {
            engine: Arc::downgrade(engine),
            barrier: engine.local().put_up_barrier(),
            // Behind a CDN, no request comes to wake the cache for a page that has changed.
            idle_after: if settings.purges_a_cdn { Duration::MAX } else { settings.idle_after },
            first_pass: Progress::default(),
            echoes: (0..echoes).map(|_| Progress::default()).collect(),
            standbys,
            position: watch::Sender::new(None),
            status: Mutex::new(Status {
                current_at: Instant::now(),
                is_asleep: false,
                problems: Vec::new(),
            }),
            is_connected: AtomicBool::new(false),
            #[cfg(feature = "metrics")]
            gauges: gauges(&settings.prefix),
        })
    }

    pub(super) fn engine(&self) -> Result<Arc<Engine>, Error> {
        self.engine.upgrade().ok_or_else(|| Error::unavailable("the cache has been dropped"))
    }

    pub(super) fn barrier(&self) -> &Barrier {
        &self.barrier
    }

    pub(super) fn idle_after(&self) -> Duration {
        self.idle_after
    }

    pub(super) fn first_pass(&self) -> &Progress {
        &self.first_pass
    }

    pub(super) fn echoes(&self) -> &[Progress] {
        &self.echoes
    }

    pub(super) fn standbys(&self) -> &[Progress] {
        &self.echoes[..self.standbys]
    }

    pub(super) fn position(&self) -> &watch::Sender<Option<Position>> {
        &self.position
    }

    pub(super) fn note_connected(&self) {
        self.is_connected.store(true, Relaxed);
    }

    pub(super) fn note_current(&self, as_of: Instant) {
        let mut status = lock(&self.status);
        status.current_at = status.current_at.max(as_of);
    }

    /// The time asleep counts as no lag, unless the last attempt before it had failed.
    pub(super) fn note_asleep(&self, is_asleep: bool) {
        if self.first_pass.failure().is_none() {
            self.note_current(Instant::now());
        }
        lock(&self.status).is_asleep = is_asleep;
        self.export();
    }

    pub(super) fn problems(&self) -> Vec<String> {
        lock(&self.status).problems.clone()
    }

    pub(super) fn note_problems(&self, problems: Vec<String>) {
        let before = std::mem::replace(&mut lock(&self.status).problems, problems.clone());
        for problem in problems.iter().filter(|problem| !before.contains(problem)) {
            tracing::error!(problem, "a watch in PostgreSQL is broken");
        }
    }

    /// Records that an attempt of `pass`, which `began` then, has failed.
    pub(super) fn note_failure(&self, pass: &Progress, began: Instant, cause: Error) {
        let is_reported = cause.is_lasting() && !self.is_connected.load(Relaxed);
        let is_due = pass.0.borrow().warned_at.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL);
        let warns = is_due && !is_reported;
        if warns {
            tracing::warn!(%cause, "commits are not being invalidated; the cache keeps trying");
        }
        pass.0.send_modify(|reached| {
            reached.failure = Some((began, cause));
            reached.warned_at = warns.then(Instant::now).or(reached.warned_at);
        });
    }

    pub(super) fn stats(&self) -> PostgresStats {
        let passes = std::iter::once(&self.first_pass).chain(&self.echoes);
        let failures = passes.filter_map(Progress::failure).map(|failure| failure.to_string());
        let status = lock(&self.status);
        let is_resting = status.is_asleep && self.first_pass.failure().is_none();
        PostgresStats {
            lag: if is_resting { Duration::ZERO } else { status.current_at.elapsed() },
            standby_lag: self.standbys().iter().map(Progress::behind_for).max().unwrap_or_default(),
            problems: failures.chain(status.problems.iter().cloned()).collect(),
        }
    }

    pub(super) fn export(&self) {
        #[cfg(feature = "metrics")]
        {
            let (stats, [lag, standby_lag, problems]) = (self.stats(), &self.gauges);
            lag.set(stats.lag.as_secs_f64());
            standby_lag.set(stats.standby_lag.as_secs_f64());
            problems.set(stats.problems.len() as f64);
        }
    }
}

impl Progress {
    /// Waits until it has invalidated all that was committed before `time`, or has failed to.
    pub(super) async fn reaches(&self, time: Instant) -> Result<(), Error> {
        let mut updates = self.0.subscribe();
        loop {
            match &*updates.borrow_and_update() {
                Reached { as_of, .. } if *as_of >= Some(time) => return Ok(()),
                Reached { failure: Some((began, error)), .. } if *began >= time => {
                    return Err(error.clone());
                }
                _ => {}
            }
            let _ = updates.changed().await;
        }
    }

    /// It has invalidated all that this sees, or another instance has.
    pub(super) fn cursor(&self) -> Option<Cursor> {
        self.0.borrow().cursor.clone()
    }

    pub(super) fn failure(&self) -> Option<Error> {
        self.0.borrow().failure.as_ref().map(|(_, error)| error.clone())
    }

    pub(super) fn behind_for(&self) -> Duration {
        self.0.borrow().behind_since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    pub(super) fn note_behind_since(&self, since: Option<Instant>) {
        self.0.send_modify(|reached| reached.behind_since = since);
    }

    pub(super) fn note_reached(&self, Position { cursor, as_of, .. }: Position) {
        self.0.send_modify(|reached| {
            reached.cursor =
                reached.cursor.take().filter(|own| own.is_after(&cursor)).or(Some(cursor));
            reached.as_of = Some(as_of);
        });
        self.note_working();
    }

    pub(super) fn note_working(&self) {
        let mut had_warned = false;
        self.0.send_if_modified(|reached| {
            had_warned = reached.warned_at.take().is_some();
            reached.failure.take().is_some()
        });
        if had_warned {
            tracing::info!("commits are being invalidated again");
        }
    }

    pub(super) fn start_epoch_at(&self, theirs: &Cursor) {
        self.0.send_modify(|reached| reached.cursor = Some(theirs.clone()));
    }

    /// Takes over what another instance has done, if that is more.
    pub(super) fn adopt(&self, theirs: &Cursor) {
        if self.0.borrow().cursor.as_ref().is_none_or(|own| theirs.is_after(own)) {
            self.0.send_modify(|reached| reached.cursor = Some(theirs.clone()));
        }
    }
}

#[cfg(feature = "metrics")]
fn gauges(cache: &str) -> [crate::telemetry::series::Series; 3] {
    [
        (
            "output_cache_postgres_lag_seconds",
            "How long ago every commit was known to be invalidated",
        ),
        ("output_cache_postgres_standby_lag_seconds", "How long a commit has waited for a standby"),
        ("output_cache_postgres_problems", "Failing connections and broken watches"),
    ]
    .map(|(name, description)| {
        let gauge = crate::telemetry::series::Metric::Gauge(name, description);
        gauge.describe();
        gauge.series(&[("cache", cache)])
    })
}
