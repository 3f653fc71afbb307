//! Takes this instance's writes to the store. Those that come while one call is on its way share the
//! next, so they keep their order, and many of them cost one round trip and one `fsync`.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use super::drain::is_inside_writer;
use super::queue::Queue;
use super::settings::{MAX_BYTES_IN_A_CALL, MAX_RECORDS_IN_A_CALL};
use super::store::{Admission, Write};
use crate::telemetry::WriteEvent;
use crate::util::lock;
use crate::{Error, ErrorKind};

const MAX_WAITING_BYTES: usize = 64 << 20;
/// What a waiting write counts for beside its key, value and tags.
const WRITE_OVERHEAD: usize = 256;
const MAX_WAIT: Duration = Duration::from_secs(10);
const POLL_PAUSE: Duration = Duration::from_millis(1);

type Reply = oneshot::Sender<Result<(), Error>>;

pub(super) struct Intake {
    queue: Arc<Queue>,
    line: Mutex<Line>,
    /// The one that started the queue, for writes from a thread that has none.
    runtime: Option<Handle>,
}

/// Whose writes are taken.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Door {
    #[default]
    Open,
    /// Only those of other queues' writers, which are being drained too.
    ForWriters,
    Closed,
}

#[derive(Default)]
struct Line {
    writes: VecDeque<Unsent>,
    bytes: usize,
    is_sending: bool,
    door: Door,
    /// How many writes have ever joined it, and how many of those are no longer on their way.
    joined: u64,
    sent: u64,
}

struct Unsent {
    write: Write,
    size: usize,
    since: Instant,
    reply: Reply,
}

/// The one task that empties the line. If its runtime ends first, those in the line are told.
struct SendingTask {
    intake: Arc<Intake>,
    has_finished: bool,
}

impl Intake {
    pub(super) fn new(queue: Arc<Queue>) -> Arc<Self> {
        Arc::new(Self { queue, line: Mutex::default(), runtime: Handle::try_current().ok() })
    }

    /// Puts a write in the line at once. The future only waits for the result.
    pub(super) fn submit(
        self: &Arc<Self>,
        write: Result<Write, Error>,
    ) -> impl Future<Output = Result<(), Error>> + Send + use<> {
        let answer = write.and_then(|write| self.join_line(write));
        if answer.is_err() {
            self.queue.counters().count(WriteEvent::Refused, 1);
        }
        let lost =
            |_| Error::unavailable("a write lost its runtime, and may not have been accepted");
        async move { answer?.await.map_err(lost)? }
    }

    /// It never opens again.
    pub(super) fn close(&self, door: Door) {
        let mut line = lock(&self.line);
        line.door = line.door.max(door);
    }

    /// How many writes have ever joined the line.
    pub(super) fn joined(&self) -> u64 {
        lock(&self.line).joined
    }

    /// Waits until the store has answered for the writes that are in the line now.
    pub(super) async fn wait_until_sent(&self) {
        let joined = lock(&self.line).joined;
        while lock(&self.line).sent < joined {
            sleep(POLL_PAUSE).await;
        }
    }

    fn join_line(
        self: &Arc<Self>,
        write: Write,
    ) -> Result<oneshot::Receiver<Result<(), Error>>, Error> {
        let tags: usize = write.tags.iter().map(String::len).sum();
        let size = WRITE_OVERHEAD + write.key.len() + write.payload.len() + tags;
        let (reply, answer) = oneshot::channel();
        let mut line = lock(&self.line);
        if line.door == Door::Closed || (line.door == Door::ForWriters && !is_inside_writer()) {
            return Err(Error::unavailable("the write-behind queue has been shut down"));
        } else if line.bytes + size > MAX_WAITING_BYTES {
            return Err(too_many_at_once());
        }
        line.bytes += size;
        line.joined += 1;
        line.writes.push_back(Unsent { write, size, since: Instant::now(), reply });
        let was_sending = std::mem::replace(&mut line.is_sending, true);
        drop(line);
        if !was_sending {
            let task = SendingTask { intake: Arc::clone(self), has_finished: false };
            let _entered =
                self.runtime.as_ref().filter(|_| Handle::try_current().is_err()).map(Handle::enter);
            self.queue.cache().engine().additions().spawn(task.run());
        }
        Ok(answer)
    }

