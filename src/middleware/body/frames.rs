//! Reading the frames of any body as `Bytes`.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use http_body::{Body, Frame};

use crate::error::BoxError;

pub(super) type Polled = Poll<Option<Result<Frame<Bytes>, BoxError>>>;

/// What is left of a body that was partly read: frames to give again, and then the unread part.
pub(super) struct Remainder<R: ?Sized> {
    pub(super) frames: VecDeque<Result<Frame<Bytes>, BoxError>>,
    pub(super) body: Option<Pin<Box<R>>>,
}

impl<R: Body<Error: Into<BoxError>> + ?Sized> Remainder<R> {
    pub(super) fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled {
        match (self.frames.pop_front(), &mut self.body) {
            (None, Some(body)) => poll_bytes(body.as_mut(), cx),
            (frame, _) => Poll::Ready(frame),
        }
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
