//! A body that is recorded for the cache while its client plays it back.
//!
//! The [`Recorder`] reads ahead of the client, up to the size limit, so a slow client holds up no
//! waiter. When it stops, for whatever reason, it hands the rest of the body to the client's [`Tape`].

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{Sleep, sleep, timeout};
use tracing::Instrument;

use super::body::{Polled, poll_bytes};
use crate::Reason;
use crate::error::BoxError;
use crate::store::FILL_WINDOW;
use crate::util::lock;

/// How many frames are read before other tasks get a turn.
const FRAMES_PER_POLL: usize = 256;
/// The most that is copied for a client at once.
const PLAYBACK_CHUNK: usize = 64 << 10;
/// How long the last chunk of a body of known length is held back, waiting for the body's end.
const END_GRACE: Duration = Duration::from_millis(100);

/// The whole body, or why it won't be stored.
type Ended = Result<Bytes, Reason>;

struct Reel<R> {
    recorded: Vec<u8>,
    /// How much of it the client may have. A client that knows the length takes the last byte
    /// for the end, so that is released only once the body is stored.
    released: usize,
    played: usize,
    rest: Option<Rest<R>>,
    listener: Option<Waker>,
}

/// What is left for the client once recording has stopped.
pub(super) struct Rest<R: ?Sized> {
    pub(super) frames: VecDeque<Result<Frame<Bytes>, BoxError>>,
    pub(super) body: Option<Pin<Box<R>>>,
}

pub(super) struct Recorder<R> {
    reel: Arc<Mutex<Reel<R>>>,
    /// The unread body, and the frame that stopped the recording.
    rest: Option<Rest<R>>,
    whole: Option<Bytes>,
    length: usize,
    declared: Option<u64>,
    limit: usize,
    grace: Option<Pin<Box<Sleep>>>,
    /// Closed when the tape is dropped.
    heard: oneshot::Sender<()>,
}

pub(super) struct Tape<R> {
    reel: Arc<Mutex<Reel<R>>>,
    rest: Option<Rest<R>>,
    remaining: Option<u64>,
    recording: Option<JoinHandle<()>>,
    _hearing: oneshot::Receiver<()>,
}

impl<R: Body<Error: Into<BoxError>>> Recorder<R> {
    pub(super) fn new(body: R, declared: Option<u64>, limit: usize) -> (Self, Tape<R>) {
        let reel = Arc::new(Mutex::new(Reel {
            recorded: Vec::new(),
            released: 0,
            played: 0,
            rest: None,
            listener: None,
        }));
        let (heard, hearing) = oneshot::channel();
        let tape = Tape {
            reel: Arc::clone(&reel),
            rest: None,
            remaining: body.size_hint().exact(),
            recording: None,
            _hearing: hearing,
        };
        let rest = Some(Rest { frames: VecDeque::new(), body: Some(Box::pin(body)) });
        (Self { reel, rest, whole: None, length: 0, declared, limit, grace: None, heard }, tape)
    }

    /// Records what can be had without waiting. `None` if the body goes on.
    pub(super) async fn record_ready(&mut self) -> Option<Ended> {
        // A task that has used up its turn would take a ready body for a slow one.
        let ready = poll_fn(|cx| {
            Poll::Ready(if let Poll::Ready(ended) = self.poll_record(cx) {
                Some(ended)
            } else {
                None
            })
        });
        tokio::task::unconstrained(ready).await
    }

    pub(super) async fn record_within(&mut self, limit: Duration) -> Ended {
        timeout(limit, poll_fn(|cx| self.poll_record(cx))).await.unwrap_or(Err(Reason::SlowBody))
    }

    /// Records for as long as the client listens and the fill could still be stored.
    pub(super) async fn record_while_heard(&mut self) -> Ended {
        let record = poll_fn(|cx| match self.heard.poll_closed(cx) {
            Poll::Ready(()) => Poll::Ready(Err(Reason::SlowBody)),
            Poll::Pending => self.poll_record(cx),
        });
        timeout(FILL_WINDOW, record).await.unwrap_or(Err(Reason::SlowBody))
    }

