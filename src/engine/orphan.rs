//! A running fill whose request has gone: its client hung up, or took a stale answer instead.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use tokio::time::Instant;

use super::background::Background;
use crate::store::key::Key;
use crate::util::{BoxFuture, lock};

pub(super) struct Orphan {
    /// The rest of the fill. Its response is for nobody, and waiters get only what it shares.
    pub(super) work: BoxFuture<'static, ()>,
    pub(super) carriers: Carriers,
    /// From when on it is finished in the background, if no waiter carries it on.
    pub(super) background: Option<(Instant, Background)>,
}

/// Gives the key of a carrying request's variant, from the names that entries vary by.
pub(super) type CarrierVariant = Box<dyn Fn(&[String]) -> Key + Send>;

/// The requests that have carried one fill on.
///
/// Its handler may have read their task-locals, such as a tenant that a layer took from a header.
/// If the response then varies by that header, it could be a carrier's page under the variant of
/// the leader. So it is used only if all of them select the same variant.
#[derive(Clone, Default)]
pub(super) struct Carriers(Arc<Mutex<Vec<CarrierVariant>>>);

impl Carriers {
    pub(super) fn all_select(&self, vary: &[String], variant: &Key) -> bool {
        lock(&self.0).iter().all(|variant_of| variant_of(vary) == *variant)
    }
}

impl Orphan {
    pub(super) fn note_carrier(&self, variant_of: CarrierVariant) {
        lock(&self.carriers.0).push(variant_of);
    }

    /// A panic in the handler ends the fill, and not the request that was only carrying it.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        catch_unwind(AssertUnwindSafe(|| self.work.as_mut().poll(cx))).unwrap_or(Poll::Ready(()))
    }

    /// No request will carry it on.
    pub(super) fn abandon(self) {
        if let Some((_, background)) = self.background.filter(|(from, _)| Instant::now() >= *from) {
            background.run(self.work);
        }
    }
}

/// The future of a running fill. If its request drops it midway, `pass_on` gets the rest.
pub(super) struct Detachable<T, P: FnOnce(BoxFuture<'static, T>)> {
    /// `None` once it has finished, and while it is polled, so that one that panics is not passed on.
    work: Option<BoxFuture<'static, T>>,
    pass_on: Option<P>,
}

impl<T, P: FnOnce(BoxFuture<'static, T>)> Detachable<T, P> {
    pub(super) fn new(work: BoxFuture<'static, T>, pass_on: P) -> Self {
        Self { work: Some(work), pass_on: Some(pass_on) }
    }
}

impl<T, P: FnOnce(BoxFuture<'static, T>) + Unpin> Future for Detachable<T, P> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        let Some(mut work) = self.work.take() else { return Poll::Pending };
        let polled = work.as_mut().poll(cx);
        self.work = polled.is_pending().then_some(work);
        polled
    }
}

impl<T, P: FnOnce(BoxFuture<'static, T>)> Drop for Detachable<T, P> {
    fn drop(&mut self) {
        if let Some((work, pass_on)) = self.work.take().zip(self.pass_on.take()) {
            pass_on(work);
        }
    }
}
