//! Storing a fill's response while the client gets it.

use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, ETAG};
use http::response::Parts;
use http::{HeaderMap, Method, Response, StatusCode};
use tokio::time::Instant;

use super::call::{HandlerCall, note_declared_tags};
use crate::Reason;
use crate::engine::{Draft, Fill};
use crate::http::{conditional, fields, grpc};
use crate::middleware::body::{Recorder, WholeBody};
use crate::middleware::hit::respond;
use crate::middleware::{CacheBody, InnerBody, write};
use crate::policy::body::{self, Refusal};
use crate::policy::downstream;
use crate::policy::response::make_etag;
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
    let rules = &call.request.rules;
    // There may be no `CacheLayer` left to see it: this can be a refresh, or its client has gone.
    write::invalidate_unseen(&call.request.cache, &response);
    let (mut head, body) = response.into_parts();
    let length = fields::content_length(&head.headers).or(body.size_hint().exact());
    let too_large = match length {
        Some(length) => length > rules.max_body_size as u64,
        // If the last one was too large, this one isn't buffered to find out.
        None => body.size_hint().lower() > rules.max_body_size as u64 || call.last_was_too_large(),
    };
    let (reason, is_overtaken) = match call.draft(&mut head, length) {
        Ok(draft) if !too_large => return record(call, fill, draft, head, body, length).await,
        Ok(draft) => (Reason::TooLarge, is_overtaken(call, &fill, &head, &draft.declared).await),
        Err(reason) => (reason, check_refused_head(call, &fill, &mut head, reason, &[]).await),
    };
    call.give_up(fill, reason, head.status.is_server_error().then_some(Failure::BadOrLate));
    let reason = if is_overtaken { Reason::Invalidated } else { reason };
    // A response that is only an extension has no body yet to take a range of.
    let wants_range = call.wants_range() && reason != Reason::Extension;
    if !wants_range || head.status != StatusCode::OK || length.is_none() || too_large {
        return Handled::Unstored(Response::from_parts(head, CacheBody::inner(body)), reason, None);
    }

    // The range is cut here. The handler may have done something that it should do only once, so
    // calling it again for the range is a last resort.
    let (mut recorder, playback) = Recorder::new(body, length, rules.max_body_size);
    match recorder.record_within(rules.max_wait).await {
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
    let (mut recorder, playback) = Recorder::new(body, length, rules.max_body_size);
    if request.method == Method::POST && grpc::is_grpc(&head.headers) {
        recorder.take_trailers();
    }
    let patience = if length.is_some() { rules.max_wait } else { rules.stream_wait };
    // A client that wants a part, or nothing, has no use for a stream.
    let ended = if call.wants_range()
        || respond::client_has_it(&head, &request.method, &request.headers, None)
    {
        Some(recorder.record_within(patience).await)
    } else {
        recorder.record_ready().await
    };
    if let Some(Ok(body)) = ended {
        return store_whole(call, fill, draft, head, body, Storing::Stored).await;
    }
    let overtaken =
        is_overtaken(call, &fill, &head, &draft.declared).await.then_some(Reason::Invalidated);
    if let Some(Err(reason)) = ended {
        call.give_up(fill, reason, failure_of_body(reason));
        recorder.hand_over(None);
        let response = Response::from_parts(head, CacheBody::playback(playback));
        return Handled::Unstored(response, overtaken.unwrap_or(reason), failure_of_body(reason));
    }
    let unstored = overtaken.or((!fill.can_store()).then_some(Reason::StoreError));
    // The body may read cached values as it goes.
    let reader = fill.reader().clone();
    let recording = store_stream(call.clone(), recorder, fill, (draft, head.clone()), patience);
    let body = CacheBody::playback(playback.fed_by(reader.scope(recording)));
    let outcome = Outcome::Miss(unstored.map_or(Ok(Storing::Streaming), Err));
    Handled::Answered(Response::from_parts(head, body), outcome)
}

/// For a response whose head goes out before the store has checked it, or that is not stored. A
/// cache downstream must not keep it either, if an invalidation has come since its handler began.
async fn is_overtaken(call: &HandlerCall, fill: &Fill, head: &Parts, declared: &[Scope]) -> bool {
    downstream::may_be_kept(&call.request.rules, &head.headers)
        && Box::pin(fill.is_overtaken(declared)).await
}

/// A head that is only beyond this cache's limits is still offered to a CDN. So it gets its tags,
/// as a stored one does, and this returns whether it [`is_overtaken`]. `renewed` has the scopes of
/// the entry that it renews, if any.
async fn check_refused_head(
    call: &HandlerCall,
    fill: &Fill,
    head: &mut Parts,
    reason: Reason,
    renewed: &[Scope],
) -> bool {
    if !reason.is_own_limit() {
        return false;
    }
    let (mut declared, tags) = note_declared_tags(&call.request.rules, head);
    declared.extend(renewed);
    let tags = [&call.request.dependencies.tags[..], &tags].concat();
    call.list_tags(&mut head.headers, &tags, &declared);
    is_overtaken(call, fill, head, &declared).await
}

