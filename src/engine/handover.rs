//! The future of a running fill, which isn't lost when its request drops it.

use std::pin::Pin;
use std::task::{Context, Poll};

use super::flight::FlightRef;
use super::orphan::{Carriers, Orphan, Rescue};
use crate::util::BoxFuture;

type Work<T> = BoxFuture<'static, T>;

pub(crate) struct Detachable<T> {
    /// `None` once it has finished, and while it is polled, so that one that panics is not passed on.
    work: Option<Work<T>>,
    pass_on: Option<Box<dyn FnOnce(Work<T>) + Send>>,
}

impl<T: 'static> Detachable<T> {
    pub(super) fn new<D: Future<Output = ()> + Send + 'static>(
        work: Work<T>,
        flight: Option<FlightRef>,
        rescue: Rescue,
        carriers: Carriers,
        discard: fn(T) -> D,
    ) -> Self {
        let pass_on = move |work: Work<T>| {
            let work = async move {
                let discarding = discard(work.await);
                discarding.await;
            };
            let orphan = Orphan::new(Box::pin(work), rescue, carriers);
            match flight {
                Some(flight) => flight.hand_over(orphan),
                None => orphan.abandon(),
            }
        };
        Self { work: Some(work), pass_on: Some(Box::new(pass_on)) }
    }
}

impl<T> Future for Detachable<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        let Some(mut work) = self.work.take() else { return Poll::Pending };
        let polled = work.as_mut().poll(cx);
        self.work = polled.is_pending().then_some(work);
        polled
    }
}

impl<T> Drop for Detachable<T> {
    fn drop(&mut self) {
        if let Some((work, pass_on)) = self.work.take().zip(self.pass_on.take()) {
            pass_on(work);
        }
    }
}
