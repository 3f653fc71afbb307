//! A request that needs the store or the handler: look up, coalesce, fill, respond.

use std::sync::Arc;
use std::time::Duration;

use http::header::RANGE;
use http::request::Parts;
use http::{HeaderMap, Method, Request, Response, StatusCode};
use tokio::time::{Instant, timeout};

use super::{CacheBody, Inner, InnerBody, answer, nesting, request_body};
use crate::engine::{Found, Turn, Visit};
use crate::http::{conditional, vary};
use crate::outcome::{Outcome, Probe, Staleness};
use crate::policy::request::{Dependencies, has_credentials};
use crate::policy::reuse::{Failure, Reuse};
use crate::policy::rules::{Audience, Rules};
use crate::store::entry::Entry;
use crate::store::key::Key;
use crate::{Cache, Reason};

pub(super) type Answer<R> = (Response<CacheBody<R>>, Outcome);

pub(super) struct Exchange<S, B> {
    /// Ready for one call.
    pub(super) service: S,
    pub(super) parts: Parts,
    pub(super) body: B,
    pub(super) subject: Subject,
}

/// What is being cached, and under which rules.
#[derive(Clone)]
pub(super) struct Subject {
    pub(super) cache: Cache,
    pub(super) rules: Arc<Rules>,
    pub(super) depth: u8,
    pub(super) key: Key,
    pub(super) dependencies: Dependencies,
    pub(super) probe: Option<Probe>,
}

impl<S, B: Send + 'static> Exchange<S, B> {
    pub(super) async fn run<R: InnerBody>(mut self) -> Result<Answer<R>, S::Error>
    where
        S: Inner<B, R>,
    {
        if self.parts.method == Method::POST
            && let Err(reason) = self.add_body_to_key().await
        {
            return self.forward(Outcome::Bypass(reason)).await;
        }
        let mut visit = self.subject.visit();
        let found = self.subject.look_up(&mut visit, &self.parts.headers).await;
        let now = Instant::now();
        match self.subject.rules.soft_timeout {
            Some(limit)
                if found.as_ref().is_some_and(|found| {
                    self.subject.awaits_handler(&found.entry, &self.parts.headers, now)
                }) =>
            {
                self.serve_within(limit, visit, found).await
            }
            _ => self.serve(visit, found).await,
        }
    }

    /// Answers from what was found, or else fills, or waits for whoever does and looks again.
    async fn serve<R: InnerBody>(
        self,
        mut visit: Visit,
        mut found: Option<Found>,
    ) -> Result<Answer<R>, S::Error>
    where
        S: Inner<B, R>,
    {
        loop {
            let (Parts { method, headers, .. }, subject) = (&self.parts, &self.subject);
            let now = Instant::now();
            let reuse = found
                .as_ref()
                .map_or(Reuse::Expired, |found| subject.reuse(&found.entry, headers, now));
            if let Some(Found { entry, tier }) =
                found.take_if(|_| !matches!(reuse, Reuse::Expired | Reuse::Declined))
            {
                let response = answer::from_entry(&entry, method, headers, now);
                let outcome = match reuse {
                    Reuse::WhileRevalidating => Outcome::Stale(Staleness::Revalidating),
                    Reuse::Tolerated => Outcome::Stale(Staleness::Tolerated),
                    _ => Outcome::Hit(tier, entry.content.cost),
                };
                if matches!(reuse, Reuse::Expiring | Reuse::WhileRevalidating) {
                    self.refresh(visit, entry);
                }
                return Ok((response, outcome));
            }

            let stale = found.map(|found| found.entry);
            if subject.rules.client_directives(headers).only_if_cached {
                return Ok((
                    answer::empty(StatusCode::GATEWAY_TIMEOUT),
                    Outcome::Bypass(Reason::ClientDirective),
                ));
            }
            if let Some(outcome) = self.without_fill(&visit, stale.is_some()) {
                return self.forward(outcome).await;
            }
            let turn = if reuse == Reuse::Declined || subject.may_be_personal(headers) {
                Turn::Fill(visit.fill_alone().await)
            } else {
                visit.take_turn(&subject.variant_of(headers)).await
            };
            let fill = match turn {
                Turn::Fill(fill) => fill,
                Turn::Shared(entry) => {
                    return Ok((
                        answer::from_entry(&entry, method, headers, Instant::now()),
                        Outcome::Coalesced(entry.content.cost),
                    ));
                }
                Turn::Failed => match subject.fall_back(Failure::Service, method, headers).await {
                    Some(answer) => return Ok(answer),
                    None => visit.fill_alone().await,
                },
                Turn::Again => {
                    found = subject.look_up(&mut visit, headers).await;
                    continue;
                }
            };
            return self.fill(fill, stale, visit.passed_for()).await;
        }
    }

    /// [`Self::serve`], until a stale entry is the better answer. The fill then goes on alone.
    async fn serve_within<R: InnerBody>(
        self,
        limit: Duration,
        visit: Visit,
        found: Option<Found>,
    ) -> Result<Answer<R>, S::Error>
    where
        S: Inner<B, R>,
    {
        let (subject, method, headers) =
            (self.subject.clone(), self.parts.method.clone(), self.parts.headers.clone());
        let mut serving = Box::pin(self.serve(visit, found));
        if let Ok(answer) = timeout(limit, &mut serving).await {
            return answer;
        }
        let Some(answer) = subject.fall_back(Failure::Answer, &method, &headers).await else {
            return serving.await;
        };
        if let Some(permit) = subject.cache.engine().background_permit() {
            permit.run(subject.rules.coalescing, unheard(async move { serving.await.ok() }));
        }
        Ok(answer)
    }

    /// Uses the request, which has its answer, to renew `entry` in the background.
    fn refresh<R: InnerBody>(mut self, mut visit: Visit, entry: Arc<Entry>)
    where
        S: Inner<B, R>,
    {
        if self.parts.method == Method::HEAD || self.subject.may_be_personal(&self.parts.headers) {
            return;
        }
        let Some(permit) = self.subject.cache.engine().background_permit() else { return };
        let Some(claim) = visit.claim_refresh() else { return };
        super::fill::CLIENT_CONDITIONS.iter().for_each(|name| _ = self.parts.headers.remove(name));
        permit.run(
            self.subject.rules.coalescing,
            unheard(async move {
                visit.renew_budget();
                let fill =
                    visit.refresh(claim, &self.subject.variant_of(&self.parts.headers)).await?;
                self.fill(fill, Some(entry), None).await.ok()
            }),
        );
    }

    /// A request whose answer is of no use to the cache goes to the handler as it came.
    fn without_fill(&self, visit: &Visit, has_stale: bool) -> Option<Outcome> {
        let Parts { method, headers, .. } = &self.parts;
        let ranged = headers.contains_key(RANGE);
        match *method {
            // Nor is it turned into a GET: the handler here may be one for HEAD alone.
            Method::HEAD => Some(Outcome::Miss(Err(Reason::Head))),
            Method::GET if ranged && request_body::empty::<B>().is_none() => {
                Some(Outcome::Miss(Err(Reason::Range)))
            }
            Method::GET if !has_stale && (ranged || conditional::is_conditional(headers)) => {
                visit.passed_for().map(Outcome::Bypass)
            }
            _ => None,
        }
    }

    async fn add_body_to_key(&mut self) -> Result<(), Reason> {
        let Subject { rules, key, .. } = &mut self.subject;
        let read = request_body::read_whole(&mut self.body, rules.max_request_body_size).await.ok_or_else(|| {
            rules.complain("`key_body()` can't put this type of request body back together; wrap it in `RequestBody::new`")
        })?;
        *key = rules.key_with_body(key, &self.parts.headers, &read.ok_or(Reason::RequestBody)?);
        Ok(())
    }

    async fn forward<R: InnerBody>(mut self, outcome: Outcome) -> Result<Answer<R>, S::Error>
    where
        S: Inner<B, R>,
    {
        nesting::pass(&mut self.parts, self.subject.depth);
        let response = self.service.call(Request::from_parts(self.parts, self.body)).await?;
        Ok((response.map(CacheBody::inner), outcome))
    }
}

