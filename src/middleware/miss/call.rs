//! One call of the handler: what is kept of the request, and the verdict on the response.

use std::sync::Arc;

use http::header::{DATE, RANGE};
use http::{HeaderMap, Method, StatusCode, request, response};
use tokio::time::Instant;

use super::request::CacheableRequest;
use super::session::SessionWatch;
use crate::engine::nested::{self, Reader};
use crate::engine::{Draft, Fill, Variant};
use crate::http::{date, fields, tags, vary};
use crate::policy::response::{AnsweredRequest, Storable};
use crate::policy::rules::{Mode, Rules};
use crate::policy::unkeyed::Unkeyed;
use crate::policy::{downstream, reuse};
use crate::store::entry::{Content, Entry, Vary};
use crate::store::extra::Extra;
use crate::store::reuse::Failure;
use crate::store::scope::Scope;
use crate::{CacheTags, Reason};

#[derive(Clone)]
pub(in crate::middleware) struct HandlerCall {
    /// Of its head, only the method and the fields are left, as the client sent them.
    pub(super) request: CacheableRequest,
    /// The entry that was too old for the request.
    pub(super) stale: Option<Arc<Entry>>,
    /// Why the last response for the key was unshareable, if that was moments ago.
    last_unshareable: Option<Reason>,
    /// What the key's other variants vary by.
    directory: Option<Vary>,
    /// Collects the cached values that the handler reads.
    reader: Reader,
    session: SessionWatch,
    /// Kept with the entry, for audits.
    unkeyed: Option<Unkeyed>,
    started: Instant,
}

impl HandlerCall {
    /// With it comes the whole head of the request, for the handler.
    pub(in crate::middleware) fn new(
        mut request: CacheableRequest,
        stale: Option<Arc<Entry>>,
        fill: &Fill,
    ) -> (Self, request::Parts) {
        let unkeyed = request.unkeyed();
        let head = request.take_head();
        let call = Self {
            request,
            stale,
            last_unshareable: fill.lookup().last_unshareable_reason(),
            directory: fill.lookup().directory().cloned(),
            reader: fill.reader().clone(),
            session: SessionWatch::of(&head),
            unkeyed,
            started: Instant::now(),
        };
        (call, head)
    }

    pub(super) fn wants_range(&self) -> bool {
        self.request.head.method == Method::GET && self.request.head.headers.contains_key(RANGE)
    }

    pub(super) fn last_was_too_large(&self) -> bool {
        self.last_unshareable == Some(Reason::TooLarge)
    }

    fn judge(&self, head: &response::Parts, length: Option<u64>) -> Result<Storable, Reason> {
        let CacheableRequest { rules, cache, head: request, .. } = &self.request;
        if self.session.is_modified() {
            return Err(Reason::SetCookie);
        }
        if self.session.exists() && self.request.counts_as_anonymous() {
            let mistake = "a session's cookie is missing from `credential_cookies`; add it";
            rules.learned.complaints.log(
                None,
                "a signed-in user's response is not stored",
                mistake,
            );
            return Err(Reason::Credentials);
        }
        let (credentials, delay) = (cache.credentials(), self.started.elapsed());
        AnsweredRequest { rules, headers: &request.headers, credentials, delay }.judge(head, length)
    }