/// Reads a streamed body at its own pace, whatever the client's, and stores it if it ends well.
async fn store_stream<R: InnerBody>(
    call: HandlerCall,
    mut recorder: Recorder<R>,
    mut fill: Box<Fill>,
    (mut draft, head): (Draft, Parts),
    patience: Duration,
) {
    let started = Instant::now();
    let recording = recorder.record_while_wanted(patience, || fill.is_wanted_without_client());
    let Some(mut ended) = recording.await else { return };
    if matches!(ended, Err(Reason::SlowBody)) {
        fill.release_waiters(Reason::SlowBody);
        ended = recorder.record_while_client_stays().await;
    }
    let (stored, whole) = match ended {
        Ok(body) => {
            draft.content.cost += started.elapsed();
            match add_body(&call, &mut draft, &head, &body) {
                Ok(()) => {
                    drop(body);
                    let (stored, data) = fill.store(draft).await;
                    (stored, Some(data))
                }
                Err(Refusal { reason, failure }) => {
                    call.give_up(fill, reason, failure);
                    (Err(reason), Some(body.data))
                }
            }
        }
        Err(reason) => {
            call.give_up(fill, reason, failure_of_body(reason));
            (Err(reason), None)
        }
    };
    if let Err(reason) = stored {
        tracing::debug!(reason = reason.as_str(), "a streamed response was not stored");
    }
    if let Some(probe) = &call.request.probe {
        probe.note(Outcome::Miss(stored));
    }
    // The client sees the end only now, so its next request is a hit.
    recorder.hand_over(whole);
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
    let body = WholeBody { data: body.clone(), trailers: None };
    match if confirmed { call.draft(&mut head, None) } else { Err(Reason::Status) } {
        Ok(mut draft) => {
            draft.content.made_etag = *made_etag;
            draft.declared.extend(stale.scopes.iter());
            store_whole(call, fill, draft, head, body, Storing::Revalidated).await
        }
        Err(reason) => {
            let is_overtaken =
                check_refused_head(call, &fill, &mut head, reason, &stale.scopes).await;
            call.give_up(fill, reason, None);
            answer_from(
                call,
                head,
                body,
                Err(if is_overtaken { Reason::Invalidated } else { reason }),
            )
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
    if let Err(Refusal { reason, failure }) = add_body(call, &mut draft, &head, &body) {
        let is_overtaken =
            reason.is_own_limit() && is_overtaken(call, &fill, &head, &draft.declared).await;
        call.give_up(fill, reason, failure);
        let reason = if is_overtaken { Reason::Invalidated } else { reason };
        if failure.is_none() {
            return answer_from(call, head, body, Err(reason));
        }
        let body = CacheBody::with_trailers(body.data, body.trailers);
        return Handled::Unstored(Response::from_parts(head, body), reason, failure);
    }
    if let (true, Some(etag)) = (draft.content.made_etag, draft.content.headers.get(ETAG)) {
        fields::set(&mut head.headers, ETAG, etag);
    }
    // The entry has its own copy, which comes back. A large body is not held twice meanwhile.
    body.data = Bytes::new();
    let stored;
    (stored, body.data) = fill.store(draft).await;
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
    WholeBody { data, trailers }: WholeBody,
    stored: Result<Storing, Reason>,
) -> Handled<R> {
    let (method, conditions) = (&call.request.head.method, call.request.conditions());
    let response = respond::from_whole(head, data, method, &conditions, None);
    Handled::Answered(
        response.map(|data| CacheBody::with_trailers(data, trailers)),
        Outcome::Miss(stored),
    )
}

/// A body that breaks off is as much a failure as an error in its place.
fn failure_of_body(reason: Reason) -> Option<Failure> {
    (reason == Reason::BrokenBody).then_some(Failure::Service)
}

/// Judges the whole response, and adds its body and the fields that follow from that.
pub(in crate::middleware) fn add_body(
    call: &HandlerCall,
    draft: &mut Draft,
    head: &Parts,
    WholeBody { data, trailers }: &WholeBody,
) -> Result<(), Refusal> {
    let (rules, content) = (&call.request.rules, &mut draft.content);
    draft.lifetime = body::judge(rules, head, data, trailers.as_ref())?.unwrap_or(draft.lifetime);
    call.list_tags(&mut content.headers, &draft.tags, &draft.declared);
    content.body = data.clone();
    match trailers {
        // With a length, HTTP/1.1 has no place for them.
        Some(trailers) => {
            content.extra.add_trailers(&fields::replayable(trailers, &rules.omitted_headers))
        }
        // A layer further out may make another body from the extension.
        None if content.extra.has_extensions() => {}
        None => describe_body(content),
    }
    Ok(())
}

fn describe_body(content: &mut Content) {
    let headers: &mut HeaderMap = &mut content.headers;
    if content.status == StatusCode::OK
        && !headers.contains_key(ETAG)
        && let Some(etag) = make_etag(&content.body)
    {
        fields::set(headers, ETAG, etag);
        content.made_etag = true;
    }
    if content.status != StatusCode::NO_CONTENT {
        fields::set(headers, CONTENT_LENGTH, content.body.len());
    }
}
