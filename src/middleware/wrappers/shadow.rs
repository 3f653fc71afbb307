//! Shadow mode: the handler answers every request as it came, and the cache works beside it.
//!
//! Nothing here waits for another request, queues, or changes a request or a response.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use http::response::Parts;
use http::{Method, Request, Response};
use tokio::time::Instant;

use super::observed::Observed;
use crate::engine::{Audit, Draft, EntryRule, Fill, Lookup, Verdict, nested, outcome_of_serving};
use crate::http::{fields, grpc};
use crate::middleware::body::{Recorder, Stored, WholeBody};
use crate::middleware::handler::Handler;
use crate::middleware::miss::call::{HandlerCall, note_declared_tags};
use crate::middleware::miss::{Answer, CacheableRequest, Miss};
use crate::middleware::{CacheBody, Inner, InnerBody, axum, nesting};
use crate::policy::rules::Rules;
use crate::store::entry::Entry;
use crate::store::reuse::Reuse;
use crate::telemetry::{AuditResult, Outcome, RequestDifference, Storing};
use crate::{Cache, Reason};

/// A fresh entry that would have been served.
struct WouldBeHit {
    lookup: Lookup,
    entry: Arc<Entry>,
    requests: Option<RequestDifference>,
}

pub(super) async fn answer<S: Inner<B, R>, B: Send + 'static, R: InnerBody>(
    miss: Miss<S, B, R>,
) -> (Answer<R, S::Error>, Outcome) {
    let (mut request, body, handler) = miss.into_parts();
    request.key = request.key.in_shadow();
    let mut lookup = request.lookup();
    let found = lookup.find(&|names| request.variant_key(names)).await;
    let reuse =
        |entry: &Entry| EntryRule::<Answer<R, S::Error>>::reuse(&request, entry, Instant::now());
    let found = found.map(|found| (reuse(&found.entry), found));
    let would_serve = found.as_ref().and_then(|(reuse, found)| outcome_of_serving(found, *reuse));

    let (answer, outcome) = match found {
        _ if request.head.method == Method::HEAD => {
            let answer = call(request, body, handler).await;
            (
                answer.map(|response| response.map(CacheBody::inner)),
                Outcome::Miss(Err(Reason::Head)),
            )
        }
        Some((Reuse::Fresh, found)) => {
            lookup.note_found(&found);
            let outcome = found.hit();
            let requests = request.unkeyed().and_then(|own| own.difference(&found.entry.content));
            let hit = WouldBeHit { lookup, entry: found.entry, requests };
            (compare(request, body, handler, hit).await, outcome)
        }
        // Where a stale entry would have been served, this fill stands for its refresh.
        _ => {
            let fill = Fill::bare(lookup).await;
            fill.run(|fill| store(request, body, handler, fill)).await
        }
    };
    (answer, would_serve.unwrap_or(outcome))
}

async fn call<S: Inner<B, R>, B, R>(
    CacheableRequest { mut head, rules, depth, .. }: CacheableRequest,
    body: B,
    mut handler: Handler<S>,
) -> Result<Response<R>, S::Error> {
    let route = axum::route(&head).map(str::to_owned);
    let site = nesting::site(&head, route.as_deref(), &rules, depth);
    nesting::pass(&mut head, &rules, depth);
    let response = handler.call(Request::from_parts(head, body)).await?;
    if nesting::is_decided(&response) {
        rules.learned.note_inner_policy(site);
    }
    Ok(response)
}

async fn compare<S: Inner<B, R>, B, R: InnerBody>(
    request: CacheableRequest,
    body: B,
    handler: Handler<S>,
    hit: WouldBeHit,
) -> Answer<R, S::Error> {
    let (cache, rules) = (request.cache.clone(), Arc::clone(&request.rules));
    let (head, body) = call(request, body, handler).await?.into_parts();
    note_declared_tags(&rules, &head);
    if !Observed::needs_body(&head, &hit.entry) {
        hit.judge(&rules, &head, None);
        return Ok(Response::from_parts(head, CacheBody::inner(body)));
    }
    let (own_head, own_rules) = (head.clone(), Arc::clone(&rules));
    let judge = move |body: Result<WholeBody, Reason>| async move {
        hit.judge(&own_rules, &own_head, Some(body.as_ref().map_err(|reason| *reason)));
        None
    };
    let (body, _) = pass_on((&cache, &rules), &head, body, judge).await;
    Ok(Response::from_parts(head, body))
}

