//! A read that needs the store or the loader: look up, coalesce, load, return.

use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::Instant;
use tracing::Instrument;

use super::spec::Spec;
use super::{Declare, codec};
use crate::Reason;
use crate::engine::{Fill, Found, Turn, Visit, or_stale_at};
use crate::store::key::Key;
use crate::telemetry::{Outcome, Staleness, Storing};

type Answer<T, E> = (Result<T, E>, Outcome);

const STALE: Outcome = Outcome::Stale(Staleness::Error);

/// How a read is answered, once it has nobody more to wait for.
enum Step<T> {
    Answer(T, Outcome),
    Fill(Box<Fill>),
}

pub(super) struct Load<D, L> {
    spec: Spec,
    key: Key,
    visit: Visit,
    declare: D,
    loader: L,
}

impl<D, L> Load<D, L> {
    pub(super) fn new<T>(spec: Spec, declare: D, loader: L) -> Self {
        let key = spec.key::<T>();
        Self { visit: spec.visit(key), spec, key, declare, loader }
    }

    async fn look_up(&mut self) -> Option<Found> {
        let key = self.key;
        self.visit.look_up(&|_| key).await
    }
}

impl<T, E, F, D, L> Load<D, L>
where
    T: Serialize + DeserializeOwned,
    F: Future<Output = Result<T, E>>,
    D: Declare<T>,
    L: FnOnce() -> F,
{
    pub(super) async fn inline(mut self) -> Result<T, E> {
        counted(self.spec.clone(), async {
            let found = self.look_up().await;
            self.serve(found).await
        })
        .await
    }

    async fn serve(mut self, found: Option<Found>) -> Answer<T, E> {
        match self.choose(found).await {
            Step::Answer(value, outcome) => (Ok(value), outcome),
            Step::Fill(fill) => self.fill(fill).await,
        }
    }

    /// Settles on what was found if that is fresh, or else on a fill, or waits for whoever fills.
    async fn choose(&mut self, mut found: Option<Found>) -> Step<T> {
        let key = self.key;
        let mut saw_failure = false;
        loop {
            if let Some(Found { entry, tier }) =
                found.filter(|found| found.entry.is_fresh(Instant::now()))
                && let Some(value) = self.spec.read(&entry)
            {
                return Step::Answer(value, Outcome::Hit(tier, entry.content.cost));
            }
            match self.visit.take_turn(&|_| key).await {
                Turn::Fill(fill) => return Step::Fill(fill),
                Turn::Shared(entry) => {
                    if let Some(value) = self.spec.read(&entry) {
                        return Step::Answer(value, Outcome::Coalesced(entry.content.cost));
                    }
                }
                Turn::Failed => {
                    if let Some(value) = fall_back(&self.spec, key).await {
                        return Step::Answer(value, STALE);
                    }
                    // One more loader is tried for all. If that fails too, each gets its own error.
                    if std::mem::replace(&mut saw_failure, true) {
                        return Step::Fill(self.visit.fill_alone().await);
                    }
                }
                Turn::Again => {}
            }
            found = self.look_up().await;
        }
    }

    async fn fill(self, fill: Box<Fill>) -> Answer<T, E> {
        let Self { spec, key, declare, loader, .. } = self;
        let started = Instant::now();
        let value = match loader().await {
            Ok(value) => value,
            Err(error) => {
                fill.fail();
                let failed = (Err(error), Outcome::Miss(Err(Reason::ServiceError)));
                return fall_back(&spec, key).await.map_or(failed, |value| (Ok(value), STALE));
            }
        };
        let cost = started.elapsed();
        let encoded = codec::encode(&value, spec.max_size).map_err(|cause| {
            static LOGGED: AtomicBool = AtomicBool::new(false);
            if !LOGGED.swap(true, Ordering::Relaxed) {
                tracing::error!(%cause, "a value can't be cached; further such values are only counted");
            }
            Reason::Encoding
        });
        let stored = match encoded.and_then(|encoded| spec.draft(encoded, &value, &declare)) {
            Ok(mut draft) => {
                draft.content.cost = cost;
                fill.store(draft).await
            }
            Err(reason) => {
                fill.decline(reason);
                Err(reason)
            }
        };
        (Ok(value), Outcome::Miss(stored.map(|()| Storing::Stored)))
    }
}

impl<T, E, F, D, L> Load<D, L>
where
    T: Serialize + DeserializeOwned + Send + 'static,
    E: Send + 'static,
    F: Future<Output = Result<T, E>> + Send + 'static,
    D: Declare<T> + Send + Sync + 'static,
    L: FnOnce() -> F + Send + 'static,
{
    /// [`Self::inline`], unless there is a value to return while the loader runs.
    pub(super) async fn or_in_background(mut self) -> Result<T, E> {
        counted(self.spec.clone(), async {
            let found = self.look_up().await;
            let Some(Found { entry, tier }) = &found else { return self.serve(None).await };
            let now = Instant::now();
            if entry.is_servable(now)
                && let Some(value) = self.spec.read(entry)
            {
                if entry.is_expiring(self.spec.refresh_ahead, now) {
                    self.refresh();
                }
                let fresh = entry.is_fresh(now);
                return (
                    Ok(value),
                    if fresh {
                        Outcome::Hit(*tier, entry.content.cost)
                    } else {
                        Outcome::Stale(Staleness::Revalidating)
                    },
                );
            }
            match self.spec.soft_timeout {
                Some(limit) => self.serve_within(limit, found).await,
                None => self.serve(found).await,
            }
        })
        .await
    }

    /// [`Self::serve`], until the stale value is the better answer. A loader then goes on alone,
    /// and a waiter is done.
    async fn serve_within(mut self, limit: Duration, found: Option<Found>) -> Answer<T, E> {
        let (spec, key, deadline) = (self.spec.clone(), self.key, Instant::now() + limit);
        let step = or_stale_at(deadline, pin!(self.choose(found)), fall_back(&spec, key)).await;
        let mut filling = match step {
            Ok(Step::Fill(fill)) => Box::pin(self.fill(fill)),
            Ok(Step::Answer(value, outcome)) => return (Ok(value), outcome),
            Err(stale) => return (Ok(stale), STALE),
        };
        let answer = or_stale_at(deadline, filling.as_mut(), fall_back(&spec, key)).await;
        answer.unwrap_or_else(|stale| {
            if let Some(permit) = spec.cache.engine().background_permit(spec.coalescing) {
                permit.run(filling);
            }
            (Ok(stale), STALE)
        })
    }

    fn refresh(mut self) {
        let Some((permit, claim)) = self.visit.claim_refresh() else { return };
        permit.run(async move {
            let key = self.key;
            let fill = self.visit.refresh(claim, &|_| key).await?;
            Some(self.fill(fill).await)
        });
    }
}

async fn counted<T, E>(spec: Spec, answer: impl Future<Output = Answer<T, E>>) -> Result<T, E> {
    let span = spec.span();
    let (result, outcome) = answer.instrument(span.clone()).await;
    spec.count(outcome, &span);
    result
}

/// A stale value in place of a failure. It is looked up anew, since it may have been
/// invalidated while the loader ran.
async fn fall_back<T: Serialize + DeserializeOwned>(spec: &Spec, key: Key) -> Option<T> {
    if spec.stale_if_error.is_zero() {
        return None;
    }
    let entry = spec.visit(key).look_up(&|_| key).await?.entry;
    (entry.elapsed(Instant::now()) < entry.lifetime.if_error).then(|| spec.read(&entry))?
}
