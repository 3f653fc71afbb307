//! Running the handler for a fill, and storing its response while the client gets it.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, DATE, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, RANGE};
use http::{HeaderMap, HeaderName, Method, Request, Response, StatusCode, response};
use tokio::time::Instant;

use super::exchange::{Answer, Exchange, Subject};
use super::recorder::{Recorder, Tape};
use super::{CacheBody, Inner, InnerBody, answer, nesting, request_body, router};
use crate::engine::{Draft, Fill};
use crate::http::{conditional, date, fields, tags, vary};
use crate::outcome::{Outcome, Probe, Storing};
use crate::policy::response::Answered;
use crate::policy::reuse::Failure;
use crate::policy::rules::{Mode, Place};
use crate::store::entry::{Content, Entry};
use crate::store::labels::Labels;
use crate::store::scope::Scope;
use crate::{CacheTags, Reason};

/// The fields by which a client asks for less than the whole response.
pub(super) const CLIENT_CONDITIONS: [HeaderName; 4] =
    [IF_NONE_MATCH, IF_MODIFIED_SINCE, RANGE, IF_RANGE];

/// A fill whose handler has been called.
struct Filling {
    subject: Subject,
    method: Method,
    /// The request's fields as the client sent them.
    asked: HeaderMap,
    started: Instant,
}

/// What a fill has for the client.
enum Reply<R> {
    Done(Answer<R>),
    /// A whole response that wasn't stored, so no range has been cut from it.
    Unstored(Response<CacheBody<R>>, Reason),
}

impl<S, B: Send + 'static> Exchange<S, B> {
    /// `stale` is the entry being replaced, and `passed` why the last response was unshareable.
    pub(super) async fn fill<R: InnerBody>(
        self,
        fill: Box<Fill>,
        stale: Option<Arc<Entry>>,
        passed: Option<Reason>,
    ) -> Result<Answer<R>, S::Error>
    where
        S: Inner<B, R>,
    {
        let Self { mut service, mut parts, body, subject } = self;
        let (rules, depth) = (Arc::clone(&subject.rules), subject.depth);
        let is_get = parts.method == Method::GET;
        let ranged = (is_get && parts.headers.contains_key(RANGE)).then(|| parts.clone());
        let route = router::route(&parts).map(str::to_owned);
        let filling = Filling {
            subject,
            method: parts.method.clone(),
            asked: parts.headers.clone(),
            started: Instant::now(),
        };

        let conditions = CLIENT_CONDITIONS;
        let claim =
            nesting::pass_for_fill(&mut parts, depth, if is_get { &conditions } else { &[] });
        let validated = stale.as_ref().filter(|stale| {
            let Content { headers, made_etag, .. } = &stale.content;
            is_get
                && rules.mode == Mode::FromHeaders
                && conditional::add_validators(&mut parts.headers, headers, *made_etag)
        });
        let mut call = pin!(service.call(Request::from_parts(parts, body)));
        let result = tokio::select! {
            biased;
            result = &mut call => Some(result),
            () = claim.claimed() => None,
        };
        let result = match result {
            Some(result)
                if !claim.is_claimed() && !result.as_ref().is_ok_and(nesting::is_decided) =>
            {
                result
            }
            result => {
                route.inspect(|route| {
                    rules.learned.note_inner_policy(route, Place { depth, post: !is_get })
                });
                fill.decline(Reason::InnerPolicy);
                let response = match result {
                    Some(result) => result?,
                    None => call.await?,
                };
                return Ok((response.map(CacheBody::inner), Outcome::Bypass(Reason::InnerPolicy)));
            }
        };

        let failure = match &result {
            Ok(response) => response.status().is_server_error().then_some(Failure::Answer),
            Err(_) => Some(Failure::Service),
        };
        let reply = match (failure, &stale) {
            // A failure never replaces or ends an entry that is still of use.
            (Some(failure), Some(stale))
                if rules.covers(failure, stale, Instant::now())
                    || stale.is_servable(Instant::now()) =>
            {
                fill.fail();
                return match filling
                    .subject
                    .fall_back(failure, &filling.method, &filling.asked)
                    .await
                {
                    Some(answer) => Ok(answer),
                    None => Ok((result?.map(CacheBody::inner), Outcome::Miss(Err(Reason::Status)))),
                };
            }
            _ => match (result, validated) {
                (Err(error), _) => {
                    fill.decline(Reason::ServiceError);
                    return Err(error);
                }
                (Ok(response), Some(stale)) if response.status() == StatusCode::NOT_MODIFIED => {
                    Reply::Done(filling.renew(fill, stale, response.into_parts().0).await)
                }
                (Ok(response), _) => filling.store(fill, response, passed).await,
            },
        };

        match (reply, ranged.zip(request_body::empty::<B>())) {
            (Reply::Done(answer), _) => Ok(answer),
            // Only the handler can give a part of a large body without reading all of it.
            (Reply::Unstored(response, reason), Some((mut parts, body)))
                if response.status() == StatusCode::OK =>
            {
                drop(response);
                nesting::pass(&mut parts, depth);
                poll_fn(|cx| service.poll_ready(cx)).await?;
                let response = service.call(Request::from_parts(parts, body)).await?;
                Ok((response.map(CacheBody::inner), Outcome::Miss(Err(reason))))
            }
            (Reply::Unstored(response, reason), _) => Ok((
                answer::unless_not_modified(response, &filling.method, &filling.asked),
                Outcome::Miss(Err(reason)),
            )),
        }
    }
}

