//! Storing a fill's response while the client gets it.

use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, ETAG};
use http::response::Parts;
use http::{Response, StatusCode};
use tokio::time::Instant;

use super::call::HandlerCall;
use crate::Reason;
use crate::engine::{Draft, Fill};
use crate::http::{conditional, fields};
use crate::middleware::body::Recorder;
use crate::middleware::hit::respond;
use crate::middleware::{CacheBody, InnerBody};
use crate::policy::response::make_etag;
use crate::store::entry::{Content, Entry};
use crate::store::reuse::Failure;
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
    let (mut head, body) = response.into_parts();
    let length = fields::content_length(&head.headers).or(body.size_hint().exact());
    let too_large = match length {
        Some(length) => length > rules.max_body_size as u64,
        // If the last one was too large, this one isn't buffered to find out.
        None => body.size_hint().lower() > rules.max_body_size as u64 || call.last_was_too_large(),
    };
    let reason = match call.draft(&mut head) {
        Ok(draft) if !too_large => return record(call, fill, draft, head, body, length).await,
        Ok(_) => Reason::TooLarge,
        Err(reason) => reason,
    };
    call.give_up(fill, reason, head.status.is_server_error().then_some(Failure::Answer));
    if !call.wants_range() || head.status != StatusCode::OK || length.is_none() || too_large {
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

/// Stores a body that is whole already, and leaves any other to a task.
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
    let patience = if length.is_some() { rules.max_wait } else { rules.stream_wait };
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
            call.give_up(fill, reason, failure_of_body(reason));
            recorder.hand_over(None);
            let response = Response::from_parts(head, CacheBody::playback(playback));
            Handled::Unstored(response, reason, failure_of_body(reason))
        }
        None => {
            let storing =
                if fill.can_store() { Ok(Storing::Streaming) } else { Err(Reason::StoreError) };
            let playback =
                playback.fed_by(store_stream(call.clone(), recorder, fill, draft, patience));
            Handled::Answered(
                Response::from_parts(head, CacheBody::playback(playback)),
                Outcome::Miss(storing),
            )
        }
    }
}

/// Reads a streamed body at its own pace, whatever the client's, and stores it if it ends well.
async fn store_stream<R: InnerBody>(
    call: HandlerCall,
    mut recorder: Recorder<R>,
    mut fill: Box<Fill>,
    mut draft: Draft,
    patience: Duration,
) {
    let started = Instant::now();
    let mut ended = recorder.record_within(patience).await;
    if ended == Err(Reason::SlowBody) {
        fill.release_waiters(Reason::SlowBody);
        ended = recorder.record_while_client_stays().await;
    }
    let (stored, whole) = match ended {
        Ok(body) => {
            draft.content.cost += started.elapsed();
            add_body(&mut draft.content, body);
            let (stored, body) = fill.store(draft).await;
            (stored, Some(body))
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
    let Content { status, headers, body, made_etag, .. } = &stale.content;
    let confirmed = conditional::confirms(&head.headers, headers);
    (head.status, head.headers) = (*status, fields::updated(headers, &head.headers));
    match if confirmed { call.draft(&mut head) } else { Err(Reason::Status) } {
        Ok(mut draft) => {
            draft.content.made_etag = *made_etag;
            draft.declared.extend(stale.scopes.iter());
            store_whole(call, fill, draft, head, body.clone(), Storing::Revalidated).await
        }
        Err(reason) => {
            call.give_up(fill, reason, None);
            answer_from(call, head, body.clone(), Err(reason))
        }
    }
}

/// `success` is what to report if it is stored in the usual way.
async fn store_whole<R>(
    call: &HandlerCall,
    fill: Box<Fill>,
    mut draft: Draft,
    mut head: Parts,
    body: Bytes,
    success: Storing,
) -> Handled<R> {
    add_body(&mut draft.content, body);
    if let (true, Some(etag)) = (draft.content.made_etag, draft.content.headers.get(ETAG)) {
        fields::set(&mut head.headers, ETAG, etag);
    }
    let (stored, body) = fill.store(draft).await;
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
    body: Bytes,
    stored: Result<Storing, Reason>,
) -> Handled<R> {
    let request = &call.request.head;
    let response = respond::from_whole(head, body, &request.method, &request.headers, None);
    Handled::Answered(response.map(CacheBody::whole), Outcome::Miss(stored))
}

/// A body that breaks off is as much a failure as an error in its place.
fn failure_of_body(reason: Reason) -> Option<Failure> {
    (reason == Reason::BrokenBody).then_some(Failure::Service)
}

/// Adds the body, and the fields that follow from it.
fn add_body(content: &mut Content, body: Bytes) {
    if content.status == StatusCode::OK
        && !content.headers.contains_key(ETAG)
        && let Some(etag) = make_etag(&body)
    {
        fields::set(&mut content.headers, ETAG, etag);
        content.made_etag = true;
    }
    if content.status != StatusCode::NO_CONTENT {
        fields::set(&mut content.headers, CONTENT_LENGTH, body.len());
    }
    content.body = body;
}
