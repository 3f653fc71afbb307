//! The first pass over the log: read what has been committed, invalidate it, and move the cursor.
//!
//! While a cache is in use, one of its instances leads and does that all the time. The others watch the
//! bookmark, and do it when that stands still, when they wake, or when they are asked to catch up.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use tokio::time::{sleep, sleep_until};

use super::bookmark::Bookmark;
use super::cursor::Cursor;
use super::log::Log;
use super::progress::{Position, Shared};
use crate::Error;
use crate::engine::Engine;
use crate::util::{BoxFuture, random};

/// The pauses between steps: of the leader, of the others, and after a failure.
const POLL_PAUSE: Duration = Duration::from_millis(20);
const WATCH_PAUSE: Duration = Duration::from_millis(100);
const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// The leader writes the bookmark at least this often. Another takes over after a silence in this range,
/// which leaves it time to invalidate within a second of a commit.
const BEAT: Duration = Duration::from_millis(150);
const SILENCE_MILLIS: std::ops::Range<u64> = 400..550;
/// The barrier is held open for this long, and renewed at each tick.
const OPEN_FOR: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_millis(250);
/// After this many ticks at a closed barrier, PostgreSQL counts as away, and hits go on.
const TICKS_UNTIL_AWAY: u32 = 8;
/// The most invalidations that may be waiting to be confirmed.
const MAX_RUNNING: usize = 4096;
const TRIM_INTERVAL: Duration = Duration::from_secs(60);

pub(super) struct Follower {
    shared: Arc<Shared>,
    log: Arc<Log>,
    /// Every commit that it sees has an invalidation, which may still be running.
    read: Option<Cursor>,
    /// How often it has moved past a change.
    changes: u64,
    /// An invalidation can wait a whole lease for a dead instance, and the next must not wait for that.
    running: FuturesOrdered<BoxFuture<'static, (Position, Result<(), Error>)>>,
    /// One of them has failed, so no later one may move the cursor.
    owes_the_store: bool,
    id: u64,
    /// The bookmark as it was last read, and since when it has been that.
    bookmark: Option<(Bookmark, Instant)>,
    /// Its own writes of the bookmark: how many, the time of the last, and its count of changes.
    written: (u64, Instant, u64),
    trim_at: Instant,
}

impl Follower {
    pub(super) fn new(shared: Arc<Shared>, log: Arc<Log>) -> Self {
        Self {
            shared,
            log,
            read: None,
            changes: 0,
            running: FuturesOrdered::new(),
            owes_the_store: false,
            id: random(),
            bookmark: None,
            written: (0, Instant::now(), 0),
            trim_at: Instant::now(),
        }
    }

    pub(super) async fn run(mut self) {
        let shared = Arc::clone(&self.shared);
        loop {
            shared.barrier().knocked().await;
            shared.note_asleep(false);
            tokio::select! { () = self.follow_until_idle() => {}, () = keep_open(&shared) => {} }
            shared.barrier().close();
            shared.note_asleep(true);
            self.log.close();
        }
    }

    async fn follow_until_idle(&mut self) {
        let (shared, mut used_at, mut is_asked) = (Arc::clone(&self.shared), Instant::now(), true);
        while used_at.elapsed() < shared.idle_after() || is_asked || !self.running.is_empty() {
            let began = Instant::now();
            let pause = match self.step(began, is_asked).await {
                Ok(pause) => pause,
                Err(cause) => {
                    self.fail(began, cause);
                    // So that a flood of writes doesn't become a flood of connections.
                    sleep(POLL_PAUSE).await;
                    RETRY_PAUSE
                }
            };
            // It leaves the database at least half of the time.
            is_asked =
                self.rest_until(Instant::now() + pause.max(began.elapsed().min(RETRY_PAUSE))).await;
            if shared.barrier().take_use() {
                used_at = Instant::now();
            }
        }
    }

    /// Returns the pause before the next.
    async fn step(&mut self, began: Instant, is_asked: bool) -> Result<Duration, Error> {
        let engine = self.shared.engine()?;
        if self.owes_the_store && engine.additions().ping().await.is_ok() {
            (self.read, self.running) = (self.shared.first_pass().cursor(), FuturesOrdered::new());
            self.owes_the_store = false;
        }
        // Without the store, each instance goes on from its own cursor.
        match Bookmark::read(&engine).await {
            Ok(bookmark) => self.adopt(bookmark),
            Err(cause) if self.read.is_none() => return Err(cause),
            Err(_) => {}
        }
        if let Some((leaders, heard_at)) =
            self.heard_from_leader().filter(|_| !is_asked && self.shared.barrier().is_open())
        {
            self.shared.note_current(heard_at);
            self.shared.note_problems(leaders.problems.clone());
            self.shared.first_pass().note_working();
            return Ok(WATCH_PAUSE);
        }
        self.poll(&engine, began).await?;
        Ok(POLL_PAUSE)
    }

    async fn poll(&mut self, engine: &Engine, as_of: Instant) -> Result<(), Error> {
        let mut changes = self.log.changes(self.read.as_ref(), None).await?;
        // After a crash of the database, another instance may have cleared the cache already.
        let is_of_new_epoch = |it: &Cursor| it.epoch() == changes.until.epoch();
        if !self.read.as_ref().is_some_and(is_of_new_epoch)
            && let Some(theirs) = self.bookmark.as_ref().and_then(|(it, _)| it.settled.clone())
            && is_of_new_epoch(&theirs)
        {
            changes = self.log.changes(Some(&theirs), None).await?;
            self.changes += 1;
            self.shared.echoes().iter().for_each(|echo| echo.start_epoch_at(&theirs));
        }
        self.shared.note_problems(changes.problems);
        if !changes.outdated.is_empty() {
            tracing::debug!(
                names = changes.outdated.len(),
                "invalidating what PostgreSQL has committed"
            );
            self.changes += 1;
        }
        self.read = Some(changes.until.clone());
        let position = Position { cursor: changes.until, as_of, changes: self.changes };
        let invalidation = engine.invalidate_unrepeated(changes.outdated);
        self.running.push_back(Box::pin(async { (position, invalidation.await) }));
        Ok(())
    }

