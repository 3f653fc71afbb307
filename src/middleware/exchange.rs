//! A request that needs the store or the handler: look up, coalesce, fill, respond.

use std::sync::Arc;

use http::header::RANGE;
use http::request::Parts;
use http::{Method, Request, Response, StatusCode};
use tokio::time::Instant;
use tracing::Instrument;

use super::background::SoftTimeout;
use super::call::Call;
use super::report::Report;
use super::subject::Subject;
use super::{CacheBody, Inner, InnerBody, answer, nesting, request_body, router};
use crate::Reason;
use crate::engine::{Fill, Found, Turn, Visit};
use crate::http::conditional;
use crate::policy::reuse::{Failure, Reuse};
use crate::store::entry::Entry;
use crate::telemetry::{Outcome, Staleness};

pub(super) type Answer<R> = (Response<CacheBody<R>>, Outcome);

pub(super) struct Exchange<S, B> {
    /// Ready for one call.
    pub(super) service: S,
    pub(super) parts: Parts,
    pub(super) body: B,
    pub(super) subject: Subject,
}

/// How a request is answered, once it has nobody more to wait for.
pub(super) enum Step {
    Serve(Arc<Entry>, Outcome),
    ServeAndRefresh(Arc<Entry>, Outcome),
    /// The client takes only a stored response, and there is none.
    Refuse,
    /// The handler gets the request as it came. With the entry that is too old for it, if any.
    Forward(Outcome, Option<Arc<Entry>>),
    Fill(Box<Fill>, Option<Arc<Entry>>),
}

impl<S, B: Send + 'static> Exchange<S, B> {
    /// Looks up, and answers a hit. Anything else is boxed and the exchange is moved only then,
    /// since the size of this future is a good part of what a hit costs.
    pub(super) fn run<R: InnerBody>(
        mut self,
        report: Report,
    ) -> impl Future<Output = Result<Response<CacheBody<R>>, S::Error>>
    where
        S: Inner<B, R>,
    {
        let span = report.span.clone();
        let run = async move {
            if self.parts.method == Method::POST
                && let Err(reason) = Box::pin(self.add_body_to_key()).await
            {
                return report.finish(Box::pin(self.forward(Outcome::Bypass(reason), None)).await);
            }
            let mut visit = self.subject.visit();
            let found = visit.look_up(&self.subject.variant_of(&self.parts.headers)).await;
            let (Parts { method, headers, .. }, now) = (&self.parts, Instant::now());
            match found {
                Some(found) if self.subject.reuse(&found.entry, headers, now) == Reuse::Fresh => {
                    let hit = found.hit();
                    report.finish(Ok((answer::from_entry(found.entry, method, headers, now), hit)))
                }
                found => report.finish(Box::pin(self.go_on(visit, found)).await),
            }
        };
        run.instrument(span)
    }

    /// After a look-up that found nothing fresh.
    async fn go_on<R: InnerBody>(
        self,
        mut visit: Visit,
        found: Option<Found>,
    ) -> Result<Answer<R>, S::Error>
    where
        S: Inner<B, R>,
    {
        if let Some(soft_timeout) = SoftTimeout::of(&self.subject, &self.parts, found.as_ref()) {
            return Box::pin(soft_timeout.serve(self, visit, found)).await;
        }
        let step = choose::<B>(&self.subject, &self.parts, &mut visit, found).await;
        self.take(step, visit).await
    }

    pub(super) async fn take<R: InnerBody>(
        self,
        step: Step,
        visit: Visit,
    ) -> Result<Answer<R>, S::Error>
    where
        S: Inner<B, R>,
    {
        let Parts { method, headers, .. } = &self.parts;
        match step {
            Step::Serve(entry, outcome) => {
                Ok((answer::from_entry(entry, method, headers, Instant::now()), outcome))
            }
            Step::ServeAndRefresh(entry, outcome) => {
                let response =
                    answer::from_entry(Arc::clone(&entry), method, headers, Instant::now());
                self.refresh(visit, entry);
                Ok((response, outcome))
            }
            Step::Refuse => Ok((
                answer::empty(StatusCode::GATEWAY_TIMEOUT),
                Outcome::Bypass(Reason::ClientDirective),
            )),
            Step::Forward(outcome, stale) => self.forward(outcome, stale).await,
            Step::Fill(fill, stale) => self.fill(fill, stale, visit.passed_for()).await,
        }
    }

    async fn add_body_to_key(&mut self) -> Result<(), Reason> {
        let Subject { rules, key, .. } = &mut self.subject;
        let Some(read) =
            request_body::read_whole(&mut self.body, rules.max_request_body_size).await
        else {
            return Err(rules.complain(router::route(&self.parts),
                "`key_body()` can't put this type of request body back together; wrap it in `RequestBody::new`",
            ));
        };
        *key = rules.key_with_body(key, &self.parts.headers, &read.ok_or(Reason::RequestBody)?);
        Ok(())
    }

    /// Calls the handler for a response that won't be stored.
    pub(super) async fn forward<R: InnerBody>(
        mut self,
        outcome: Outcome,
        stale: Option<Arc<Entry>>,
    ) -> Result<Answer<R>, S::Error>
    where
        S: Inner<B, R>,
    {
        nesting::pass(&mut self.parts, self.subject.depth);
        let call = Call::new(self.subject, &self.parts, stale, None);
        let result = self.service.call(Request::from_parts(self.parts, self.body)).await;
        if let Some(failure) = Failure::of(&result)
            && let Some(answer) = call.fall_back(failure).await
        {
            return Ok(answer);
        }
        let response = match outcome.reason() {
            Some(Reason::Head | Reason::Range | Reason::TooLarge) => call.pass_on(result?),
            _ => result?,
        };
        Ok((response.map(CacheBody::inner), outcome))
    }
}

