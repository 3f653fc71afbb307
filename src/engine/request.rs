//! The request that the current code runs in: its route, and what is to be invalidated when it ends.
//!
//! A hit pays for this too, so it is not a task-local of tokio's, which would need an allocation to be
//! shared and would keep the layer's future from being `Unpin`.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, Mutex};

use super::Engine;
use super::pending_write::PendingWrite;
use crate::route::Route;
use crate::store::outdated::Outdated;
use crate::util::lock;

thread_local! {
    /// Set while a request is polled.
    static CURRENT: RefCell<Option<RunningRequest>> = const { RefCell::new(None) };
}

#[derive(Clone, Default)]
pub(crate) struct RunningRequest {
    route: Option<Route>,
    /// For a read, these are made with the first promise.
    promises: Option<Arc<Promises>>,
    /// The route of the request that this one is a part of.
    outer_route: Option<Route>,
}

/// The invalidations that are due at the end of a request. If it ends any other way than through
/// [`Self::keep`], they are made as this is dropped.
#[derive(Default)]
pub(crate) struct Promises {
    /// One for each cache.
    pending: Mutex<Vec<PendingWrite>>,
    /// Those of the request that this one is a part of, where a layer may still commit.
    outer: Option<Arc<Self>>,
}

impl RunningRequest {
    #[inline]
    pub(crate) fn new(route: Option<Route>) -> Self {
        let inside = |outer: &mut Self| {
            let promises = Promises { outer: Some(outer.promises()), pending: Mutex::default() };
            (Some(Arc::new(promises)), outer.outer_route.clone().or(outer.route.clone()))
        };
        let (promises, outer_route) = with_current(inside).unwrap_or_default();
        Self { route, promises, outer_route }
    }

    /// The one that the caller is in, for another task to be a part of.
    #[cfg(feature = "values")]
    pub(super) fn current() -> Option<Self> {
        with_current(|current| Self { promises: Some(current.promises()), ..current.clone() })
    }

    pub(crate) fn promises(&mut self) -> Arc<Promises> {
        Arc::clone(self.promises.get_or_insert_default())
    }

    #[inline]
    pub(crate) fn has_promises(&self) -> bool {
        self.promises.as_ref().is_some_and(|promises| promises.are_made())
    }

    /// Runs `work` as a part of this request.
    #[inline]
    pub(crate) fn enter<T>(&mut self, work: impl FnOnce() -> T) -> T {
        /// Puts both back, after a panic too.
        struct Entered<'a>(&'a mut RunningRequest, Option<RunningRequest>);
        impl Drop for Entered<'_> {
            #[inline]
            fn drop(&mut self) {
                *self.0 = CURRENT.replace(self.1.take()).unwrap_or_default();
            }
        }
        let outer = CURRENT.replace(Some(std::mem::take(self)));
        let _entered = Entered(self, outer);
        work()
    }

    pub(crate) async fn run<F: Future>(mut self, work: F) -> F::Output {
        let mut work = pin!(work);
        poll_fn(|cx| self.enter(|| work.as_mut().poll(cx))).await
    }
}

impl Promises {
    pub(crate) fn are_made(&self) -> bool {
        !lock(&self.pending).is_empty()
    }

    pub(crate) fn add(&self, engine: &Arc<Engine>, outdated: Vec<Outdated>) {
        let mut pending = lock(&self.pending);
        match pending.iter_mut().find(|write| write.is_for(engine)) {
            Some(write) => write.add(outdated.into_iter()),
            None => pending.push(PendingWrite::new(Arc::clone(engine), outdated)),
        }
    }

    /// Invalidates what has been promised so far.
    pub(crate) async fn keep(&self) {
        let pending = std::mem::take(&mut *lock(&self.pending));
        for write in pending {
            write.settle(Vec::new()).await;
        }
    }
}

/// Has `outdated` invalidated when the running request ends, and each one around it. `false` if there is none.
pub(crate) fn promise(engine: &Arc<Engine>, outdated: &[Outdated]) -> bool {
    let promises = with_current(RunningRequest::promises);
    for promises in std::iter::successors(promises.as_deref(), |inner| inner.outer.as_deref()) {
        promises.add(engine, outdated.to_vec());
    }
    promises.is_some()
}

pub(super) fn route() -> Option<Route> {
    with_current(|current| current.route.clone())?
}

/// Whether `is_meant` accepts the running request's route, or that of the outermost request around it.
pub(super) fn has_route(is_meant: impl Fn(Option<&str>) -> bool) -> bool {
    let has = |RunningRequest { route, outer_route, .. }: &mut RunningRequest| {
        is_meant(route.as_ref().map(Route::pattern))
            || outer_route.as_ref().is_some_and(|outer| is_meant(Some(outer.pattern())))
    };
    with_current(has).unwrap_or(false)
}

/// For a request whose `CacheLayer` is around its router, and so couldn't know its route.
pub(crate) fn learn_route(request: &http::Extensions) {
    with_current(|current| current.route = current.route.take().or_else(|| Route::of(request)));
}

#[inline]
fn with_current<T>(look: impl FnOnce(&mut RunningRequest) -> T) -> Option<T> {
    CURRENT.try_with(|current| current.borrow_mut().as_mut().map(look)).ok()?
}
