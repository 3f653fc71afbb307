//! One call of the handler: what is kept of the request, and the verdict on the response.

use std::sync::Arc;

use http::header::{CACHE_CONTROL, DATE, RANGE};
use http::{Method, Response, StatusCode, request, response};
use tokio::time::Instant;

use super::request::CacheableRequest;
use super::session::SessionWatch;
use crate::engine::{Draft, Fill};
use crate::http::{date, fields, tags};
use crate::middleware::nesting;
use crate::policy::response::{AnsweredRequest, Storable};
use crate::policy::rules::Mode;
use crate::store::entry::{Content, Entry};
use crate::store::labels::Labels;
use crate::store::reuse::Failure;
use crate::store::scope::Scope;
use crate::{CacheTags, Reason};

#[derive(Clone)]
pub(super) struct HandlerCall {
    /// Of its head, only the method and the fields are left, as the client sent them.
    pub(super) request: CacheableRequest,
    /// The entry that was too old for the request.
    pub(super) stale: Option<Arc<Entry>>,
    /// Why the last response for the key was unshareable, if that was moments ago.
    last_unshareable: Option<Reason>,
    session: SessionWatch,
    started: Instant,
}

impl HandlerCall {
    /// With it comes the whole head of the request, for the handler.
    pub(super) fn new(
        mut request: CacheableRequest,
        stale: Option<Arc<Entry>>,
        last_unshareable: Option<Reason>,
    ) -> (Self, request::Parts) {
        let head = request.take_head();
        let (session, started) = (SessionWatch::of(&head), Instant::now());
        (Self { request, stale, last_unshareable, session, started }, head)
    }

    pub(super) fn wants_range(&self) -> bool {
        self.request.head.method == Method::GET && self.request.head.headers.contains_key(RANGE)
    }

    pub(super) fn last_was_too_large(&self) -> bool {
        self.last_unshareable == Some(Reason::TooLarge)
    }

    fn judge(&self, head: &response::Parts) -> Result<Storable, Reason> {
        if self.session.is_modified() {
            return Err(Reason::SetCookie);
        }
        let request = AnsweredRequest {
            headers: &self.request.head.headers,
            credentials: self.request.cache.credentials(),
            delay: self.started.elapsed(),
        };
        self.request.rules.judge(request, head)
    }

    /// Judges a response, and returns what would be stored of it but for its body.
    pub(super) fn draft(&self, head: &mut response::Parts) -> Result<Draft, Reason> {
        let CacheableRequest { rules, dependencies, .. } = &self.request;
        let storable = self.judge(head)?;

        let mut all_tags = dependencies.tags.clone();
        all_tags.extend(
            head.extensions.get::<CacheTags>().into_iter().flat_map(|tags| tags.0.iter().cloned()),
        );
        all_tags.extend(tags::declared(&head.headers).map(String::from));
        rules.tag_headers.iter().for_each(|header| header.write(&mut head.headers, &all_tags));
        // RFC 9110 §6.6.1
        if rules.mode == Mode::FromHeaders
            && !head.headers.contains_key(DATE)
            && let Some(now) = date::format(date::now())
        {
            fields::set(&mut head.headers, DATE, now);
        }
        Ok(Draft {
            content: Content {
                status: head.status,
                headers: fields::replayable(&head.headers, &rules.omitted_headers),
                cost: self.started.elapsed(),
                labels: Labels::new(&all_tags),
                ..Content::default()
            },
            lifetime: storable.lifetime,
            declared: all_tags[dependencies.tags.len()..]
                .iter()
                .map(|tag| Scope::tag(tag))
                .collect(),
            variant: storable.vary.map(|names| {
                let variant = self.request.variant_key(&names);
                (names, variant)
            }),
        })
    }

    /// The handler's own answer to a HEAD, a range or a condition. Browsers and CDNs are told
    /// about it what they would be told about the whole response.
    pub(super) fn add_downstream_headers<R>(&self, response: Response<R>) -> Response<R> {
        let rules = &self.request.rules;
        let tells = rules.cache_control.is_some() || !rules.tag_headers.is_empty();
        if !tells || nesting::is_decided(&response) {
            return response;
        }
        let (mut head, body) = response.into_parts();
        let status = head.status;
        if matches!(status, StatusCode::PARTIAL_CONTENT | StatusCode::NOT_MODIFIED) {
            head.status = StatusCode::OK;
        }
        if self.draft(&mut head).is_ok()
            && let Some(value) = &rules.cache_control
        {
            fields::set(&mut head.headers, CACHE_CONTROL, value);
        }
        head.status = status;
        Response::from_parts(head, body)
    }

    /// Whether the stale entry is still of more use than this failure.
    pub(super) fn stale_can_stand_in(&self, failure: Failure) -> bool {
        let (rules, now) = (&self.request.rules, Instant::now());
        self.stale
            .as_ref()
            .is_some_and(|stale| rules.covers(failure, stale, now) || stale.is_servable(now))
    }

    /// Ends a fill that stores nothing. That deletes the stale entry too, unless the handler failed
    /// or this response says nothing about the key's next one.
    pub(super) fn give_up(&self, fill: Box<Fill>, reason: Reason, failure: Option<Failure>) {
        let says_nothing_of_the_key = match reason {
            // We may have skipped this body only because the last one was too large. Don't renew
            // that mark, or the key is never tried again.
            Reason::TooLarge => self.last_was_too_large(),
            // One user's response may be private while the others' are not.
            _ => self.request.may_be_personal(),
        };
        if failure.is_none() {
            self.request.rules.learned.note_public(&self.request.key, false);
        }
        match failure {
            Some(failure) if self.stale_can_stand_in(failure) => fill.fail_and_keep_stale(),
            _ if says_nothing_of_the_key => fill.skip_storing(),
            Some(_) => fill.fail_and_release_waiters(reason),
            None => fill.decline_and_evict(reason),
        }
    }
}