    fn poll_record(&mut self, cx: &mut Context<'_>) -> Poll<Ended> {
        for _ in 0..FRAMES_PER_POLL {
            let Some(Rest { frames, body: unread @ Some(_) }) = &mut self.rest else {
                return Poll::Ready(Err(Reason::BrokenBody));
            };
            let polled =
                unread.as_mut().map_or(Poll::Ready(None), |body| poll_bytes(body.as_mut(), cx));
            let (frame, reason) = match polled {
                Poll::Pending => return self.poll_grace(cx),
                Poll::Ready(None) => {
                    *unread = None;
                    return Poll::Ready(self.finish());
                }
                Poll::Ready(Some(Err(error))) => {
                    *unread = None;
                    (Err(error), Reason::BrokenBody)
                }
                Poll::Ready(Some(Ok(frame))) => match frame.data_ref() {
                    None => (Ok(frame), Reason::Trailers),
                    Some(data) if data.len() > self.limit - self.length => {
                        (Ok(frame), Reason::TooLarge)
                    }
                    Some(data) => {
                        self.length += data.len();
                        let is_last = self.declared == Some(self.length as u64);
                        let mut reel = lock(&self.reel);
                        reel.recorded.extend_from_slice(data);
                        if !is_last {
                            reel.release();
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
            lock(&self.reel).release();
        }
        Poll::Pending
    }

    fn finish(&mut self) -> Ended {
        if self.declared.is_some_and(|declared| declared != self.length as u64) {
            return Err(Reason::BrokenBody);
        }
        Ok(self.whole.insert(lock(&self.reel).take()).clone())
    }

    /// Leaves the rest of the body to the client.
    pub(super) fn hand_over(mut self) {
        if let Some(rest) = self.rest.take() {
            self.leave(rest);
        }
    }
}

impl<R> Recorder<R> {
    fn leave(&mut self, mut rest: Rest<R>) {
        let mut reel = lock(&self.reel);
        let unplayed = self.whole.take().unwrap_or_else(|| reel.take()).slice(reel.played..);
        if !unplayed.is_empty() {
            rest.frames.push_front(Ok(Frame::data(unplayed)));
        }
        reel.rest = Some(rest);
        reel.listener.take().into_iter().for_each(Waker::wake);
    }
}

/// If the body panicked or the runtime stopped, the client must not see a clean end.
impl<R> Drop for Recorder<R> {
    fn drop(&mut self) {
        if self.rest.take().is_some() {
            self.leave(Rest {
                frames: VecDeque::from([Err("the response body stopped before its end".into())]),
                body: None,
            });
        }
    }
}

impl<R> Reel<R> {
    fn release(&mut self) {
        self.released = self.recorded.len();
        self.listener.take().into_iter().for_each(Waker::wake);
    }

    fn take(&mut self) -> Bytes {
        self.released = 0;
        std::mem::take(&mut self.recorded).into()
    }
}

impl<R> Tape<R> {
    /// Starts the task that does the recording.
    pub(super) fn fed_by(mut self, recording: impl Future<Output = ()> + Send + 'static) -> Self {
        self.recording = Some(tokio::spawn(recording.in_current_span()));
        self
    }

    pub(super) async fn recorded(&mut self) -> Option<()> {
        self.recording.take()?.await.ok()
    }

    pub(super) fn size_hint(&self) -> SizeHint {
        self.remaining.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}

impl<R: Body<Error: Into<BoxError>>> Tape<R> {
    pub(super) fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled {
        let frame = ready!(self.poll_next(cx));
        if let (Some(remaining), Some(Ok(frame))) = (&mut self.remaining, &frame) {
            *remaining =
                remaining.saturating_sub(frame.data_ref().map_or(0, |data| data.len() as u64));
        }
        Poll::Ready(frame)
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Polled {
        if let Some(rest) = &mut self.rest {
            return rest.poll_frame(cx);
        }
        let mut reel = lock(&self.reel);
        if let Some(rest) = reel.rest.take() {
            drop(reel);
            return self.rest.insert(rest).poll_frame(cx);
        }
        let (start, end) = (reel.played, reel.released.min(reel.played + PLAYBACK_CHUNK));
        if start >= end {
            reel.listener = Some(cx.waker().clone());
            return Poll::Pending;
        }
        reel.played = end;
        Poll::Ready(Some(Ok(Frame::data(Bytes::copy_from_slice(&reel.recorded[start..end])))))
    }
}

impl<R: Body<Error: Into<BoxError>> + ?Sized> Rest<R> {
    pub(super) fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled {
        match (self.frames.pop_front(), &mut self.body) {
            (None, Some(body)) => poll_bytes(body.as_mut(), cx),
            (frame, _) => Poll::Ready(frame),
        }
    }
}
