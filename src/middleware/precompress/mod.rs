//! [`CacheLayer::precompress`](crate::CacheLayer::precompress): answers from an entry go out encoded.
//!
//! The entry holds the plain body. Each answer from it is marked with its edition, by which the layer
//! finds an encoded copy. The look-up has said that the entry is valid, so copies need no invalidation.

mod copies;
mod encoding;
mod entity_tags;

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use http::header::{ACCEPT_RANGES, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, VARY};
use http::response::Parts;
use http::{Extensions, HeaderMap, HeaderValue, Method, Request, Response, StatusCode};

use self::copies::{Copies, CopyId};
use self::encoding::Encoding;
use super::future::Output;
use super::{CacheBody, InnerBody, PolicyFuture};
use crate::Cache;
use crate::http::fragments::PAGE_VARY;
use crate::http::list::members;
use crate::http::{fields, vary};
use crate::store::entry::Edition;
use crate::telemetry::mistakes::Complaints;

#[derive(Clone, Debug)]
pub(super) struct Precompressor(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    copies: Arc<Copies>,
    complaints: Complaints,
}

/// A response extension: it was made from this entry, which is worth encoding.
#[derive(Clone)]
struct Original {
    edition: Edition,
    body: Bytes,
}

/// What is kept of a request.
struct Wanted {
    encoding: Option<Encoding>,
    is_head: bool,
    /// The entity tags that its `If-None-Match` has for that encoding, as they are for the plain body.
    encoded_tags: Vec<Vec<u8>>,
}

impl Precompressor {
    pub(super) const DEFAULT_CAPACITY: usize = 32 << 20;

    pub(super) fn new(cache: &Cache, capacity: usize) -> Self {
        cache.mark_answers_with(mark);
        Self(Arc::new(Shared { copies: Copies::new(capacity), complaints: Complaints::default() }))
    }

    /// Has `call` answer the request, and encodes that answer if it is from an entry.
    pub(super) fn around<
        B,
        R: InnerBody,
        E: Send,
        F: Future<Output = Output<R, E>> + Send + 'static,
    >(
        self,
        mut request: Request<B>,
        call: impl FnOnce(Request<B>) -> F,
    ) -> PolicyFuture<R, E> {
        let (is_head, fields) = (request.method() == Method::HEAD, request.headers_mut());
        let encoding = Encoding::preferred(fields).filter(|_| !forbids_transforming(fields));
        let encoded_tags = entity_tags::restore_in_conditions(fields, encoding);
        let (wanted, answer) = (Wanted { encoding, is_head, encoded_tags }, call(request));
        PolicyFuture::pending(async move {
            let (mut head, body) = answer.await?.into_parts();
            let body = self.encode(&mut head, body, wanted).await;
            Ok(Response::from_parts(head, body))
        })
    }

    async fn encode<R: InnerBody>(
        &self,
        head: &mut Parts,
        body: CacheBody<R>,
        Wanted { encoding, is_head, encoded_tags }: Wanted,
    ) -> CacheBody<R> {
        // Also without an entry: the client's copy may be from one that has gone since.
        if let (StatusCode::NOT_MODIFIED, Some(encoding)) = (head.status, encoding)
            && entity_tags::is_among(&head.headers, &encoded_tags)
        {
            entity_tags::mark(&mut head.headers, encoding);
            add_vary(&mut head.headers);
        }
        let original = head.extensions.remove::<Original>();
        let Some(original) = original.filter(|_| !forbids_transforming(&head.headers)) else {
            return body;
        };
        add_vary(&mut head.headers);
        let is_part = matches!(head.status.as_u16(), 206 | 304 | 416);
        let Some(encoding) = encoding.filter(|_| !is_part) else { return body };
        if head.headers.contains_key(CONTENT_ENCODING) {
            let mistake =
                "a layer inside the CacheLayer compresses each hit; add it after the CacheLayer";
            self.0.complaints.log(None, "`precompress` does nothing", mistake);
            return body;
        }

        // A layer between the policy and this one may have changed the body, perhaps for this user.
        let length = original.body.len();
        let (is_unchanged, body) = match is_head {
            true => {
                (fields::content_length(&head.headers).is_none_or(|it| it == length as u64), body)
            }
            false => body.compare(&original.body),
        };
        if !is_unchanged {
            return body;
        }
        let id = CopyId { edition: original.edition, length, encoding };
        let Some(copy) = self.0.copies.get_or_make(id, original.body).await else { return body };
        fields::set(&mut head.headers, CONTENT_ENCODING, HeaderValue::from_static(encoding.name()));
        fields::set(&mut head.headers, CONTENT_LENGTH, copy.length);
        entity_tags::mark(&mut head.headers, encoding);
        // Ranges are of the plain body, so none continues this one.
        head.headers.remove(ACCEPT_RANGES);
        CacheBody::whole(if is_head { Bytes::new() } else { copy.body })
    }
}

fn mark(edition: Edition, fields: &HeaderMap, body: &Bytes) -> Extensions {
    let mut extensions = Extensions::new();
    if encoding::is_worthwhile(fields, body) {
        extensions.insert(Original { edition, body: body.clone() });
    }
    extensions
}

fn forbids_transforming(fields: &HeaderMap) -> bool {
    members(fields, CACHE_CONTROL).any(|directive| directive.eq_ignore_ascii_case(b"no-transform"))
}

/// The two usual cases allocate nothing.
fn add_vary(response: &mut HeaderMap) {
    static OF_A_PAGE: LazyLock<HeaderValue> =
        LazyLock::new(|| HeaderValue::from_static(format!("{PAGE_VARY}, accept-encoding").leak()));
    let mut lines = response.get_all(VARY).iter();
    let value = match (lines.next(), lines.next()) {
        (None, _) => const { HeaderValue::from_static("accept-encoding") },
        (Some(line), None) if line == PAGE_VARY => OF_A_PAGE.clone(),
        _ => return vary::add(response, ["accept-encoding"]),
    };
    fields::set(response, VARY, value);
}
