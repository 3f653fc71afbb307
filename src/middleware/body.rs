//! The body of a response that has passed the cache.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use http_body::{Body, Frame, SizeHint};
use pin_project_lite::pin_project;

use super::recorder::Tape;
use crate::error::BoxError;

pub(super) type Polled = Poll<Option<Result<Frame<Bytes>, BoxError>>>;

pin_project! {
    /// A response body: a stored one, or the inner service's `R`.
    pub struct CacheBody<R> {
        #[pin]
        source: Source<R>,
    }
}

pin_project! {
    #[project = Projected]
    enum Source<R> {
        Whole { bytes: Bytes },
        Inner { #[pin] body: R },
        Tape { tape: Box<Tape<R>> },
    }
}

impl<R> CacheBody<R> {
    pub(super) fn whole(bytes: Bytes) -> Self {
        Self { source: Source::Whole { bytes } }
    }

    pub(super) fn inner(body: R) -> Self {
        Self { source: Source::Inner { body } }
    }

    pub(super) fn tape(tape: Tape<R>) -> Self {
        Self { source: Source::Tape { tape: Box::new(tape) } }
    }

    /// Waits until a body that is being recorded has been stored or given up, and discards it.
    pub(super) async fn recorded(self) -> Option<()> {
        let Source::Tape { mut tape } = self.source else { return None };
        tape.recorded().await
    }
}

/// An empty body.
impl<R> Default for CacheBody<R> {
    fn default() -> Self {
        Self::whole(Bytes::new())
    }
}

/// A body for responses made outside the cache, such as error pages.
impl<R> From<Bytes> for CacheBody<R> {
    fn from(bytes: Bytes) -> Self {
        Self::whole(bytes)
    }
}

impl<R: Body<Error: Into<BoxError>>> Body for CacheBody<R> {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        match self.project().source.project() {
            Projected::Whole { bytes } => {
                Poll::Ready((!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes)))))
            }
            Projected::Inner { body } => poll_bytes(body, cx),
            Projected::Tape { tape } => tape.poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.source {
            Source::Whole { bytes } => bytes.is_empty(),
            Source::Inner { body } => body.is_end_stream(),
            Source::Tape { .. } => false,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.source {
            Source::Whole { bytes } => SizeHint::with_exact(bytes.len() as u64),
            Source::Inner { body } => body.size_hint(),
            Source::Tape { tape } => tape.size_hint(),
        }
    }
}

impl<R> fmt::Debug for CacheBody<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheBody").finish_non_exhaustive()
    }
}

/// Polls any body as one of `Bytes`, which copies nothing if it is one.
pub(super) fn poll_bytes<R: Body<Error: Into<BoxError>> + ?Sized>(
    body: Pin<&mut R>,
    cx: &mut Context<'_>,
) -> Polled {
    let frame = body.poll_frame(cx).map_err(Into::into);
    frame.map_ok(|frame| frame.map_data(|mut data| data.copy_to_bytes(data.remaining())))
}