/// Settles on what was found, or else on a fill, or waits for whoever fills and looks again.
pub(super) async fn choose<B: 'static>(
    subject: &Subject,
    request: &Parts,
    visit: &mut Visit,
    mut found: Option<Found>,
) -> Step {
    let headers = &request.headers;
    loop {
        let (stale, declined) = match found {
            None => (None, false),
            Some(found) => {
                let (hit, entry) = (found.hit(), found.entry);
                match subject.reuse(&entry, headers, Instant::now()) {
                    Reuse::Fresh => return Step::Serve(entry, hit),
                    Reuse::Expiring => return Step::ServeAndRefresh(entry, hit),
                    Reuse::WhileRevalidating => {
                        return Step::ServeAndRefresh(
                            entry,
                            Outcome::Stale(Staleness::Revalidating),
                        );
                    }
                    Reuse::Tolerated => {
                        return Step::Serve(entry, Outcome::Stale(Staleness::Tolerated));
                    }
                    reuse @ (Reuse::Expired | Reuse::Declined) => {
                        (Some(entry), reuse == Reuse::Declined)
                    }
                }
            }
        };
        if subject.rules.client_directives(headers).only_if_cached {
            return Step::Refuse;
        }
        if let Some(outcome) = without_fill::<B>(request, visit, stale.is_some()) {
            return Step::Forward(outcome, stale);
        }
        if declined || subject.may_be_personal(headers) {
            return Step::Fill(visit.fill_alone().await, stale);
        }
        match visit.take_turn(&subject.variant_of(headers)).await {
            Turn::Fill(fill) => return Step::Fill(fill, stale),
            Turn::Shared(entry) => {
                let outcome = Outcome::Coalesced(entry.content.cost);
                return Step::Serve(entry, outcome);
            }
            Turn::Failed => {
                return match subject.cover_for(Failure::Service, headers).await {
                    Some(entry) => Step::Serve(entry, Outcome::Stale(Staleness::Error)),
                    None => Step::Fill(visit.fill_alone().await, stale),
                };
            }
            Turn::Again => found = subject.look_up(visit, headers).await,
        }
    }
}

/// The outcome of a request whose answer is of no use to the cache.
fn without_fill<B: 'static>(request: &Parts, visit: &Visit, has_stale: bool) -> Option<Outcome> {
    let ranged = request.headers.contains_key(RANGE);
    match request.method {
        // Nor is it turned into a GET: the handler here may be one for HEAD alone.
        Method::HEAD => Some(Outcome::Miss(Err(Reason::Head))),
        Method::GET if ranged && request_body::empty::<B>().is_none() => {
            Some(Outcome::Miss(Err(Reason::Range)))
        }
        Method::GET if !has_stale && (ranged || conditional::is_conditional(&request.headers)) => {
            visit.passed_for().map(Outcome::Bypass)
        }
        _ => None,
    }
}
