//! A client's side of a body that is being recorded.

use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use http_body::{Body, Frame, SizeHint};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tracing::Instrument;

use super::buffer::{Buffer, Next};
use super::frames::{Polled, Remainder};
use crate::Reason;
use crate::error::BoxError;
use crate::telemetry::Storing;
use crate::util::lock;

/// What became of a response.
pub(in crate::middleware) type Stored = Result<Storing, Reason>;

pub(in crate::middleware) struct Playback<R> {
    buffer: Arc<Mutex<Buffer<R>>>,
    /// What is left once recording has stopped.
    remainder: Option<Remainder<R>>,
    bytes_left: Option<u64>,
    recording: Option<JoinHandle<Option<Stored>>>,
    /// Tells the recorder, by being dropped, that the client has gone.
    _presence: oneshot::Receiver<()>,
}

impl<R> Playback<R> {
    pub(super) fn new(
        buffer: Arc<Mutex<Buffer<R>>>,
        length: Option<u64>,
        presence: oneshot::Receiver<()>,
    ) -> Self {
        Self { buffer, remainder: None, bytes_left: length, recording: None, _presence: presence }
    }

    /// Starts the task that does the recording.
    pub(in crate::middleware) fn fed_by(
        mut self,
        recording: impl Future<Output = Option<Stored>> + Send + 'static,
    ) -> Self {
        self.recording = Some(tokio::spawn(recording.in_current_span()));
        self
    }

    pub(super) fn take_recording(&mut self) -> Option<JoinHandle<Option<Stored>>> {
        lock(&self.buffer).expect_no_reader();
        self.recording.take()
    }

    pub(super) fn size_hint(&self) -> SizeHint {
        self.bytes_left.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}

impl<R: Body<Error: Into<BoxError>>> Playback<R> {
    pub(super) fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled {
        let frame = ready!(self.poll_next(cx));
        if let (Some(left), Some(Ok(frame))) = (&mut self.bytes_left, &frame) {
            *left = left.saturating_sub(frame.data_ref().map_or(0, |data| data.len() as u64));
        }
        Poll::Ready(frame)
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Polled {
        if let Some(remainder) = &mut self.remainder {
            return remainder.poll_frame(cx);
        }
        let next = ready!(lock(&self.buffer).poll_next(cx));
        match next {
            Next::Data(data) => Poll::Ready(Some(Ok(Frame::data(data)))),
            Next::Remainder(remainder) => self.remainder.insert(remainder).poll_frame(cx),
        }
    }
}