    /// The writes for one call. The previous call is over, and with no writes so is the task.
    fn next_call(&self) -> Vec<Unsent> {
        let mut line = lock(&self.line);
        line.sent = line.joined - line.writes.len() as u64;
        let mut bytes = 0;
        let sizes = line.writes.iter().take(MAX_RECORDS_IN_A_CALL).map(|unsent| unsent.size);
        let fits = |size: &usize| {
            let is_first = bytes == 0;
            bytes += size;
            is_first || bytes <= MAX_BYTES_IN_A_CALL
        };
        let count = sizes.take_while(fits).count();
        let call: Vec<Unsent> = line.writes.drain(..count).collect();
        line.bytes -= call.iter().map(|unsent| unsent.size).sum::<usize>();
        line.is_sending = !call.is_empty();
        call
    }

    async fn send(&self, call: Vec<Unsent>) {
        let (queue, now) = (&self.queue, Instant::now());
        let (mut writes, mut replies): (Vec<Write>, Vec<Reply>) = Default::default();
        for Unsent { write, since, reply, .. } in call {
            if now - since > MAX_WAIT {
                self.refuse(reply, too_many_at_once());
            } else {
                writes.push(write);
                replies.push(reply);
            }
        }
        let appended = async {
            queue.inspect().await?;
            queue.call(|store| store.append(&writes, queue.settings())).await
        };
        let admissions = match appended.await {
            Ok(admissions) => admissions,
            Err(error) => {
                return replies.into_iter().for_each(|reply| self.refuse(reply, error.clone()));
            }
        };
        let accepted = admissions.iter().filter(|admission| **admission == Admission::Accepted);
        queue.counters().count(WriteEvent::Accepted, accepted.count());
        let (mut tags, mut tagged): (Vec<String>, Vec<Reply>) = Default::default();
        for ((write, reply), admission) in writes.into_iter().zip(replies).zip(admissions) {
            match self.refusal(admission) {
                Some(error) => self.refuse(reply, error),
                None if write.tags.is_empty() => _ = reply.send(Ok(())),
                None => {
                    tags.extend(write.tags);
                    tagged.push(reply);
                }
            }
        }
        if !tagged.is_empty() {
            self.invalidate_and_reply(&tags, tagged);
        }
    }

    /// In a task of its own, since an invalidation may wait a lease for a dead instance.
    fn invalidate_and_reply(&self, tags: &[String], replies: Vec<Reply>) {
        let invalidation = self.queue.invalidate([], tags);
        self.queue.cache().engine().additions().spawn(async move {
            let result = invalidation.await.map_err(|cause| {
                let message = format!(
                    "the write was accepted, but its tags are not invalidated yet: {cause}"
                );
                Error::new(cause.kind(), message).caused_by(cause)
            });
            replies.into_iter().for_each(|reply| _ = reply.send(result.clone()));
        });
    }

    fn refusal(&self, admission: Admission) -> Option<Error> {
        let cause = match admission {
            Admission::Accepted => return None,
            Admission::Full => {
                "is full: its writer is failing or too slow, or it needs a higher `capacity` or `capacity_bytes`"
            }
            Admission::TooManyTags => {
                "has no room for more tags on this key: the writes that wait for one key may have 64 KiB of them"
            }
        };
        let message = format!("the write-behind queue {:?} {cause}", self.queue.name());
        Some(Error::new(ErrorKind::Overloaded, message))
    }

    fn refuse(&self, reply: Reply, error: Error) {
        self.queue.counters().count(WriteEvent::Refused, 1);
        let _ = reply.send(Err(error));
    }
}

impl SendingTask {
    async fn run(mut self) {
        loop {
            let call = self.intake.next_call();
            if call.is_empty() {
                self.has_finished = true;
                return;
            }
            self.intake.send(call).await;
        }
    }
}

impl Drop for SendingTask {
    fn drop(&mut self) {
        if !self.has_finished {
            let mut line = lock(&self.intake.line);
            let Line { door, joined, .. } = *line;
            *line = Line { door, joined, sent: joined, ..Line::default() };
        }
    }
}

fn too_many_at_once() -> Error {
    Error::new(ErrorKind::Overloaded, "writes come faster than the queue's store takes them")
}
