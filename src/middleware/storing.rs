//! Storing a fill's response while the client gets it.

use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, ETAG, RANGE};
use http::response::Parts;
use http::{Method, Response, StatusCode};
use tokio::time::Instant;

use super::call::Call;
use super::exchange::Answer;
use super::recorder::Recorder;
use super::{CacheBody, InnerBody, answer};
use crate::Reason;
use crate::engine::{Draft, Fill};
use crate::http::{conditional, fields};
use crate::policy::reuse::Failure;
use crate::store::entry::{Content, Entry};
use crate::telemetry::{Outcome, Storing};

/// What a fill has for the client.
pub(super) enum Reply<R> {
    Done(Answer<R>),
    /// A whole response that wasn't stored, so no range has been cut from it.
    Unstored(Response<CacheBody<R>>, Reason),
}

impl Call {
    pub(super) async fn store<R: InnerBody>(
        &self,
        fill: Box<Fill>,
        response: Response<R>,
    ) -> Reply<R> {
        let rules = &self.subject.rules;
        let (mut head, body) = response.into_parts();
        let length = fields::content_length(&head.headers).or(body.size_hint().exact());
        let too_large = match length {
            Some(length) => length > rules.max_body_size as u64,
            // If the last one was too large, this one isn't buffered to find out.
            None => {
                body.size_hint().lower() > rules.max_body_size as u64
                    || self.passed == Some(Reason::TooLarge)
            }
        };
        let reason = match self.draft(&mut head) {
            Ok(draft) if !too_large => return self.record(fill, draft, head, body, length).await,
            Ok(_) => Reason::TooLarge,
            Err(reason) => reason,
        };
        self.give_up(fill, reason, head.status.is_server_error().then_some(Failure::Answer));
        if !self.wants_range() || head.status != StatusCode::OK || length.is_none() || too_large {
            return Reply::Unstored(Response::from_parts(head, CacheBody::inner(body)), reason);
        }

        // The handler may have done something that it does once, so a second call is a last resort.
        let (mut recorder, tape) = Recorder::new(body, length, rules.max_body_size);
        let ended = recorder.record_within(rules.coalescing.max_wait).await;
        recorder.hand_over();
        match ended {
            Ok(body) => Reply::Done(self.answer(head, body, Err(reason))),
            Err(_) => Reply::Unstored(Response::from_parts(head, CacheBody::tape(tape)), reason),
        }
    }

    /// Stores a body that is whole already, and leaves any other to a task.
    async fn record<R: InnerBody>(
        &self,
        fill: Box<Fill>,
        draft: Draft,
        head: Parts,
        body: R,
        length: Option<u64>,
    ) -> Reply<R> {
        let rules = &self.subject.rules;
        let (mut recorder, tape) = Recorder::new(body, length, rules.max_body_size);
        let patience = if length.is_some() { rules.coalescing.max_wait } else { rules.stream_wait };
        // A client that wants a part, or nothing, has no use for a stream.
        let ended =
            if self.wants_range() || answer::is_known(&head, &self.method, &self.asked, None) {
                Some(recorder.record_within(patience).await)
            } else {
                recorder.record_ready().await
            };
        match ended {
            Some(Ok(body)) => {
                Reply::Done(self.store_whole(fill, draft, head, body, Storing::Stored).await)
            }
            Some(Err(reason)) => {
                self.give_up(fill, reason, failure_of_body(reason));
                if let Some(failure) = failure_of_body(reason)
                    && let Some(answer) = self.fall_back(failure).await
                {
                    return Reply::Done(answer);
                }
                recorder.hand_over();
                Reply::Unstored(Response::from_parts(head, CacheBody::tape(tape)), reason)
            }
            None => {
                let storing = if fill.cannot_store() {
                    Err(Reason::StoreError)
                } else {
                    Ok(Storing::Streaming)
                };
                let tape = tape.fed_by(self.clone().store_stream(recorder, fill, draft, patience));
                let response = Response::from_parts(head, CacheBody::tape(tape));
                Reply::Done((response, Outcome::Miss(storing)))
            }
        }
    }