    /// Judges the head of a response, and returns what would be stored of it but for its body.
    /// `length` is that of the body, if it is known.
    pub(in crate::middleware) fn draft(
        &self,
        head: &mut response::Parts,
        length: Option<u64>,
    ) -> Result<Draft, Reason> {
        let CacheableRequest { rules, dependencies, .. } = &self.request;
        let (declared, declared_tags) = note_declared_tags(rules, head);
        let all_tags = [&dependencies.tags[..], &declared_tags].concat();

        let storable = self.judge(head, length)?;
        let mut extra = Extra::default();
        rules.extensions.store(&head.extensions, &mut extra)?;
        self.unkeyed.iter().for_each(|unkeyed| unkeyed.note_in(&mut extra));
        self.list_tags(&mut head.headers, &all_tags, &declared);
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
                extra,
                ..Content::default()
            },
            lifetime: storable.lifetime,
            declared,
            tags: all_tags,
            variant: storable.vary.map(|names| self.variant(names)),
        })
    }

    /// Writes the headers of `send_purge_keys` and `send_tags`, with what the handler has inherited
    /// by now. `own` has the names of its tags, and `declared` the scopes that its request lacks.
    pub(super) fn list_tags(&self, headers: &mut HeaderMap, own: &[String], declared: &[Scope]) {
        for header in &self.request.rules.purge_key_headers {
            let mut scopes = [&self.request.dependencies.scopes, declared].concat();
            self.reader.with_inherited(|inherited| scopes.extend(inherited.scopes()));
            header.write(headers, &Vec::from_iter(scopes.into_iter().map(Scope::purge_key)));
        }
        for header in &self.request.rules.tag_headers {
            self.reader.with_inherited(|inherited| match inherited.lacks_tag_names() {
                true => header.mark_incomplete(headers),
                false => header.write(headers, &inherited.added_to(own)),
            });
        }
    }

    /// A key has one list of names for all its variants. If each response put its own there, it
    /// would hide the variants that vary by others. So the list has the names of them all.
    fn variant(&self, own: Vary) -> Variant {
        let shared = self.directory.as_ref().and_then(|known| vary::union(known, &own));
        let skips_directory_write =
            shared == self.directory && shared.as_ref().is_some_and(|names| *names != own);
        let names = shared.unwrap_or(own);
        Variant { key: self.request.variant_key(&names), names, skips_directory_write }
    }

    /// For the handler's own answer to a HEAD, a range or a condition. Browsers and CDNs are told
    /// about it what they would be told about the whole response. Returns the scopes that it
    /// depends on beyond its request's, if it may be cached there.
    pub(super) fn add_downstream_headers(&self, head: &mut response::Parts) -> Option<Vec<Scope>> {
        let (rules, status) = (&self.request.rules, head.status);
        if matches!(status, StatusCode::PARTIAL_CONTENT | StatusCode::NOT_MODIFIED) {
            head.status = StatusCode::OK;
        }
        let tells =
            downstream::may_be_kept(rules, &head.headers) || rules.cdn_headers().next().is_some();
        let draft = tells.then(|| self.draft(head, None).ok()).flatten();
        head.status = status;
        let mut declared = draft?.declared;
        if !rules.has_body_veto() {
            downstream::offer(rules, status, &mut head.headers);
        }
        self.reader.with_inherited(|inherited| declared.extend(inherited.scopes()));
        Some(declared)
    }

    /// Whether the stale entry is still of more use than this failure.
    pub(super) fn stale_can_stand_in(&self, failure: Failure) -> bool {
        let (rules, now) = (&self.request.rules, Instant::now());
        self.stale.as_ref().is_some_and(|stale| {
            reuse::covers(rules, failure, stale, now) || stale.is_servable(now)
        })
    }

    /// Ends a fill that stores nothing. Usually that deletes the stale entry, and for a few seconds
    /// requests for the key don't wait for each other. A failure deletes nothing, and stops the
    /// waiting only if no stale entry can stand in. A response that says nothing about the key's
    /// next one does neither.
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

/// The tags that a response declares, and their scopes. A page that it is a part of depends on
/// them from now on, whether or not the response itself is stored.
pub(in crate::middleware) fn note_declared_tags(
    rules: &Rules,
    head: &response::Parts,
) -> (Vec<Scope>, Vec<String>) {
    let own_tags = head.extensions.get::<CacheTags>().into_iter().flat_map(|tags| &tags.0);
    // A response that a 304 has renewed has our own keys among these, which are no tags.
    let is_tag = |tag: &String| rules.purge_key_headers.is_empty() || !Scope::is_purge_key(tag);
    let listed_tags = tags::declared(&head.headers).map(String::from).filter(is_tag);
    let tags: Vec<String> = own_tags.cloned().chain(listed_tags).collect();
    let scopes: Vec<Scope> = tags.iter().map(|tag| Scope::tag(tag)).collect();
    nested::depend_on(&scopes, &tags);
    (scopes, tags)
}
