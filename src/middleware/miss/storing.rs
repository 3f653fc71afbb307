//! Storing a fill's response while the client gets it.

use std::time::Duration;

use http::header::ETAG;
use http::response::Parts;
use http::{Method, Response, StatusCode};
use tokio::time::Instant;

use super::call::{HandlerCall, Refused};
use crate::Reason;
use crate::engine::{Draft, Fill, Verdict};
use crate::http::{conditional, fields, grpc};
use crate::middleware::body::{Recorder, Stored, WholeBody};
use crate::middleware::hit::respond;
use crate::middleware::{CacheBody, InnerBody, write};
use crate::policy::body::Refusal;
use crate::policy::downstream;
use crate::store::entry::{Content, Entry};
use crate::store::reuse::Failure;
use crate::store::scope::Scope;
use crate::telemetry::{Outcome, Storing};

/// What became of the handler's response.
pub(super) enum Handled<R> {
    /// This is the client's answer.
    Answered(Response<CacheBody<R>>, Outcome),
    /// It wasn't stored, and is still whole: the client's range and conditions are yet to apply.
    Unstored(Response<CacheBody<R>>, Reason, Option<Failure>),
}

pub(super) async fn store<R: InnerBody>(
    call: &HandlerCall,
    fill: Box<Fill>,
    response: Response<R>,
) -> Handled<R> {
    let (cache, rules) = (&call.request.cache, &call.request.rules);
    // There may be no `CacheLayer` left to see it: this can be a refresh, or its client has gone.
    write::invalidate_unseen(cache, &response);
    let (mut head, body) = response.into_parts();
    let length = fields::content_length(&head.headers).or(body.size_hint().exact());
    let is_too_large = call.is_too_large(length, body.size_hint().lower());
    let Refused { reason, declared } = match call.draft(&mut head, length) {
        Ok(draft) if !is_too_large => return record(call, fill, draft, head, body, length).await,
        Ok(draft) => Refused { reason: Reason::TooLarge, declared: draft.declared },
        Err(refused) => refused,
    };
    let failure = head.status.is_server_error().then_some(Failure::BadOrLate);
    let reason = refuse(call, fill, &head, &declared, Refusal { reason, failure }).await;
    // A response that is only an extension has no body yet to take a range of.
    let wants_range = call.wants_range() && reason != Reason::Extension;
    if !wants_range || head.status != StatusCode::OK || length.is_none() || is_too_large {
        return Handled::Unstored(Response::from_parts(head, CacheBody::inner(body)), reason, None);
    }

    // The range is cut here. The handler may have done something that it should do only once, so
    // calling it again for the range is a last resort.
    let (mut recorder, playback) = Recorder::new(body, length, cache, rules);
    match recorder.record_within(rules.fill.max_wait).await {
        Ok(body) => answer_from(call, head, body, Err(reason)),
        Err(_) => {
            recorder.hand_over(None);
            Handled::Unstored(
                Response::from_parts(head, CacheBody::playback(playback)),
                reason,
                None,
            )
        }
    }
}

/// Ends a fill that stores nothing, and returns the reason to report. A response that is only beyond
/// this cache's limits may be kept downstream, unless an invalidation has overtaken it.
async fn refuse(
    call: &HandlerCall,
    fill: Box<Fill>,
    head: &Parts,
    declared: &[Scope],
    refusal: Refusal,
) -> Reason {
    let reason = refusal.reason;
    let is_overtaken = reason.is_own_limit() && is_overtaken(call, &fill, head, declared).await;
    let _ = Box::pin(fill.end(call.verdict(refusal, head.status))).await;
    if is_overtaken { Reason::Invalidated } else { reason }
}

/// For a response whose head goes out before the store has checked it, or that is not stored. A
/// cache downstream must not keep it either, if an invalidation has come since its handler began.
async fn is_overtaken(call: &HandlerCall, fill: &Fill, head: &Parts, declared: &[Scope]) -> bool {
    downstream::may_be_kept(&call.request.rules, &head.headers)
        && Box::pin(fill.is_overtaken(declared)).await
}

/// Stores a body that is whole already, or waits for its end if the client wants a range or has the
/// response. Any other body is stored while it streams to the client.
async fn record<R: InnerBody>(
    call: &HandlerCall,
    fill: Box<Fill>,
    draft: Draft,
    head: Parts,
    body: R,
    length: Option<u64>,
) -> Handled<R> {
    let (rules, request) = (&call.request.rules, &call.request.head);
    call.request.note_sharing(&head.headers);
    let (mut recorder, playback) = Recorder::new(body, length, &call.request.cache, rules);
    if request.method == Method::POST && grpc::is_grpc(&head.headers) {
        recorder.take_trailers();
    }
    let patience = if length.is_some() { rules.fill.max_wait } else { rules.stream_wait };
    // A client that wants a part, or nothing, has no use for a stream.
    let ended = if call.wants_range()
        || respond::client_has_it(&head, &request.method, &request.headers, None)
    {
        Some(recorder.record_within(patience).await)
    } else {
        recorder.record_ready().await
    };
    match ended {
        Some(Ok(body)) => store_whole(call, fill, draft, head, body, Storing::Stored).await,
        Some(Err(reason)) => {
            let refusal @ Refusal { failure, .. } = refusal_of_body(reason);
            let reason = refuse(call, fill, &head, &draft.declared, refusal).await;
            recorder.hand_over(None);
            Handled::Unstored(
                Response::from_parts(head, CacheBody::playback(playback)),
                reason,
                failure,
            )
        }
        None => {
            let stored = match is_overtaken(call, &fill, &head, &draft.declared).await {
                true => Err(Reason::Invalidated),
                false => fill.can_store().then_some(Storing::Streaming).ok_or(Reason::StoreError),
            };
            // The body may read cached values as it goes.
            let reader = fill.reader().clone();
            let recording =
                store_stream(call.clone(), recorder, fill, (draft, head.clone()), patience);
            let body = CacheBody::playback(playback.fed_by(reader.scope(recording)));
            Handled::Answered(Response::from_parts(head, body), Outcome::Miss(stored))
        }
    }
}

