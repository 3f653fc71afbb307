//! The futures of the cached services.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use http::Response;
use pin_project_lite::pin_project;

use super::CacheBody;
use crate::engine::request::RunningRequest;
use crate::util::BoxFuture;
use crate::{Cache, InvalidateTags};

pub(super) type Output<R, E> = Result<Response<CacheBody<R>>, E>;
/// What is done at the end of a read that has something to invalidate.
type Invalidate<R, E> = fn(Cache, RunningRequest, Output<R, E>) -> PolicyFuture<R, E>;

/// The response future of [`PolicyService`](crate::PolicyService).
pub struct PolicyFuture<R, E>(Progress<R, E>);

enum Progress<R, E> {
    /// A hit has its whole body, so it holds no `R`.
    Hit(Option<Response<bytes::Bytes>>),
    Pending(BoxFuture<'static, Output<R, E>>),
}

impl<R, E> PolicyFuture<R, E> {
    pub(super) fn hit(response: Response<bytes::Bytes>) -> Self {
        Self(Progress::Hit(Some(response)))
    }

    pub(super) fn pending(answer: impl Future<Output = Output<R, E>> + Send + 'static) -> Self {
        Self(Progress::Pending(Box::pin(answer)))
    }
}

impl<R, E> Future for PolicyFuture<R, E> {
    type Output = Output<R, E>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        match &mut self.0 {
            Progress::Hit(response) => response
                .take()
                .map_or(Poll::Pending, |response| Poll::Ready(Ok(response.map(CacheBody::whole)))),
            Progress::Pending(answer) => answer.as_mut().poll(cx),
        }
    }
}

pin_project! {
    /// The response future of [`CacheService`](crate::CacheService).
    pub struct CacheFuture<F, R, E> {
        #[pin]
        way: Way<F, R, E>,
        then: Option<(Cache, RunningRequest, Invalidate<R, E>)>,
    }
}

pin_project! {
    #[project = Projected]
    enum Way<F, R, E> {
        Inner { #[pin] future: F },
        Answered { #[pin] future: PolicyFuture<R, E> },
    }
}

impl<F, R, E> CacheFuture<F, R, E> {
    pub(super) fn inner(future: F) -> Self {
        Self { way: Way::Inner { future }, then: None }
    }

    pub(super) fn answered(future: PolicyFuture<R, E>) -> Self {
        Self { way: Way::Answered { future }, then: None }
    }

    pub(super) fn then(
        self,
        cache: Cache,
        request: RunningRequest,
        invalidate: Invalidate<R, E>,
    ) -> Self {
        Self { way: self.way, then: Some((cache, request, invalidate)) }
    }
}

impl<F: Future<Output = Result<Response<R>, E>>, R, E> Future for CacheFuture<F, R, E> {
    type Output = Output<R, E>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.as_mut().project();
        let mut poll = || match this.way.as_mut().project() {
            Projected::Inner { future } => {
                future.poll(cx).map_ok(|response| response.map(CacheBody::inner))
            }
            Projected::Answered { future } => future.poll(cx),
        };
        let Some((_, request, _)) = this.then else { return poll() };
        let result = ready!(request.enter(poll));
        let has_tags =
            |response: &Response<_>| response.extensions().get::<InvalidateTags>().is_some();
        let is_due = request.has_promises() || result.as_ref().is_ok_and(has_tags);
        let Some((cache, request, invalidate)) = this.then.take_if(|_| is_due) else {
            return Poll::Ready(result);
        };
        this.way.set(Way::Answered { future: invalidate(cache, request, result) });
        self.poll(cx)
    }
}

impl<R, E> fmt::Debug for PolicyFuture<R, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PolicyFuture").finish_non_exhaustive()
    }
}

impl<F, R, E> fmt::Debug for CacheFuture<F, R, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheFuture").finish_non_exhaustive()
    }
}