async fn store<S: Inner<B, R>, B, R: InnerBody>(
    request: CacheableRequest,
    body: B,
    handler: Handler<S>,
    fill: Box<Fill>,
) -> (Answer<R, S::Error>, Outcome) {
    let (handler_call, _) = HandlerCall::new(request.clone(), None, &fill);
    let (cache, rules) = (request.cache.clone(), Arc::clone(&request.rules));
    let (head, body) = match call(request, body, handler).await {
        Ok(response) => response.into_parts(),
        Err(error) => return (Err(error), Outcome::Miss(Err(Reason::ServiceError))),
    };
    // The entry's head gains fields, and the client's must not.
    let mut own_head = head.clone();
    let length = fields::content_length(&head.headers).or(body.size_hint().exact());
    let (body, stored) = match handler_call.draft(&mut own_head, length) {
        _ if nesting::has_decided(&head.extensions) => {
            (CacheBody::inner(body), Err(Reason::InnerPolicy))
        }
        Ok(draft) => {
            let finish = move |body| async {
                Some(finish_fill(handler_call, fill, (draft, own_head), body).await)
            };
            let (body, stored) = pass_on((&cache, &rules), &head, body, finish).await;
            (body, stored.unwrap_or(Ok(Storing::Streaming)))
        }
        Err(refused) => (CacheBody::inner(body), Err(refused.reason)),
    };
    (Ok(Response::from_parts(head, body)), Outcome::Miss(stored))
}

async fn finish_fill(
    call: HandlerCall,
    fill: Box<Fill>,
    (mut draft, head): (Draft, Parts),
    body: Result<WholeBody, Reason>,
) -> Result<Storing, Reason> {
    let body = body?;
    let make = AssertUnwindSafe(|| call.make_entry(&fill, &mut draft, &head, &body));
    let entry =
        catch_unwind(make).map_err(|_| Reason::StoreIf)?.map_err(|refusal| refusal.reason)?;
    fill.end(Verdict::Store(entry)).await
}

/// Gives the client the body, and `then` a copy. Its result comes back if the body was whole already.
async fn pass_on<R: InnerBody, F: Future<Output = Option<Stored>> + Send>(
    (cache, rules): (&Cache, &Rules),
    head: &Parts,
    body: R,
    then: impl FnOnce(Result<WholeBody, Reason>) -> F + Send + 'static,
) -> (CacheBody<R>, Option<Stored>) {
    let length = fields::content_length(&head.headers).or(body.size_hint().exact());
    let (mut recorder, playback) = Recorder::new(body, length, cache, rules);
    if grpc::is_grpc(&head.headers) {
        recorder.take_trailers();
    }
    match recorder.record_ready().await {
        Some(Ok(mut body)) => {
            let for_client = body.for_client();
            (CacheBody::with_trailers(for_client, body.trailers.clone()), then(Ok(body)).await)
        }
        Some(Err(reason)) => {
            recorder.hand_over(None);
            (CacheBody::playback(playback), then(Err(reason)).await)
        }
        None => {
            let recording = nested::in_current_fill(async move {
                let mut body = recorder.record_while_client_stays().await;
                let whole = body.as_mut().ok().map(WholeBody::for_client);
                let stored = then(body).await;
                // The client sees the end only now, so its next request finds the entry.
                recorder.hand_over(whole);
                stored
            });
            (CacheBody::playback(playback.fed_by(recording)), None)
        }
    }
}

impl WouldBeHit {
    /// A panic in one of the policy's closures ends the audit, and the client is none the worse.
    fn judge(self, rules: &Rules, head: &Parts, body: Option<Result<&WholeBody, Reason>>) {
        let Self { lookup, entry, requests } = self;
        let Some(audit) = Audit::begin(lookup, Arc::clone(&entry), requests, false) else { return };
        let difference = AssertUnwindSafe(|| {
            let observed = Observed::new(rules, head, body)?;
            Some((Observed::cached(&entry).is_like(&observed, rules), observed))
        });
        match catch_unwind(difference) {
            Ok(Some((true, _))) => audit.conclude(AuditResult::Match),
            Ok(Some((false, observed))) => {
                let hash = rules.comparison.is_exact().then(|| observed.hash());
                audit.conclude_after_grace(
                    AuditResult::Mismatch(observed.mismatch_with(&entry)),
                    hash,
                );
            }
            Ok(None) | Err(_) => {}
        }
    }
}