    /// Skips what other instances have done.
    fn adopt(&mut self, bookmark: Option<Bookmark>) {
        if bookmark.as_ref() != self.bookmark.as_ref().map(|(known, _)| known) {
            self.bookmark = bookmark.map(|bookmark| (bookmark, Instant::now()));
        }
        let Some((Bookmark { applied, settled, .. }, _)) = &self.bookmark else { return };
        for echo in self.shared.echoes() {
            if let Some(settled) = settled {
                echo.adopt(settled);
            }
        }
        // While this instance was away, the last leader may have died before its second pass.
        let theirs = if self.shared.barrier().is_open() { Some(applied) } else { settled.as_ref() };
        if let Some(theirs) =
            theirs.filter(|it| self.read.as_ref().is_none_or(|own| it.is_after(own)))
        {
            self.shared.first_pass().adopt(theirs);
            (self.read, self.changes) = (Some(theirs.clone()), self.changes + 1);
        }
    }

    /// The bookmark of another instance and when it was first seen, if that was moments ago.
    fn heard_from_leader(&self) -> Option<(&Bookmark, Instant)> {
        let (bookmark, seen_at) = self.bookmark.as_ref().filter(|(it, _)| it.writer != self.id)?;
        let is_of_our_log = self.read.as_ref()?.epoch() == bookmark.applied.epoch();
        let silence = SILENCE_MILLIS.start + self.id % (SILENCE_MILLIS.end - SILENCE_MILLIS.start);
        (is_of_our_log && seen_at.elapsed() < Duration::from_millis(silence))
            .then_some((bookmark, *seen_at))
    }

    /// Sees to the invalidations that end meanwhile. Returns `true` as soon as it is asked to catch up.
    async fn rest_until(&mut self, end: Instant) -> bool {
        let shared = Arc::clone(&self.shared);
        // A leader that waits for an invalidation still has to be heard.
        let mut leads = !self.running.is_empty() && shared.first_pass().failure().is_none();
        loop {
            let has_room = self.running.len() < MAX_RUNNING;
            tokio::select! {
                biased;
                Some((position, result)) = self.running.next() => {
                    leads = self.conclude(position, result);
                    if leads {
                        self.keep_house().await;
                    }
                }
                () = shared.barrier().knocked(), if has_room => return true,
                () = sleep_until(end.into()), if has_room => break,
            }
        }
        if leads && self.written.1.elapsed() >= BEAT {
            self.write_bookmark(self.written.2).await;
        }
        false
    }

    /// Returns whether the cursor has moved.
    fn conclude(&mut self, position: Position, result: Result<(), Error>) -> bool {
        let owed = || Error::unavailable("the cache's store has missed an invalidation");
        if let Some(cause) = result.err().or_else(|| self.owes_the_store.then(owed)) {
            self.owes_the_store = true;
            self.fail(position.as_of, cause);
            return false;
        }
        let shared = &self.shared;
        shared.barrier().note_caught_up();
        shared.barrier().hold_open_until(position.as_of + OPEN_FOR);
        shared.note_current(position.as_of);
        shared.position().send_replace(Some(position.clone()));
        shared.first_pass().note_reached(position);
        true
    }

    fn fail(&self, began: Instant, cause: Error) {
        self.shared.barrier().hold_open_until(began + OPEN_FOR);
        self.shared.note_failure(self.shared.first_pass(), began, cause);
    }

    async fn keep_house(&mut self) {
        let changes = self.shared.position().borrow().as_ref().map_or(0, |it| it.changes);
        if changes != self.written.2 || self.written.1.elapsed() >= BEAT {
            self.write_bookmark(changes).await;
        }
        if Instant::now() >= self.trim_at {
            let has_more = self.log.trim().await.inspect_err(|cause| {
                tracing::warn!(%cause, "the log of changes could not be trimmed");
            });
            self.trim_at =
                Instant::now() + if has_more.unwrap_or(false) { TICK } else { TRIM_INTERVAL };
        }
    }

    async fn write_bookmark(&mut self, changes: u64) {
        let Some(applied) = self.shared.first_pass().cursor() else { return };
        let settled = self.shared.echoes().iter().try_fold(applied.clone(), |earliest, echo| {
            let cursor = echo.cursor().filter(|cursor| cursor.epoch() == earliest.epoch())?;
            Some(if earliest.is_after(&cursor) { cursor } else { earliest })
        });
        self.written = (self.written.0 + 1, Instant::now(), changes);
        let bookmark = Bookmark {
            writer: self.id,
            beat: self.written.0,
            applied,
            settled,
            problems: self.shared.problems(),
        };
        // If it is lost, other instances repeat some work.
        if let Ok(engine) = self.shared.engine() {
            let _ = bookmark.write(&engine).await;
        }
    }
}

/// Keeps the barrier open for as long as this thread runs, so that a slow database holds up no hit.
/// One that has closed opens when the follower has caught up or has failed to, or else here.
async fn keep_open(shared: &Shared) {
    let mut ticks_closed = 0;
    loop {
        sleep(TICK).await;
        ticks_closed = if shared.barrier().is_open() { 0 } else { ticks_closed + 1 };
        if ticks_closed == 0 || ticks_closed >= TICKS_UNTIL_AWAY {
            shared.barrier().hold_open_until(Instant::now() + OPEN_FOR);
        }
        shared.export();
    }
}
