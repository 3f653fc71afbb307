//! A body that is recorded for the cache while its client plays it back.
//!
//! The [`Recorder`] reads ahead of the client, up to the size limit, so a slow client holds up no
//! waiter. It stops doing so while too many bytes are [charged](super::charge). When it stops, for whatever reason, it hands the rest of the body to the client's [`Playback`].

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use http_body::Body;
use tokio::sync::oneshot;
use tokio::time::{Sleep, sleep, timeout};

use super::buffer::Buffer;
use super::charge::Charge;
use super::frames::{Remainder, poll_bytes};
use super::playback::Playback;
use crate::error::BoxError;
use crate::http::events;
use crate::policy::rules::Rules;
use crate::store::FILL_WINDOW;
use crate::util::lock;
use crate::{Cache, Reason};

/// How many frames are read before other tasks get a turn.
const FRAMES_PER_POLL: usize = 256;
/// How long the last chunk of a body of known length is held back, waiting for the body's end.
const END_GRACE: Duration = Duration::from_millis(100);
/// How long a body is given to end, once its client has left after the event that announces that.
const LAST_EVENT_GRACE: Duration = Duration::from_secs(2);

/// How often a recording that has lost its client, or waits for it, asks whether anyone else wants it.
const WANTED_CHECK_INTERVAL: Duration = Duration::from_millis(20);

/// The whole body, or why it won't be stored.
type Ended = Result<WholeBody, Reason>;

pub(in crate::middleware) struct WholeBody {
    pub(in crate::middleware) data: Bytes,
    pub(in crate::middleware) trailers: Option<HeaderMap>,
    charge: Charge,
}

impl WholeBody {
    /// The data, which stays charged for as long as the client holds it.
    pub(in crate::middleware) fn for_client(&mut self) -> Bytes {
        self.charge.pass_to(self.data.clone())
    }
}

impl From<Bytes> for WholeBody {
    fn from(data: Bytes) -> Self {
        Self { data, trailers: None, charge: Charge::default() }
    }
}

pub(in crate::middleware) struct Recorder<R> {
    buffer: Arc<Mutex<Buffer<R>>>,
    /// The unread body, and the frame that stopped the recording.
    rest: Option<Remainder<R>>,
    length: usize,
    declared: Option<u64>,
    limit: usize,
    charge: Charge,
    takes_trailers: bool,
    grace: Option<Pin<Box<Sleep>>>,
    /// Closed when the playback is dropped.
    client: oneshot::Sender<()>,
}

impl<R: Body<Error: Into<BoxError>>> Recorder<R> {
    pub(in crate::middleware) fn new(
        body: R,
        declared: Option<u64>,
        cache: &Cache,
        rules: &Rules,
    ) -> (Self, Playback<R>) {
        let buffer = Arc::new(Mutex::new(Buffer::new()));
        let (client, presence) = oneshot::channel();
        let playback = Playback::new(Arc::clone(&buffer), body.size_hint().exact(), presence);
        let rest = Some(Remainder { frames: VecDeque::new(), body: Some(Box::pin(body)) });
        (
            Self {
                buffer,
                rest,
                length: 0,
                declared,
                limit: rules.max_body_size,
                charge: Charge::to(cache.recorded_bytes()),
                takes_trailers: false,
                grace: None,
                client,
            },
            playback,
        )
    }

    /// Makes trailers the end of the body, where they would stop the recording.
    pub(in crate::middleware) fn take_trailers(&mut self) {
        self.takes_trailers = true;
    }

    /// Records what can be had without waiting. `None` if the body goes on.
    pub(in crate::middleware) async fn record_ready(&mut self) -> Option<Ended> {
        // A task that has used up its turn would take a ready body for a slow one.
        let ready = poll_fn(|cx| {
            Poll::Ready(if let Poll::Ready(ended) = self.poll_record(cx, &|| false) {
                Some(ended)
            } else {
                None
            })
        });
        tokio::task::unconstrained(ready).await
    }

    pub(in crate::middleware) async fn record_within(&mut self, limit: Duration) -> Ended {
        timeout(limit, poll_fn(|cx| self.poll_record(cx, &|| true)))
            .await
            .unwrap_or(Err(Reason::SlowBody))
    }

    /// [`Self::record_within`], but `None` once the client has gone and the body `is_wanted` by
    /// nobody else. Each frame of a generated body may cost something.
    pub(in crate::middleware) async fn record_while_wanted(
        &mut self,
        limit: Duration,
        is_wanted: impl Fn() -> bool,
    ) -> Option<Ended> {
        let mut pause = Box::pin(sleep(WANTED_CHECK_INTERVAL));
        let record = poll_fn(|cx| {
            let has_client = self.client.poll_closed(cx).is_pending();
            if !has_client && !is_wanted() {
                return Poll::Ready(None);
            }
            if !has_client || !self.charge.may_read_ahead() {
                while pause.as_mut().poll(cx).is_ready() {
                    pause.set(sleep(WANTED_CHECK_INTERVAL));
                }
            }
            self.poll_record(cx, &is_wanted).map(Some)
        });
        match timeout(limit, record).await {
            Ok(None) => self.record_after_last_event().await,
            recorded => recorded.unwrap_or(Some(Err(Reason::SlowBody))),
        }
    }

