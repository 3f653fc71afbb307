//! Fills that outlive their request: refreshes, and those that pass the soft timeout.

use std::pin::{Pin, pin};
use std::sync::Arc;

use http::Method;
use http::request::Parts;
use tokio::time::Instant;

use super::call::Call;
use super::exchange::{Answer, Exchange, Step, choose};
use super::fill::CLIENT_CONDITIONS;
use super::subject::Subject;
use super::{Inner, InnerBody, router};
use crate::engine::{Found, Visit, or_stale_at};
use crate::policy::reuse::{Failure, Reuse};
use crate::policy::rules::Mode;
use crate::store::entry::Entry;

impl<S, B: Send + 'static> Exchange<S, B> {
    /// Uses the request, which has its answer, to renew `entry` in the background.
    pub(super) fn refresh<R: InnerBody>(mut self, mut visit: Visit, entry: Arc<Entry>)
    where
        S: Inner<B, R>,
    {
        if self.parts.method == Method::HEAD {
            return;
        }
        let Some((permit, claim)) = visit.claim_refresh() else { return };
        CLIENT_CONDITIONS.iter().for_each(|name| _ = self.parts.headers.remove(name));
        let refresh = async move {
            let fill = visit.refresh(claim, &self.subject.variant_of(&self.parts.headers)).await?;
            self.fill(fill, Some(entry), None).await.ok()
        };
        permit.run(unheard(refresh));
    }
}

/// The time from which a stale entry is a better answer than a longer wait.
pub(super) struct SoftTimeout {
    call: Call,
    deadline: Instant,
}

impl SoftTimeout {
    /// `None` unless what was found could answer in place of a handler that fails, and only then.
    pub(super) fn of(subject: &Subject, request: &Parts, found: Option<&Found>) -> Option<Self> {
        let (rules, limit) = (&subject.rules, subject.rules.soft_timeout?);
        if rules.mode != Mode::FromHeaders && rules.stale_if_error.is_zero() {
            let mistake = "it has no entry to serve; add `stale_if_error`";
            rules.learned.complaints.log(
                router::route(request),
                "`soft_timeout` does nothing",
                mistake,
            );
        }
        let (entry, now) = (&found?.entry, Instant::now());
        let deadline = now.checked_add(limit)?;
        let applies = subject.reuse(entry, &request.headers, now) == Reuse::Expired
            && rules.covers(Failure::Answer, entry, now);
        let call = || Call::new(subject.clone(), request, Some(Arc::clone(entry)), None);
        applies.then(|| Self { call: call(), deadline })
    }

    /// A fill that is overtaken goes on alone. A request that was only waiting just stops.
    pub(super) async fn serve<S: Inner<B, R>, B: Send + 'static, R: InnerBody>(
        self,
        exchange: Exchange<S, B>,
        mut visit: Visit,
        found: Option<Found>,
    ) -> Result<Answer<R>, S::Error> {
        let step = {
            let choosing = pin!(choose::<B>(&exchange.subject, &exchange.parts, &mut visit, found));
            match self.race(choosing).await {
                Ok(step) => step,
                Err(stale) => return Ok(stale),
            }
        };
        let fills = matches!(step, Step::Fill(..));
        let mut answering = Box::pin(exchange.take(step, visit));
        self.race(answering.as_mut()).await.unwrap_or_else(|stale| {
            let Subject { cache, rules, .. } = &self.call.subject;
            if fills && let Some(permit) = cache.engine().background_permit(rules.coalescing) {
                permit.run(unheard(async { answering.await.ok() }));
            }
            Ok(stale)
        })
    }

    async fn race<T, R>(&self, work: Pin<&mut impl Future<Output = T>>) -> Result<T, Answer<R>> {
        or_stale_at(self.deadline, work, self.call.fall_back(Failure::Answer)).await
    }
}

/// Runs a fill whose response nobody gets, until that is stored or given up.
async fn unheard<R>(fill: impl Future<Output = Option<Answer<R>>>) {
    let Some((response, _)) = fill.await else { return };
    response.into_body().recorded().await;
}