/// Reads a streamed body ahead of its client, and stores it if it ends well. `None` if nobody wants it.
async fn store_stream<R: InnerBody>(
    call: HandlerCall,
    mut recorder: Recorder<R>,
    mut fill: Box<Fill>,
    (mut draft, head): (Draft, Parts),
    patience: Duration,
) -> Option<Stored> {
    let started = Instant::now();
    let mut ended =
        recorder.record_while_wanted(patience, || fill.is_wanted_without_client()).await?;
    if matches!(ended, Err(Reason::SlowBody)) {
        fill.release_waiters(Reason::SlowBody);
        ended = recorder.record_while_client_stays().await;
    }
    draft.content.cost += started.elapsed();
    let entry = ended.as_mut().map_err(|reason| refusal_of_body(*reason)).and_then(|body| {
        let entry = call.make_entry(&fill, &mut draft, &head, body)?;
        body.data = entry.content().body.clone();
        Ok(entry)
    });
    let verdict = entry.map_or_else(|refusal| call.verdict(refusal, head.status), Verdict::Store);
    let stored = fill.end(verdict).await;
    if let Err(reason) = stored {
        tracing::debug!(reason = reason.as_str(), "a streamed response was not stored");
    }
    // The client sees the end only now, so its next request is a hit.
    recorder.hand_over(ended.as_mut().ok().map(WholeBody::for_client));
    Some(stored)
}

/// The handler says that `stale` is still good (RFC 9111 §4.3.4).
pub(super) async fn renew<R>(
    call: &HandlerCall,
    fill: Box<Fill>,
    stale: &Entry,
    mut head: Parts,
) -> Handled<R> {
    let Content { status, headers, body, made_etag, extra, .. } = &stale.content;
    let confirmed = conditional::confirms(&head.headers, headers);
    (head.status, head.headers) = (*status, fields::updated(headers, &head.headers));
    if let Some(mut kept) = call.request.rules.extensions.restore(extra) {
        kept.extend(head.extensions);
        head.extensions = kept;
    }
    let body = WholeBody::from(body.clone());
    let unconfirmed = Refused { reason: Reason::Status, declared: Vec::new() };
    match if confirmed { call.draft_with(&mut head, None, &stale.scopes) } else { Err(unconfirmed) }
    {
        Ok(mut draft) => {
            draft.content.made_etag = *made_etag;
            store_whole(call, fill, draft, head, body, Storing::Revalidated).await
        }
        Err(Refused { reason, declared }) => {
            let reason =
                refuse(call, fill, &head, &declared, Refusal { reason, failure: None }).await;
            answer_from(call, head, body, Err(reason))
        }
    }
}

/// `success` is what to report if it is stored in the usual way.
async fn store_whole<R>(
    call: &HandlerCall,
    fill: Box<Fill>,
    mut draft: Draft,
    mut head: Parts,
    mut body: WholeBody,
    success: Storing,
) -> Handled<R> {
    let entry = match call.make_entry(&fill, &mut draft, &head, &body) {
        Ok(entry) => entry,
        Err(refusal @ Refusal { failure, .. }) => {
            let reason = refuse(call, fill, &head, &draft.declared, refusal).await;
            if failure.is_none() {
                return answer_from(call, head, body, Err(reason));
            }
            let body = CacheBody::with_trailers(body.for_client(), body.trailers);
            return Handled::Unstored(Response::from_parts(head, body), reason, failure);
        }
    };
    let Content { made_etag, headers, body: data, .. } = entry.content();
    if let (true, Some(etag)) = (made_etag, headers.get(ETAG)) {
        fields::set(&mut head.headers, ETAG, etag);
    }
    head.extensions.extend(call.request.cache.marks(entry.edition(), headers, data));
    body.data = data.clone();
    drop(draft);
    let stored = fill.end(Verdict::Store(entry)).await;
    answer_from(
        call,
        head,
        body,
        stored.map(|how| if how == Storing::Stored { success } else { how }),
    )
}

fn answer_from<R>(
    call: &HandlerCall,
    head: Parts,
    mut body: WholeBody,
    stored: Stored,
) -> Handled<R> {
    let (method, conditions) = (&call.request.head.method, call.request.conditions());
    let response = respond::from_whole(head, body.for_client(), method, &conditions, None);
    let response = response.map(|data| CacheBody::with_trailers(data, body.trailers));
    Handled::Answered(response, Outcome::Miss(stored))
}

/// A body that breaks off is as much a failure as an error in its place.
fn refusal_of_body(reason: Reason) -> Refusal {
    Refusal { reason, failure: (reason == Reason::BrokenBody).then_some(Failure::Service) }
}
