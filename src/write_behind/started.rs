//! A queue that this instance has started, with its tasks: waiting for it to drain, and ending it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout_at};

use super::drain::{Drain, Writer};
use super::intake::{Door, Intake};
use super::queue::Queue;
use super::store::Levels;
use crate::telemetry::QueuePlace;
use crate::util::{detach, lock};
use crate::{Error, ErrorKind};

const FIRST_POLL_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_POLL_PAUSE: Duration = Duration::from_millis(100);
/// How long `flush` puts up with a store that doesn't answer.
const LONGEST_OUTAGE: Duration = Duration::from_secs(5);

pub(super) struct Started {
    queue: Arc<Queue>,
    intake: Arc<Intake>,
    /// It has a writer, and has not been shut down.
    should_drain: AtomicBool,
    /// Its tasks end when this changes or is dropped.
    stop: watch::Sender<()>,
    place: Mutex<Option<QueuePlace>>,
}

impl Started {
    pub(super) fn new(queue: Arc<Queue>, writer: Option<Writer>, place: QueuePlace) -> Self {
        let (stop, should_drain) = (watch::Sender::new(()), writer.is_some().into());
        if let Some(writer) = writer {
            Drain::start(Arc::clone(&queue), writer, &stop);
        } else {
            let (queue, mut stop) = (Arc::clone(&queue), stop.subscribe());
            detach(async move {
                tokio::select! { _ = stop.changed() => {}, () = queue.watch_levels() => {} }
            });
        }
        Self {
            intake: Intake::new(Arc::clone(&queue)),
            queue,
            should_drain,
            stop,
            place: Some(place).into(),
        }
    }

    pub(super) fn queue(&self) -> &Queue {
        &self.queue
    }

    pub(super) fn intake(&self) -> &Arc<Intake> {
        &self.intake
    }

    pub(super) async fn flush(&self) -> Result<(), Error> {
        self.flush_until(Instant::now() + self.queue.settings().flush_timeout).await
    }

    pub(super) async fn shutdown(&self) -> Result<(), Error> {
        let since = Instant::now();
        self.close(Door::Closed, since).await?;
        self.drain(since).await?;
        self.stop(since).await;
        Ok(())
    }

    /// The first step of a shutdown that began at `since`: refuses writes, and sends the last ones.
    pub(super) async fn close(&self, door: Door, since: Instant) -> Result<(), Error> {
        self.intake.close(door);
        let deadline = since + self.queue.settings().shutdown_timeout;
        let late = |_| Error::unavailable("writes are still on their way to the queue's store");
        timeout_at(deadline, self.intake.wait_until_sent()).await.map_err(late)
    }

    /// The second. After a failure the queue goes on draining, so that it can be called again.
    pub(super) async fn drain(&self, since: Instant) -> Result<(), Error> {
        // Others drain what an instance without a writer leaves in Redis.
        if self.should_drain.load(Ordering::Relaxed) || self.queue.is_in_process() {
            self.flush_until(since + self.queue.settings().shutdown_timeout).await?;
        }
        Ok(())
    }

    pub(super) async fn stop(&self, since: Instant) {
        self.should_drain.store(false, Ordering::Relaxed);
        self.stop.send_replace(());
        lock(&self.place).take();
        // A lane may be in a batch of later writes. If it isn't done in time, its lease runs out.
        let _ =
            timeout_at(since + self.queue.settings().shutdown_timeout, self.stop.closed()).await;
    }

    async fn flush_until(&self, deadline: Instant) -> Result<(), Error> {
        let mut latest: Option<Levels> = None;
        let drained = timeout_at(deadline, self.wait_until_drained(&mut latest)).await;
        let name = self.queue.name();
        match (drained, latest) {
            (Ok(result), _) => result,
            (Err(_), Some(Levels { waiting, set_aside, .. })) => {
                let (waiting, set_aside) = (waiting.count, set_aside.count);
                let message = format!(
                    "the write-behind queue {name:?} was not drained in time, because its writer is \
                     failing, slow or not running; keys that still wait: {waiting}, set aside: {set_aside}"
                );
                Err(Error::new(ErrorKind::Overloaded, message))
            }
            (Err(_), None) => Err(Error::unavailable(format!(
                "the store of the write-behind queue {name:?} doesn't answer, so writes may remain"
            ))),
        }
    }

    /// Waits for this instance's writes so far, and for all that the store has accepted by then.
    async fn wait_until_drained(&self, latest: &mut Option<Levels>) -> Result<(), Error> {
        self.intake.wait_until_sent().await;
        let (mut mark, mut pause, mut answered_at) = (None, FIRST_POLL_PAUSE, Instant::now());
        loop {
            match self.queue.hurry(mark.unwrap_or(u64::MAX)).await {
                Ok(levels) => {
                    (*latest, answered_at) = (Some(levels), Instant::now());
                    let mark = *mark.get_or_insert(levels.last_stamp);
                    if !levels.waiting.reaches_back_to(mark) {
                        return self.check_set_aside(&levels, mark);
                    }
                }
                Err(error) if answered_at.elapsed() >= LONGEST_OUTAGE => return Err(error),
                Err(_) => {}
            }
            sleep(pause).await;
            pause = LONGEST_POLL_PAUSE.min(2 * pause);
        }
    }

    fn check_set_aside(&self, levels: &Levels, mark: u64) -> Result<(), Error> {
        if !levels.set_aside.reaches_back_to(mark) {
            return Ok(());
        }
        let (name, count) = (self.queue.name(), levels.set_aside.count);
        let message = format!(
            "the write-behind queue {name:?} is drained, but for records that are set aside: {count}; \
             list them with `set_aside`, and `retry` or `discard` each"
        );
        Err(Error::new(ErrorKind::Rejected, message))
    }
}
