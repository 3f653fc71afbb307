//! The future of a cached service.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use http::Response;
use pin_project_lite::pin_project;

use super::CacheBody;
use super::report::Report;
use crate::Reason;
use crate::outcome::Outcome;
use crate::util::BoxFuture;

pin_project! {
    /// The response future of [`CacheService`](crate::CacheService) and
    /// [`PolicyService`](crate::PolicyService).
    pub struct CacheFuture<F, R, E> {
        #[pin]
        state: State<F, R, E>,
    }
}

pin_project! {
    #[project = Projected]
    enum State<F, R, E> {
        Hit { response: Option<Response<CacheBody<R>>> },
        Forward { #[pin] inner: F, bypass: Option<(Report, Reason)> },
        Exchange { exchange: BoxFuture<'static, Result<Response<CacheBody<R>>, E>> },
    }
}

impl<F, R, E> CacheFuture<F, R, E> {
    pub(super) fn hit(response: Response<CacheBody<R>>) -> Self {
        Self { state: State::Hit { response: Some(response) } }
    }

    /// The inner service's own answer, reported as a bypass if that is given.
    pub(super) fn forward(inner: F, bypass: Option<(Report, Reason)>) -> Self {
        Self { state: State::Forward { inner, bypass } }
    }

    pub(super) fn exchange(
        exchange: impl Future<Output = Result<Response<CacheBody<R>>, E>> + Send + 'static,
    ) -> Self {
        Self { state: State::Exchange { exchange: Box::pin(exchange) } }
    }
}

impl<F: Future<Output = Result<Response<R>, E>>, R, E> Future for CacheFuture<F, R, E> {
    type Output = Result<Response<CacheBody<R>>, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        match self.project().state.project() {
            Projected::Hit { response } => {
                response.take().map_or(Poll::Pending, |response| Poll::Ready(Ok(response)))
            }
            Projected::Exchange { exchange } => exchange.as_mut().poll(cx),
            Projected::Forward { inner, bypass } => {
                let result = ready!(inner.poll(cx)).map(|response| response.map(CacheBody::inner));
                Poll::Ready(match bypass.take() {
                    Some((report, reason)) => {
                        report.finish(result.map(|response| (response, Outcome::Bypass(reason))))
                    }
                    None => result,
                })
            }
        }
    }
}

impl<F, R, E> fmt::Debug for CacheFuture<F, R, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheFuture").finish_non_exhaustive()
    }
}