impl Filling {
    async fn store<R: InnerBody>(
        &self,
        fill: Box<Fill>,
        response: Response<R>,
        passed: Option<Reason>,
    ) -> Reply<R> {
        let rules = &self.subject.rules;
        let (mut head, body) = response.into_parts();
        let length = body.size_hint().exact().or_else(|| fields::content_length(&head.headers));
        let draft = self.draft(&mut head).and_then(|draft| {
            let least = length.unwrap_or(body.size_hint().lower());
            match passed {
                _ if least > rules.max_body_size as u64 => Err(Reason::TooLarge),
                // The last body of unknown length was too large, so this one isn't buffered to find out.
                Some(Reason::TooLarge) if length.is_none() => Err(Reason::TooLarge),
                _ => Ok(draft),
            }
        });
        let draft = match draft {
            Ok(draft) => draft,
            Err(reason) => {
                self.decline(fill, reason, passed);
                return Reply::Unstored(Response::from_parts(head, CacheBody::inner(body)), reason);
            }
        };

        let declared = fields::content_length(&head.headers).or(length);
        let (mut recorder, tape) = Recorder::new(body, declared, rules.max_body_size);
        // A client that wants a part, or nothing, has no use for a stream.
        let wants_less = self.method == Method::GET
            && (self.asked.contains_key(RANGE)
                || conditional::is_not_modified(&self.asked, &head.headers));
        let patience = if length.is_some() { rules.coalescing.max_wait } else { rules.stream_wait };
        let ended = if wants_less {
            Some(recorder.record_within(patience).await)
        } else {
            recorder.record_ready().await
        };
        match ended {
            Some(Ok(body)) => {
                let (answer, stored) = self.store_whole(fill, draft, head, body).await;
                Reply::Done((answer, Outcome::Miss(stored.map(|()| Storing::Stored))))
            }
            Some(Err(reason)) => {
                fill.decline(reason);
                recorder.hand_over();
                Reply::Unstored(Response::from_parts(head, CacheBody::tape(tape)), reason)
            }
            None => {
                let storing = if fill.cannot_store() {
                    Err(Reason::StoreError)
                } else {
                    Ok(Storing::Streaming)
                };
                let tape = Tape::fed_by(
                    tape,
                    record_and_store(recorder, fill, draft, patience, self.subject.probe.clone()),
                );
                Reply::Done((
                    Response::from_parts(head, CacheBody::tape(tape)),
                    Outcome::Miss(storing),
                ))
            }
        }
    }

    /// The handler says that `stale` is still good (RFC 9111 §4.3.4).
    async fn renew<R>(
        &self,
        fill: Box<Fill>,
        stale: &Entry,
        mut head: response::Parts,
    ) -> Answer<R> {
        let content = &stale.content;
        (head.status, head.headers) =
            (content.status, fields::updated(&content.headers, &head.headers));
        match self.draft(&mut head) {
            Ok(mut draft) => {
                draft.content.made_etag = content.made_etag;
                draft.declared.extend(stale.scopes.iter());
                let (response, stored) =
                    self.store_whole(fill, draft, head, content.body.clone()).await;
                (response, Outcome::Miss(stored.map(|()| Storing::Revalidated)))
            }
            Err(reason) => {
                self.decline(fill, reason, None);
                (
                    answer::from_whole(head, content.body.clone(), &self.method, &self.asked),
                    Outcome::Miss(Err(reason)),
                )
            }
        }
    }