impl Subject {
    fn visit(&self) -> Visit {
        Visit::new(
            Arc::clone(self.cache.engine()),
            self.key,
            self.dependencies.scopes.clone(),
            self.rules.coalescing,
        )
    }

    fn variant_of<'a>(&'a self, request: &'a HeaderMap) -> impl Fn(&[String]) -> Key + Sync + 'a {
        |names| vary::variant(&self.key, names, request)
    }

    async fn look_up(&self, visit: &mut Visit, request: &HeaderMap) -> Option<Found> {
        visit.look_up(&self.variant_of(request)).await
    }

    /// Under `from_headers()`, only the response to a request with credentials can tell whether
    /// it is shareable. So nobody waits for such a request, and it waits for nobody.
    pub(super) fn may_be_personal(&self, request: &HeaderMap) -> bool {
        matches!(self.rules.audience, Audience::Anonymous)
            && has_credentials(request, self.cache.credentials())
    }

    fn reuse(&self, entry: &Entry, request: &HeaderMap, now: Instant) -> Reuse {
        match &self.probe {
            // Warming waits for the fill, so that it can report on it.
            Some(probe) if !entry.is_fresh(now + probe.fresh_for) => Reuse::Expired,
            _ => self.rules.reuse(entry, request, now),
        }
    }

    /// Whether `entry` could answer only in place of a handler that fails.
    fn awaits_handler(&self, entry: &Entry, request: &HeaderMap, now: Instant) -> bool {
        self.reuse(entry, request, now) == Reuse::Expired
            && self.rules.covers(Failure::Answer, entry, now)
    }

    /// A stale answer in place of a failure. The entry is looked up anew, since it may have been
    /// invalidated while the handler ran.
    pub(super) async fn fall_back<R>(
        &self,
        failure: Failure,
        method: &Method,
        request: &HeaderMap,
    ) -> Option<Answer<R>> {
        let Found { entry, .. } = self.look_up(&mut self.visit(), request).await?;
        let now = Instant::now();
        let answer =
            || (answer::from_entry(&entry, method, request, now), Outcome::Stale(Staleness::Error));
        self.rules.covers(failure, &entry, now).then(answer)
    }
}

/// Runs a fill whose response nobody gets, until that is stored or given up.
async fn unheard<R>(fill: impl Future<Output = Option<Answer<R>>>) {
    let Some((response, _)) = fill.await else { return };
    response.into_body().recorded().await;
}
