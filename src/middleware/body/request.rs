//! Request bodies that the cache can read and then give to the handler, or make anew.
//!
//! The layers leave a request's body type as it is, so that any middleware fits on either side.
//! Only two types can be built from bytes, and they are recognised at run time.

use std::any::Any;
use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::Context;
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use tokio::time::timeout;

use super::CacheBody;
use super::frames::{Polled, Remainder};
use crate::error::BoxError;

/// How long a client has to send a body that is to be part of a key.
const READ_TIMEOUT: Duration = Duration::from_secs(10);

/// A request body for services without axum, which lets the cache read it for
/// [`key_body`](crate::CachePolicy::key_body) and fill an entry on a range request.
///
/// Wrap the server's body outside the cache: `request.map(RequestBody::new)`.
pub struct RequestBody(Remainder<dyn Body<Data = Bytes, Error = BoxError> + Send>);

impl RequestBody {
    /// Wraps any body.
    pub fn new<B: Body<Error: Into<BoxError>> + Send + 'static>(body: B) -> Self {
        let mut wrapped = Self::default();
        wrapped.0.body = Some(Box::pin(CacheBody::inner(body)));
        wrapped
    }

    /// The whole body, or `None` if it is too large, too slow, broken or has trailers. Either
    /// way it can still be read from its start.
    async fn read_whole(&mut self, limit: usize) -> Option<Bytes> {
        if self.size_hint().lower() > limit as u64 {
            return None;
        }
        let mut read = Vec::new();
        let reading = async {
            loop {
                match poll_fn(|cx| self.0.poll_frame(cx)).await? {
                    Ok(frame) => match frame.data_ref() {
                        Some(data) if data.len() <= limit - read.len() => {
                            read.extend_from_slice(data)
                        }
                        _ => return Some(Ok(frame)),
                    },
                    Err(error) => return Some(Err(error)),
                }
                tokio::task::consume_budget().await;
            }
        };
        let stopped_at = timeout(READ_TIMEOUT, reading).await;
        let read = Bytes::from(read);
        let whole = matches!(stopped_at, Ok(None)).then(|| read.clone());
        if whole.is_some() {
            self.0.body = None;
        }
        stopped_at.into_iter().flatten().for_each(|frame| self.0.frames.push_front(frame));
        if !read.is_empty() {
            self.0.frames.push_front(Ok(Frame::data(read)));
        }
        whole
    }
}

/// An empty body.
impl Default for RequestBody {
    fn default() -> Self {
        Self(Remainder { frames: std::collections::VecDeque::new(), body: None })
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let polled = self.0.poll_frame(cx);
        // axum wraps the error again, and finds a length limit's only so far down.
        #[cfg(feature = "axum")]
        let polled = polled.map_err(|error| {
            error.downcast::<axum::Error>().map_or_else(|other| other, |own| own.into_inner())
        });
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.0.frames.is_empty() && self.0.body.as_ref().is_none_or(Body::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        let frames = self.0.frames.iter().flatten().filter_map(Frame::data_ref);
        let read: u64 = frames.map(|data| data.len() as u64).sum();
        let unread = self.0.body.as_ref().map_or(SizeHint::with_exact(0), Body::size_hint);
        let mut hint = SizeHint::new();
        hint.set_lower(unread.lower().saturating_add(read));
        if let Some(upper) = unread.upper() {
            hint.set_upper(upper.saturating_add(read));
        }
        hint
    }
}

impl fmt::Debug for RequestBody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RequestBody").finish_non_exhaustive()
    }
}

/// [`RequestBody::read_whole`] for any body. The outer `None` says that its type can't be rebuilt.
pub(in crate::middleware) async fn read_whole(
    body: &mut (dyn Any + Send),
    limit: usize,
) -> Option<Option<Bytes>> {
    #[cfg(feature = "axum")]
    if let Some(body) = body.downcast_mut::<axum::body::Body>() {
        let mut wrapped = RequestBody::new(std::mem::take(body));
        let whole = wrapped.read_whole(limit).await;
        *body = axum::body::Body::new(wrapped);
        return Some(whole);
    }
    Some(body.downcast_mut::<RequestBody>()?.read_whole(limit).await)
}

/// An empty body, if one of this type can be made.
pub(in crate::middleware) fn empty<B: 'static>() -> Option<B> {
    from_bytes(Bytes::new())
}

/// A body with these bytes, if one of this type can be made.
pub(in crate::middleware) fn from_bytes<B: 'static>(bytes: Bytes) -> Option<B> {
    fn cast<B: 'static>(body: impl Any) -> Option<B> {
        (&mut Some(body) as &mut dyn Any).downcast_mut::<Option<B>>()?.take()
    }
    #[cfg(feature = "axum")]
    if let Some(body) = cast(axum::body::Body::from(bytes.clone())) {
        return Some(body);
    }
    let frames = (!bytes.is_empty()).then(|| Ok(Frame::data(bytes))).into_iter().collect();
    cast(RequestBody(Remainder { frames, body: None }))
}
