//! A policy's settings, as the middleware reads them.

use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use http::{HeaderName, HeaderValue, StatusCode};

use super::learned::Learned;
use super::template::Template;
use crate::TagHeader;
use crate::http::query::QueryFilter;
use crate::store::entry::DEFAULT_MAX_BODY;
use crate::store::key::{Key, KeyHasher};

pub(crate) type KeyPart = Arc<dyn Fn(&Parts) -> Option<String> + Send + Sync>;

pub(crate) const DEFAULT_MAX_WAIT: Duration = Duration::from_secs(10);
/// A body of unknown length may never end, so its waiters give up sooner.
const DEFAULT_STREAM_WAIT: Duration = Duration::from_secs(2);

/// What it makes of a request, a response and an entry is in `request.rs`, `response.rs` and
/// `reuse.rs`.
///
/// Aligned, so that threads that count references to it don't slow those that read it.
#[derive(Clone)]
#[repr(align(64))]
pub(crate) struct Rules {
    /// Stands for every setting that shapes an entry, and is part of each key. So a policy
    /// never reads an entry that was made under other rules.
    pub(crate) fingerprint: Key,
    pub(crate) mode: Mode,
    pub(crate) audience: Audience,
    pub(crate) tags: Vec<Template>,
    pub(crate) namespaces: Vec<Template>,

    pub(crate) key_headers: Vec<HeaderName>,
    pub(crate) key_cookies: Vec<String>,
    pub(crate) key_parts: Vec<KeyPart>,
    pub(crate) query: QueryFilter,
    pub(crate) key_body: Option<BodyKey>,
    pub(crate) max_request_body_size: usize,

    pub(crate) status_ttls: Vec<(StatusCode, Duration)>,
    pub(crate) jitter: f64,
    /// The maximum age under sliding expiry.
    pub(crate) sliding: Option<Duration>,
    pub(crate) stale_while_revalidate: Duration,
    pub(crate) stale_if_error: Duration,
    pub(crate) keep_stale: Duration,
    pub(crate) soft_timeout: Option<Duration>,
    pub(crate) refresh_ahead: Duration,

    pub(crate) max_body_size: usize,
    pub(crate) event_streams: bool,
    pub(crate) omitted_headers: Vec<HeaderName>,
    pub(crate) cache_control: Option<HeaderValue>,
    pub(crate) tag_headers: Vec<TagHeader>,
    pub(crate) client_directives: bool,

    pub(crate) max_wait: Duration,
    pub(crate) stream_wait: Duration,
    pub(crate) fleet_lock: bool,
    pub(crate) fill_queue: bool,
    pub(crate) max_concurrent_fills: Option<usize>,
    pub(crate) finish_abandoned_fills: bool,
    pub(crate) stale_if_store_down: Duration,

    /// The first setting that can't work, with its fix.
    pub(crate) mistake: Option<String>,
    pub(crate) learned: Learned,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Ttl(Duration),
    FromHeaders,
    Never,
}

#[derive(Clone)]
pub(crate) enum Audience {
    /// Requests without credentials.
    Anonymous,
    Public,
    PerCredentials,
    PerUser(KeyPart),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BodyKey {
    Bytes,
    #[cfg(feature = "json")]
    Json,
}

impl Rules {
    pub(super) fn new(mode: Mode) -> Self {
        Self {
            fingerprint: KeyHasher::new("policy").finish(),
            mode,
            audience: Audience::Anonymous,
            tags: Vec::new(),
            namespaces: Vec::new(),
            key_headers: Vec::new(),
            key_cookies: Vec::new(),
            key_parts: Vec::new(),
            query: QueryFilter::default(),
            key_body: None,
            max_request_body_size: 1 << 20,
            status_ttls: Vec::new(),
            jitter: 0.0,
            sliding: None,
            stale_while_revalidate: Duration::ZERO,
            stale_if_error: Duration::ZERO,
            keep_stale: Duration::from_secs(3600),
            soft_timeout: None,
            refresh_ahead: Duration::ZERO,
            max_body_size: DEFAULT_MAX_BODY,
            event_streams: false,
            omitted_headers: Vec::new(),
            cache_control: None,
            tag_headers: Vec::new(),
            client_directives: false,
            max_wait: DEFAULT_MAX_WAIT,
            stream_wait: DEFAULT_STREAM_WAIT,
            fleet_lock: true,
            fill_queue: true,
            max_concurrent_fills: None,
            finish_abandoned_fills: false,
            stale_if_store_down: Duration::ZERO,
            mistake: None,
            learned: Learned::default(),
        }
    }

    /// Whether its keys call closures of the user's, which may hold anything.
    #[cfg(feature = "admin")]
    pub(super) fn has_closures(&self) -> bool {
        !self.key_parts.is_empty() || matches!(self.audience, Audience::PerUser(_))
    }

    pub(crate) fn is_per_user(&self) -> bool {
        matches!(self.audience, Audience::PerCredentials | Audience::PerUser(_))
    }
}
