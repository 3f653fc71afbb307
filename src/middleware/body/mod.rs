//! Bodies: that of a response that has passed the cache, the recording of one, and a request's.

mod buffer;
mod charge;
mod frames;
mod playback;
mod recorder;
pub(super) mod request;

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body, Frame, SizeHint};
use pin_project_lite::pin_project;
use tokio::task::JoinHandle;

use self::frames::{Polled, Remainder, poll_bytes};
pub(super) use self::playback::{Playback, Stored};
pub(super) use self::recorder::{Recorder, WholeBody};
pub use self::request::RequestBody;
use crate::error::BoxError;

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
        Frames { frames: Box<Remainder<R>> },
        Inner { #[pin] body: R },
        Playback { playback: Box<Playback<R>> },
    }
}

impl<R> CacheBody<R> {
    pub(super) fn whole(bytes: Bytes) -> Self {
        Self { source: Source::Whole { bytes } }
    }

    pub(super) fn with_trailers(bytes: Bytes, trailers: Option<HeaderMap>) -> Self {
        let Some(trailers) = trailers else { return Self::whole(bytes) };
        let data = (!bytes.is_empty()).then(|| Frame::data(bytes));
        let frames = data.into_iter().chain([Frame::trailers(trailers)]).map(Ok).collect();
        Self { source: Source::Frames { frames: Box::new(Remainder { frames, body: None }) } }
    }

    pub(super) fn inner(body: R) -> Self {
        Self { source: Source::Inner { body } }
    }

    pub(super) fn playback(playback: Playback<R>) -> Self {
        Self { source: Source::Playback { playback: Box::new(playback) } }
    }

    /// The task that is recording it, for a caller that reads nothing until that has ended.
    pub(super) fn take_recording(&mut self) -> Option<JoinHandle<Option<Stored>>> {
        let Source::Playback { playback } = &mut self.source else { return None };
        playback.take_recording()
    }
}

#[cfg(feature = "precompress")]
impl<R: Body<Error: Into<BoxError>>> CacheBody<R> {
    /// Whether it has exactly these bytes ready, and nothing after them. It is still whole afterwards.
    pub(super) fn compare(self, expected: &Bytes) -> (bool, Self) {
        let is_same = |data: &Bytes| std::ptr::eq(&data[..], &expected[..]) || data == expected;
        let mut body = match self.source {
            Source::Whole { bytes } => return (is_same(&bytes), Self::whole(bytes)),
            Source::Inner { body } if body.size_hint().exact() == Some(expected.len() as u64) => {
                Box::pin(body)
            }
            source => return (false, Self { source }),
        };
        let polled = poll_bytes(body.as_mut(), &mut Context::from_waker(std::task::Waker::noop()));
        let (first, body) = match polled {
            Poll::Ready(Some(Ok(frame))) if frame.is_data() && body.is_end_stream() => {
                let data = frame.into_data().unwrap_or_default();
                return (is_same(&data), Self::whole(data));
            }
            Poll::Ready(None) => (None, None),
            Poll::Ready(first) => (first, Some(body)),
            Poll::Pending => (None, Some(body)),
        };
        let frames = Box::new(Remainder { frames: first.into_iter().collect(), body });
        (false, Self { source: Source::Frames { frames } })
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
            Projected::Frames { frames } => frames.poll_frame(cx),
            Projected::Inner { body } => poll_bytes(body, cx),
            Projected::Playback { playback } => playback.poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.source {
            Source::Whole { bytes } => bytes.is_empty(),
            Source::Frames { frames } => frames.frames.is_empty() && frames.body.is_none(),
            Source::Inner { body } => body.is_end_stream(),
            Source::Playback { .. } => false,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.source {
            Source::Whole { bytes } => SizeHint::with_exact(bytes.len() as u64),
            Source::Frames { .. } => SizeHint::new(),
            Source::Inner { body } => body.size_hint(),
            Source::Playback { playback } => playback.size_hint(),
        }
    }
}

impl<R> fmt::Debug for CacheBody<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheBody").finish_non_exhaustive()
    }
}
