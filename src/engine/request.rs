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
    static CURRENT: RefCell<Current> = const {
        RefCell::new(Current { request: RunningRequest { route: None, promises: None }, is_running: false })
    };
}

/// Not an `Option`, so that entering a request is a swap of three words and has nothing to drop.
struct Current {
    request: RunningRequest,
    /// Set while a request is called or polled.
    is_running: bool,
}

#[derive(Clone)]
pub(crate) struct RunningRequest {
    route: Option<Route>,
    /// For a read, these are made with the first promise.
    promises: Option<Arc<Promises>>,
}

/// The invalidations that are due at the end of a request. If it ends any other way than through
/// [`Self::keep`], they are made as this is dropped.
#[derive(Default)]
pub(crate) struct Promises {
    /// One for each cache.
    pending: Mutex<Vec<PendingWrite>>,
    /// Those of the request that this one is a part of, where a layer may still commit.
    outer: Option<Arc<Self>>,
    /// The route of the outermost such request that has one.
    outer_route: Option<Route>,
}

impl RunningRequest {
    #[inline]
    pub(crate) fn new(route: Option<Route>) -> Self {
        Self { route, promises: with_current(Self::promises_of_a_part) }
    }

    #[cold]
    fn promises_of_a_part(&mut self) -> Arc<Promises> {
        let outer_route = self.outer_route().or(self.route.as_ref()).cloned();
        Arc::new(Promises { pending: Mutex::default(), outer: Some(self.promises()), outer_route })
    }

    fn outer_route(&self) -> Option<&Route> {
        self.promises.as_ref()?.outer_route.as_ref()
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
        struct Entered<'a> {
            request: &'a mut RunningRequest,
            was_running: bool,
        }
        impl Drop for Entered<'_> {
            #[inline]
            fn drop(&mut self) {
                self.request.swap_with_current(self.was_running);
            }
        }
        let was_running = self.swap_with_current(true);
        let _entered = Entered { request: self, was_running };
        work()
    }

    /// Returns whether a request was running before.
    #[inline]
    fn swap_with_current(&mut self, is_running: bool) -> bool {
        CURRENT.with_borrow_mut(|current| {
            std::mem::swap(&mut current.request, self);
            std::mem::replace(&mut current.is_running, is_running)
        })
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
    let has = |request: &mut RunningRequest| {
        is_meant(request.route.as_ref().map(Route::pattern))
            || request.outer_route().is_some_and(|outer| is_meant(Some(outer.pattern())))
    };
    with_current(has).unwrap_or(false)
}

/// For a request whose `CacheLayer` is around its router, and so couldn't know its route.
pub(crate) fn learn_route(request: &http::Extensions) {
    with_current(|current| current.route = current.route.take().or_else(|| Route::of(request)));
}

#[inline]
fn with_current<T>(look: impl FnOnce(&mut RunningRequest) -> T) -> Option<T> {
    let look = |current: &mut Current| current.is_running.then(|| look(&mut current.request));
    CURRENT.try_with(|current| look(&mut current.borrow_mut())).ok()?
}