    /// Reads a streamed body at its own pace, whatever the client's, and stores it if it ends well.
    async fn store_stream<R: InnerBody>(
        self,
        mut recorder: Recorder<R>,
        mut fill: Box<Fill>,
        mut draft: Draft,
        patience: Duration,
    ) {
        let started = Instant::now();
        let mut ended = recorder.record_within(patience).await;
        if ended == Err(Reason::SlowBody) {
            fill.release_waiters(Reason::SlowBody);
            ended = recorder.record_while_heard().await;
        }
        let stored = match ended {
            Ok(body) => {
                draft.content.cost += started.elapsed();
                complete(&mut draft.content, body);
                fill.store(draft).await
            }
            Err(reason) => {
                self.give_up(fill, reason, failure_of_body(reason));
                Err(reason)
            }
        };
        if let Err(reason) = stored {
            tracing::debug!(reason = reason.as_str(), "a streamed response was not stored");
        }
        if let Some(probe) = &self.subject.probe {
            probe.note(Outcome::Miss(stored.map(|()| Storing::Stored)));
        }
        // The client sees the end only now, so its next request is a hit.
        recorder.hand_over();
    }

    /// The handler says that `stale` is still good (RFC 9111 §4.3.4).
    pub(super) async fn renew<R>(
        &self,
        fill: Box<Fill>,
        stale: &Entry,
        mut head: Parts,
    ) -> Answer<R> {
        let Content { status, headers, body, made_etag, .. } = &stale.content;
        let confirmed = conditional::confirms(&head.headers, headers);
        (head.status, head.headers) = (*status, fields::updated(headers, &head.headers));
        match if confirmed { self.draft(&mut head) } else { Err(Reason::Status) } {
            Ok(mut draft) => {
                draft.content.made_etag = *made_etag;
                draft.declared.extend(stale.scopes.iter());
                self.store_whole(fill, draft, head, body.clone(), Storing::Revalidated).await
            }
            Err(reason) => {
                self.give_up(fill, reason, None);
                self.answer(head, body.clone(), Err(reason))
            }
        }
    }

    async fn store_whole<R>(
        &self,
        fill: Box<Fill>,
        mut draft: Draft,
        mut head: Parts,
        body: Bytes,
        storing: Storing,
    ) -> Answer<R> {
        complete(&mut draft.content, body.clone());
        if let (true, Some(etag)) = (draft.content.made_etag, draft.content.headers.get(ETAG)) {
            fields::set(&mut head.headers, ETAG, etag);
        }
        let stored = fill.store(draft).await;
        self.answer(head, body, stored.map(|()| storing))
    }

    fn answer<R>(&self, head: Parts, body: Bytes, stored: Result<Storing, Reason>) -> Answer<R> {
        (
            answer::from_whole(head, body, &self.method, &self.asked, None).map(CacheBody::whole),
            Outcome::Miss(stored),
        )
    }

    fn wants_range(&self) -> bool {
        self.method == Method::GET && self.asked.contains_key(RANGE)
    }
}

/// A body that breaks off is as much a failure as an error in its place.
fn failure_of_body(reason: Reason) -> Option<Failure> {
    (reason == Reason::BrokenBody).then_some(Failure::Service)
}

/// Adds the body, and the fields that follow from it.
fn complete(content: &mut Content, body: Bytes) {
    if content.status == StatusCode::OK
        && !content.headers.contains_key(ETAG)
        && let Some(etag) = crate::policy::response::make_etag(&body)
    {
        fields::set(&mut content.headers, ETAG, etag);
        content.made_etag = true;
    }
    if content.status != StatusCode::NO_CONTENT {
        fields::set(&mut content.headers, CONTENT_LENGTH, body.len());
    }
    content.body = body;
}
