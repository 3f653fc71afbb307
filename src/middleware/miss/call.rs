//! One call of the handler: what is kept of the request, and the verdict on the response.

use std::sync::Arc;

use http::header::{CONTENT_LENGTH, DATE, ETAG, RANGE};
use http::{HeaderMap, Method, StatusCode, request, response};
use tokio::time::Instant;

use super::request::CacheableRequest;
use super::session::SessionWatch;
use crate::engine::nested::{self, Reader};
use crate::engine::{Draft, Fill, NewEntry, TtlOverride, Verdict};
use crate::http::{date, fields, tags, vary};
use crate::middleware::body::WholeBody;
use crate::policy::body::{self, Refusal};
use crate::policy::response::{AnsweredRequest, Storable, make_etag};
use crate::policy::rules::{Mode, Rules};
use crate::policy::unkeyed::Unkeyed;
use crate::policy::{downstream, reuse, ttl_override};
use crate::store::entry::{Content, Entry, Variant, Vary};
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

/// Why a response is not stored.
pub(in crate::middleware) struct Refused {
    pub(in crate::middleware) reason: Reason,
    /// The scopes that it has declared.
    pub(super) declared: Vec<Scope>,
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

    /// If the last one was too large, one of unknown length isn't buffered to find out.
    pub(super) fn is_too_large(&self, length: Option<u64>, at_least: u64) -> bool {
        length.unwrap_or(at_least) > self.request.rules.max_body_size as u64
            || (length.is_none() && self.last_unshareable == Some(Reason::TooLarge))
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
    ) -> Result<Draft, Refused> {
        self.draft_with(head, length, &[])
    }

    /// [`Self::draft`] for a response that also keeps the `scopes` of an entry that it renews.
    pub(super) fn draft_with(
        &self,
        head: &mut response::Parts,
        length: Option<u64>,
        scopes: &[Scope],
    ) -> Result<Draft, Refused> {
        let CacheableRequest { rules, dependencies, .. } = &self.request;
        let (mut declared, declared_tags) = note_declared_tags(rules, head);
        declared.extend(scopes);
        let all_tags = [&dependencies.tags[..], &declared_tags].concat();

        let mut extra = Extra::default();
        let storable = self.judge(head, length).and_then(|mut storable| {
            if let Some(TtlOverride(Some(ttl))) = self.request.ttl_override {
                storable.lifetime =
                    ttl_override::for_new_entry(rules, ttl, head, storable.lifetime, &mut extra);
                (!ttl.is_zero()).then_some(()).ok_or(Reason::NoLifetime)?;
            }
            rules.extensions.store(&head.extensions, &mut extra)?;
            let fits = length.is_none_or(|length| !self.is_too_large(Some(length), 0));
            fits.then_some(storable).ok_or(Reason::TooLarge)
        });
        // A response that is only beyond this cache's limits is still offered to a CDN.
        if storable.as_ref().err().is_none_or(|reason| reason.is_own_limit()) {
            self.list_tags(&mut head.headers, &all_tags, &declared);
        }
        let storable = match storable {
            Ok(storable) => storable,
            Err(reason) => return Err(Refused { reason, declared }),
        };
        if let Some(unkeyed) = &self.unkeyed {
            unkeyed.note_in(&mut extra);
        }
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
            is_awaited_elsewhere: true,
        })
    }

    /// Judges the whole response, and makes an entry of it, with the fields that follow from its body.
    pub(in crate::middleware) fn make_entry(
        &self,
        fill: &Fill,
        draft: &mut Draft,
        head: &response::Parts,
        WholeBody { data, trailers, .. }: &WholeBody,
    ) -> Result<NewEntry, Refusal> {
        let (rules, content) = (&self.request.rules, &mut draft.content);
        draft.lifetime =
            body::judge(rules, head, data, trailers.as_ref())?.unwrap_or(draft.lifetime);
        self.list_tags(&mut content.headers, &draft.tags, &draft.declared);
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
        fill.make_entry(draft).map_err(|reason| Refusal { reason, failure: None })
    }

    /// Writes the headers of `send_purge_keys` and `send_tags`, with what the handler has inherited
    /// by now. `own` has the names of its tags, and `declared` the scopes that its request lacks.
    fn list_tags(&self, headers: &mut HeaderMap, own: &[String], declared: &[Scope]) {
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
        let writes_directory =
            shared != self.directory || shared.as_ref().is_none_or(|names| *names == own);
        let names = shared.unwrap_or(own);
        Variant { key: self.request.variant_key(&names), names, writes_directory }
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
        if !downstream::may_refuse_body(rules, &head.headers) {
            downstream::offer(rules, status, &mut head.headers);
        }
        self.reader.with_inherited(|inherited| declared.extend(inherited.scopes()));
        Some(declared)
    }

    /// Whether the stale entry is still of more use than this failure.
    pub(super) fn stale_can_stand_in(&self, failure: Failure) -> bool {
        let (rules, now) = (&self.request.rules, Instant::now());
        self.stale.as_ref().is_some_and(|stale| {
            let lifetime = self.request.lifetime_of(stale);
            reuse::covers(rules, failure, stale, &lifetime, now)
                || stale.elapsed(now) < lifetime.while_revalidating
        })
    }

    /// The verdict on a response that is not stored.
    pub(super) fn verdict(
        &self,
        Refusal { reason, failure }: Refusal,
        status: StatusCode,
    ) -> Verdict {
        let is_busy = matches!(status, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS);
        if failure.is_some() || is_busy {
            return Verdict::Failed(reason, failure);
        }
        self.request.rules.learned.note_public(&self.request.key, false);
        let says_nothing_of_the_key = match reason {
            // We may have skipped this body only because the last one was too large. Don't renew
            // that mark, or the key is never tried again.
            Reason::TooLarge => self.last_unshareable == Some(Reason::TooLarge),
            Reason::TooManyTags => false,
            // One user's response may be private while the others' are not.
            _ => self.request.may_be_personal(),
        };
        if says_nothing_of_the_key {
            Verdict::Inconclusive(reason)
        } else {
            Verdict::Unshareable(reason)
        }
    }
}

fn describe_body(content: &mut Content) {
    if content.status == StatusCode::OK
        && !content.headers.contains_key(ETAG)
        && let Some(etag) = make_etag(&content.body)
    {
        fields::set(&mut content.headers, ETAG, etag);
        content.made_etag = true;
    }
    if content.status != StatusCode::NO_CONTENT {
        fields::set(&mut content.headers, CONTENT_LENGTH, content.body.len());
    }
}

/// The tags that a response declares, and their scopes. A page that it is a part of depends on
/// them from now on, whether or not the response itself is stored.
pub(in crate::middleware) fn note_declared_tags(
    rules: &Rules,
    head: &response::Parts,
) -> (Vec<Scope>, Vec<String>) {
    let own_tags = head.extensions.get::<CacheTags>().map_or(&[][..], |tags| &tags.0);
    // A response that a 304 has renewed has our own keys among these, which are no tags.
    let is_tag = |tag: &String| rules.purge_key_headers.is_empty() || !Scope::is_purge_key(tag);
    let listed_tags = tags::declared(&head.headers).map(String::from).filter(is_tag);
    let tags: Vec<String> = own_tags.iter().cloned().chain(listed_tags).collect();
    for tag in own_tags {
        rules.learned.complaints.check_plain(tag);
    }
    let scopes: Vec<Scope> = tags.iter().map(|tag| Scope::tag(tag)).collect();
    nested::depend_on(&scopes, &tags);
    (scopes, tags)
}