    /// Judges a response, and returns what would be stored of it but for its body.
    fn draft(&self, head: &mut response::Parts) -> Result<Draft, Reason> {
        let Subject { cache, rules, key, dependencies, .. } = &self.subject;
        let request = Answered {
            headers: &self.asked,
            credentials: cache.credentials(),
            delay: self.started.elapsed(),
        };
        let storable = rules.judge(request, head)?;

        let mut all_tags = dependencies.tags.clone();
        all_tags.extend(
            head.extensions.get::<CacheTags>().into_iter().flat_map(|tags| tags.0.iter().cloned()),
        );
        all_tags.extend(tags::declared(&head.headers).map(String::from));
        rules.tag_headers.iter().for_each(|header| header.write(&mut head.headers, &all_tags));
        // RFC 9110 §6.6.1
        if let (Mode::FromHeaders, false, Some(now)) =
            (rules.mode, head.headers.contains_key(DATE), date::format(date::now()))
        {
            fields::set(&mut head.headers, DATE, now);
        }
        let headers = fields::replayable(&head.headers, &rules.omitted_headers);
        Ok(Draft {
            content: Content {
                status: head.status,
                headers,
                cost: request.delay,
                labels: Labels::new(&all_tags),
                ..Content::default()
            },
            lifetime: storable.lifetime,
            declared: all_tags[dependencies.tags.len()..]
                .iter()
                .map(|tag| Scope::tag(tag))
                .collect(),
            variant: storable.vary.map(|names| {
                let variant = vary::variant(key, &names, &self.asked);
                (names, variant)
            }),
        })
    }

    async fn store_whole<R>(
        &self,
        fill: Box<Fill>,
        mut draft: Draft,
        mut head: response::Parts,
        body: Bytes,
    ) -> (Response<CacheBody<R>>, Result<(), Reason>) {
        complete(&mut draft.content, body.clone());
        if let (true, Some(etag)) = (draft.content.made_etag, draft.content.headers.get(ETAG)) {
            fields::set(&mut head.headers, ETAG, etag);
        }
        let stored = fill.store(draft).await;
        (answer::from_whole(head, body, &self.method, &self.asked), stored)
    }

    fn decline(&self, fill: Box<Fill>, reason: Reason, passed: Option<Reason>) {
        // One user's response says nothing about the key. Nor does a guess that the last
        // response prompted, which must not keep itself alive.
        let uninformed = self.subject.may_be_personal(&self.asked)
            || (reason == Reason::TooLarge && passed == Some(reason));
        if !uninformed {
            fill.decline(reason);
        }
    }
}

/// Reads a streamed body at its own pace, whatever the client's, and stores it if it ends well.
async fn record_and_store<R: InnerBody>(
    mut recorder: Recorder<R>,
    mut fill: Box<Fill>,
    mut draft: Draft,
    patience: std::time::Duration,
    probe: Option<Probe>,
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
            fill.decline(reason);
            Err(reason)
        }
    };
    if let Err(reason) = stored {
        tracing::debug!(reason = reason.as_str(), "a streamed response was not stored");
    }
    probe.inspect(|probe| probe.note(Outcome::Miss(stored.map(|()| Storing::Stored))));
    // The client sees the end only now, so its next request is a hit.
    recorder.hand_over();
}

/// Adds the body, and the fields that follow from it.
fn complete(content: &mut Content, body: Bytes) {
    if content.status == StatusCode::OK
        && !content.headers.contains_key(ETAG)
        && let Some(etag) = conditional::make_etag(&body)
    {
        fields::set(&mut content.headers, ETAG, etag);
        content.made_etag = true;
    }
    if content.status != StatusCode::NO_CONTENT {
        fields::set(&mut content.headers, CONTENT_LENGTH, body.len());
    }
    content.body = body;
}
