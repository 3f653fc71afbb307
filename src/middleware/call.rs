//! One call of the handler: what is kept of the request, and the verdict on the response.

use std::sync::Arc;

use http::header::{CACHE_CONTROL, DATE};
use http::{HeaderMap, Method, Response, StatusCode, request, response};
use tokio::time::Instant;

use super::exchange::Answer;
use super::session::SessionWatch;
use super::subject::Subject;
use super::{answer, nesting};
use crate::engine::{Draft, Fill};
use crate::http::{date, fields, tags};
use crate::policy::response::{Answered, Storable};
use crate::policy::reuse::Failure;
use crate::policy::rules::Mode;
use crate::store::entry::{Content, Entry};
use crate::store::labels::Labels;
use crate::store::scope::Scope;
use crate::telemetry::{Outcome, Staleness};
use crate::{CacheTags, Reason};

#[derive(Clone)]
pub(super) struct Call {
    pub(super) subject: Subject,
    pub(super) method: Method,
    /// The request's fields as the client sent them.
    pub(super) asked: HeaderMap,
    /// Why the last response for the key was unshareable, if that was moments ago.
    pub(super) passed: Option<Reason>,
    /// The entry that was too old for the request.
    stale: Option<Arc<Entry>>,
    session: SessionWatch,
    started: Instant,
}

impl Call {
    pub(super) fn new(
        subject: Subject,
        request: &request::Parts,
        stale: Option<Arc<Entry>>,
        passed: Option<Reason>,
    ) -> Self {
        Self {
            subject,
            method: request.method.clone(),
            asked: request.headers.clone(),
            passed,
            stale,
            session: SessionWatch::of(request),
            started: Instant::now(),
        }
    }

    fn judge(&self, head: &response::Parts) -> Result<Storable, Reason> {
        if self.session.is_modified() {
            return Err(Reason::SetCookie);
        }
        let request = Answered {
            headers: &self.asked,
            credentials: self.subject.cache.credentials(),
            delay: self.started.elapsed(),
        };
        self.subject.rules.judge(request, head)
    }

    /// Judges a response, and returns what would be stored of it but for its body.
    pub(super) fn draft(&self, head: &mut response::Parts) -> Result<Draft, Reason> {
        let Subject { rules, key, dependencies, .. } = &self.subject;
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
                let variant = crate::policy::request::variant_key(key, &names, &self.asked);
                (names, variant)
            }),
        })
    }

    /// The handler's own answer to a HEAD, a range or a condition. Browsers and CDNs are told
    /// about it what they would be told about the whole response.
    pub(super) fn pass_on<R>(&self, response: Response<R>) -> Response<R> {
        let rules = &self.subject.rules;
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
    pub(super) fn outlives(&self, failure: Failure) -> bool {
        let (rules, now) = (&self.subject.rules, Instant::now());
        self.stale
            .as_ref()
            .is_some_and(|stale| rules.covers(failure, stale, now) || stale.is_servable(now))
    }

    /// A stale answer in place of a failure.
    pub(super) async fn fall_back<R>(&self, failure: Failure) -> Option<Answer<R>> {
        if !self.outlives(failure) {
            return None;
        }
        let entry = self.subject.cover_for(failure, &self.asked).await?;
        let response = answer::from_entry(entry, &self.method, &self.asked, Instant::now());
        Some((response, Outcome::Stale(Staleness::Error)))
    }

    /// Ends a fill that stores nothing. That also ends the stale entry, unless it is a failure.
    pub(super) fn give_up(&self, mut fill: Box<Fill>, reason: Reason, failure: Option<Failure>) {
        let uninformed = match reason {
            // A guess that the last response prompted must not keep itself alive.
            Reason::TooLarge => self.passed == Some(reason),
            // One user's response says nothing about the key.
            _ => self.subject.may_be_personal(&self.asked),
        };
        match failure {
            Some(failure) if self.outlives(failure) => fill.fail(),
            _ if uninformed => {}
            Some(_) => fill.release_waiters(reason),
            None => fill.decline(reason),
        }
    }
}
