//! A second pass over the log, which ends what was filled from a replica that lacked a change.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};

use super::log::Log;
use super::progress::{Position, Progress, Shared};
use crate::Error;

/// It looks again after a quarter of the time that it has waited, within these bounds.
const SHORTEST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(25);
const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// Beyond so many positions that wait, a new one takes the place of the last.
const MAX_WAITING: usize = 4096;
/// A standby is asked for this many of the oldest marks, and the newest.
const MARKS_AT_ONCE: usize = 64;

/// The log is trimmed, so a standby that stays behind for longer needs a new mark to show.
const MARK_LIFETIME: Duration = Duration::from_secs(10);

/// What a change waits for.
pub(super) enum Delay {
    Standby(Box<Log>),
    Window(Duration),
}

pub(super) struct Echo {
    shared: Arc<Shared>,
    primary: Arc<Log>,
    number: usize,
    delay: Delay,
    waiting: VecDeque<Waiting>,
    /// The count of changes in the last position that it took.
    changes: Option<u64>,
}

struct Waiting {
    position: Position,
    /// When it was taken, which is after its last change was invalidated.
    since: Instant,
    /// For a standby, a mark that follows that change.
    mark: u64,
}

impl Echo {
    pub(super) fn new(shared: Arc<Shared>, primary: Arc<Log>, number: usize, delay: Delay) -> Self {
        Self { shared, primary, number, delay, waiting: VecDeque::new(), changes: None }
    }

    pub(super) async fn run(mut self) {
        let mut positions = self.shared.position().subscribe();
        let (shared, mut failed) = (Arc::clone(&self.shared), false);
        let progress = &shared.echoes()[self.number];
        loop {
            let pause = match (self.waiting.front(), &self.delay) {
                _ if failed => RETRY_PAUSE,
                (None, _) => shared.idle_after(),
                (Some(oldest), Delay::Window(window)) => {
                    window.saturating_sub(oldest.since.elapsed())
                }
                (Some(oldest), _) => {
                    (oldest.since.elapsed() / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
                }
            };
            if timeout(pause, positions.changed()).await.is_err()
                && self.waiting.is_empty()
                && !failed
            {
                self.close();
                let _ = positions.changed().await;
            }
            let (began, latest) = (Instant::now(), positions.borrow_and_update().clone());
            let result = self.step(progress, latest).await;
            progress.note_behind_since(self.waiting.front().map(|oldest| oldest.since));
            failed = result.map_err(|cause| shared.note_failure(progress, began, cause)).is_err();
            if failed {
                sleep(LONGEST_PAUSE).await;
            }
        }
    }

    async fn step(&mut self, progress: &Progress, latest: Option<Position>) -> Result<(), Error> {
        let Some(latest) = latest else { return Ok(()) };
        let is_fading = |last: &Waiting| last.since.elapsed() > MARK_LIFETIME;
        let needs_new_mark =
            matches!(self.delay, Delay::Standby(_)) && self.waiting.back().is_some_and(is_fading);
        if self.changes != Some(latest.changes) || needs_new_mark {
            self.take(latest).await?;
        } else if let Some(last) = self.waiting.back_mut() {
            last.position = latest;
        } else {
            progress.note_reached(latest);
            return Ok(());
        }

        let due = self.count_due().await?;
        if let Some(Waiting { position, .. }) = due.checked_sub(1).map(|last| &self.waiting[last]) {
            let since = progress.cursor();
            if !since.as_ref().is_some_and(|since| since.is_after(&position.cursor)) {
                let changes = self.primary.changes(since.as_ref(), Some(&position.cursor)).await?;
                let invalidation = self.shared.engine()?.invalidate_unrepeated(changes.outdated);
                invalidation.await?;
            }
            progress.note_reached(position.clone());
            self.waiting.drain(..due);
        }
        progress.note_working();
        Ok(())
    }

    async fn take(&mut self, position: Position) -> Result<(), Error> {
        let mark = if let Delay::Standby(_) = self.delay { self.primary.mark().await? } else { 0 };
        // The marks of an earlier epoch may never arrive, and the new one begins with a `clear`.
        self.waiting.retain(|earlier| earlier.position.cursor.epoch() == position.cursor.epoch());
        self.waiting.truncate(MAX_WAITING - 1);
        self.changes = Some(position.changes);
        self.waiting.push_back(Waiting { position, since: Instant::now(), mark });
        Ok(())
    }

    /// How many of the waiting positions every replica behind this delay has reached.
    async fn count_due(&self) -> Result<usize, Error> {
        let waiting = &self.waiting;
        Ok(match &self.delay {
            Delay::Window(window) => waiting.partition_point(|it| it.since.elapsed() >= *window),
            Delay::Standby(standby) => {
                let asked = waiting.iter().take(MARKS_AT_ONCE).chain(waiting.back());
                let replayed = standby.latest_mark(asked.map(|it| it.mark)).await?;
                waiting.partition_point(|it| Some(it.mark) <= replayed)
            }
        })
    }

    fn close(&self) {
        self.primary.close();
        if let Delay::Standby(standby) = &self.delay {
            standby.close();
        }
    }
}