    /// Records for as long as the client listens and the fill could still be stored.
    pub(in crate::middleware) async fn record_while_client_stays(&mut self) -> Ended {
        let record = poll_fn(|cx| match self.client.poll_closed(cx) {
            Poll::Ready(()) => Poll::Ready(None),
            Poll::Pending => self.poll_record(cx, &|| false).map(Some),
        });
        let ended = match timeout(FILL_WINDOW, record).await {
            Ok(None) => self.record_after_last_event().await,
            recorded => recorded.ok().flatten(),
        };
        ended.unwrap_or(Err(Reason::SlowBody))
    }

    /// Some clients hang up at a model's last event, a moment before the body ends. The whole answer has
    /// been paid for by then. `None` if the client left earlier, or the body doesn't end.
    async fn record_after_last_event(&mut self) -> Option<Ended> {
        if !events::is_finished(lock(&self.buffer).bytes()) {
            return None;
        }
        timeout(LAST_EVENT_GRACE, poll_fn(|cx| self.poll_record(cx, &|| true))).await.ok()
    }

    /// A body that `is_awaited` by others than a client who reads it is never held to that client's pace.
    fn poll_record(&mut self, cx: &mut Context<'_>, is_awaited: &impl Fn() -> bool) -> Poll<Ended> {
        for _ in 0..FRAMES_PER_POLL {
            if !self.charge.may_read_ahead() && !is_awaited() {
                ready!(lock(&self.buffer).poll_caught_up(cx));
            }
            let Some(Remainder { frames, body: unread @ Some(_) }) = &mut self.rest else {
                return Poll::Ready(Err(Reason::BrokenBody));
            };
            let polled =
                unread.as_mut().map_or(Poll::Ready(None), |body| poll_bytes(body.as_mut(), cx));
            let (frame, reason) = match polled {
                Poll::Pending => return self.poll_grace(cx),
                Poll::Ready(None) => {
                    *unread = None;
                    return Poll::Ready(self.finish(None));
                }
                Poll::Ready(Some(Err(error))) => {
                    *unread = None;
                    (Err(error), Reason::BrokenBody)
                }
                Poll::Ready(Some(Ok(frame))) => match frame.data_ref() {
                    None if self.takes_trailers => {
                        let trailers = frame.trailers_ref().cloned();
                        *unread = None;
                        frames.push_back(Ok(frame));
                        return Poll::Ready(self.finish(trailers));
                    }
                    None => (Ok(frame), Reason::Trailers),
                    Some(data) if data.len() > self.limit - self.length => {
                        (Ok(frame), Reason::TooLarge)
                    }
                    // The first frame is the handler's own, which a slow client would hold anyway.
                    Some(data)
                        if self.length > 0 && !self.charge.grow_to(self.length + data.len()) =>
                    {
                        (Ok(frame), Reason::TooLarge)
                    }
                    Some(data) => {
                        self.length += data.len();
                        let is_last = self.declared == Some(self.length as u64);
                        let mut buffer = lock(&self.buffer);
                        buffer.append(data);
                        if !is_last {
                            buffer.release();
                        }
                        continue;
                    }
                },
            };
            frames.push_back(frame);
            return Poll::Ready(Err(reason));
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// A body that has sent all it declared but doesn't end must not keep its client waiting.
    fn poll_grace(&mut self, cx: &mut Context<'_>) -> Poll<Ended> {
        if self.declared == Some(self.length as u64) {
            ready!(self.grace.get_or_insert_with(|| Box::pin(sleep(END_GRACE))).as_mut().poll(cx));
            lock(&self.buffer).release();
        }
        Poll::Pending
    }

    fn finish(&mut self, trailers: Option<HeaderMap>) -> Ended {
        if self.declared.is_some_and(|declared| declared != self.length as u64) {
            return Err(Reason::BrokenBody);
        }
        Ok(WholeBody {
            data: lock(&self.buffer).take(),
            trailers,
            charge: std::mem::take(&mut self.charge),
        })
    }

    /// Leaves the rest of the body to the client. `whole` is the body, if it was recorded to its end.
    pub(in crate::middleware) fn hand_over(mut self, whole: Option<Bytes>) {
        if let Some(rest) = self.rest.take() {
            self.stop(whole, rest);
        }
    }
}

impl<R> Recorder<R> {
    fn stop(&mut self, whole: Option<Bytes>, rest: Remainder<R>) {
        let mut buffer = lock(&self.buffer);
        let recorded = whole.unwrap_or_else(|| self.charge.pass_to(buffer.take()));
        buffer.stop(recorded, rest);
    }
}

/// If the body panicked or the runtime stopped, the client must not see a clean end.
impl<R> Drop for Recorder<R> {
    fn drop(&mut self) {
        if self.rest.take().is_some() {
            let frames = VecDeque::from([Err("the response body stopped before its end".into())]);
            self.stop(None, Remainder { frames, body: None });
        }
    }
}
