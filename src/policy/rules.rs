//! A policy's settings, as the middleware reads them.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, response};

use super::checks::{BodyComparison, Checks};
use super::credentials::Credentials;
use super::extensions::ExtensionRules;
use super::learned::Learned;
use super::template::Template;
use crate::fill_options::FillOptions;
use crate::http::directives::Directives;
use crate::http::freshness::Terms;
use crate::http::query::QueryFilter;
use crate::http::tags::DEFAULT_MAX_HEADER_SIZE;
use crate::store::entry::{Ageing, DEFAULT_MAX_BODY};
use crate::store::key::{Key, KeyHasher};
use crate::{Reason, TagHeader};

pub(crate) type KeyPart = Arc<dyn Fn(&Parts) -> Option<String> + Send + Sync>;
type RequestVeto = Arc<dyn Fn(&Parts) -> bool + Send + Sync>;
type BodyVeto = Arc<dyn Fn(&[u8]) -> bool + Send + Sync>;
type ResponseVeto = Arc<dyn Fn(&response::Parts, &[u8]) -> bool + Send + Sync>;

/// A body of unknown length may never end, so its waiters give up sooner.
const DEFAULT_STREAM_WAIT: Duration = Duration::from_secs(2);

/// Aligned, so that threads that count references to it don't slow those that read it.
#[derive(Clone)]
#[repr(align(64))]
pub(crate) struct Rules {
    /// Stands for every setting that shapes an entry, and is part of each key. So a policy
    /// never reads an entry that was made under other rules.
    pub(crate) fingerprint: Key,
    pub(crate) mode: Mode,
    pub(crate) audience: Audience,
    pub(crate) share_anonymous: bool,
    /// Under `share_anonymous`, the rules for requests that name nobody.
    pub(super) for_anonymous: Derived,
    pub(crate) vetoes: Vetoes,
    pub(crate) tags: Vec<Template>,
    pub(crate) namespaces: Vec<Template>,

    pub(crate) key_headers: Vec<HeaderName>,
    pub(crate) key_cookies: Vec<String>,
    pub(crate) key_parts: Vec<KeyPart>,
    pub(crate) query: QueryFilter,
    pub(crate) key_body: Option<BodyKey>,
    pub(crate) max_request_body_size: usize,

    pub(crate) status_ttls: Vec<(StatusCode, Duration)>,
    pub(crate) grpc_status_ttls: Vec<(u64, Duration)>,
    pub(crate) ageing: Ageing,
    pub(crate) keep_stale: Duration,

    pub(crate) max_body_size: usize,
    pub(crate) event_streams: bool,
    pub(crate) replay_csp_nonces: bool,
    pub(crate) extensions: ExtensionRules,
    pub(crate) omitted_headers: Vec<HeaderName>,
    /// `Cache-Control` and its kin, for browsers and CDNs.
    pub(crate) downstream_fields: Vec<(HeaderName, HeaderValue)>,
    pub(crate) tag_headers: Vec<TagHeader>,
    pub(crate) purge_key_headers: Vec<TagHeader>,
    pub(crate) max_tag_header_size: usize,
    pub(crate) client_directives: bool,

    pub(crate) fill: FillOptions,
    pub(crate) stream_wait: Duration,
    pub(crate) ready_on_miss: bool,

    pub(crate) checks: Checks,
    pub(crate) comparison: BodyComparison,
    #[cfg(feature = "semantic")]
    pub(crate) semantic: Option<crate::semantic::Semantic>,

    /// The first setting that can't work, with its fix.
    pub(crate) mistake: Option<String>,
    pub(crate) learned: Learned,
}

/// Rules that are made from others when they are first needed.
#[derive(Clone, Default)]
pub(super) struct Derived(OnceLock<Arc<Rules>>);

/// The closures of `bypass_if`, `bypass_if_body` and `store_if`.
#[derive(Clone, Default)]
pub(crate) struct Vetoes {
    pub(super) requests: Vec<RequestVeto>,
    pub(super) bodies: Vec<BodyVeto>,
    pub(super) responses: Vec<ResponseVeto>,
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
            share_anonymous: false,
            for_anonymous: Derived::default(),
            vetoes: Vetoes::default(),
            tags: Vec::new(),
            namespaces: Vec::new(),
            key_headers: Vec::new(),
            key_cookies: Vec::new(),
            key_parts: Vec::new(),
            query: QueryFilter::default(),
            key_body: None,
            max_request_body_size: 1 << 20,
            status_ttls: Vec::new(),
            grpc_status_ttls: Vec::new(),
            ageing: Ageing::default(),
            keep_stale: Duration::from_secs(3600),
            max_body_size: DEFAULT_MAX_BODY,
            event_streams: false,
            replay_csp_nonces: false,
            extensions: ExtensionRules::default(),
            omitted_headers: Vec::new(),
            downstream_fields: Vec::new(),
            tag_headers: Vec::new(),
            purge_key_headers: Vec::new(),
            max_tag_header_size: DEFAULT_MAX_HEADER_SIZE,
            client_directives: false,
            fill: FillOptions::default(),
            stream_wait: DEFAULT_STREAM_WAIT,
            ready_on_miss: false,
            checks: Checks::default(),
            comparison: BodyComparison::default(),
            #[cfg(feature = "semantic")]
            semantic: None,
            mistake: None,
            learned: Learned::default(),
        }
    }

    pub(super) fn add_to_fingerprint(&mut self, name: &str, value: &[u8]) {
        let mut hasher = KeyHasher::new("policy");
        self.fingerprint = hasher.part(self.fingerprint.as_bytes()).part(name).part(value).finish();
    }

    /// The rules that apply to a request. Under `share_anonymous`, one that has no credentials and
    /// names no user is treated as under a policy that is not per user.
    #[inline]
    pub(crate) fn for_request<'a>(
        self: &'a Arc<Self>,
        request: &Parts,
        credentials: &Credentials,
    ) -> &'a Arc<Self> {
        if !self.share_anonymous || credentials.are_in(&request.headers) {
            return self;
        }
        match &self.audience {
            Audience::Anonymous | Audience::Public => self,
            Audience::PerUser(user) if user(request).is_some() => self,
            Audience::PerUser(_) | Audience::PerCredentials => {
                self.for_anonymous.0.get_or_init(|| {
                    let mut rules = Self { audience: Audience::Anonymous, ..Self::clone(self) };
                    rules.add_to_fingerprint("anonymous", &[]);
                    rules.learned.id = self.learned.id;
                    Arc::new(rules)
                })
            }
        }
    }

    /// A copy that makes the same keys and holds no closure of the user's, if there can be one.
    #[cfg(feature = "admin")]
    pub(super) fn without_closures(&self) -> Option<Self> {
        let (vetoes, for_anonymous) = (Vetoes::default(), Derived::default());
        (self.key_parts.is_empty() && !matches!(self.audience, Audience::PerUser(_))).then(|| {
            Self {
                vetoes,
                for_anonymous,
                comparison: BodyComparison::default(),
                #[cfg(feature = "semantic")]
                semantic: None,
                ..self.clone()
            }
        })
    }

    pub(crate) fn is_per_user(&self) -> bool {
        matches!(self.audience, Audience::PerCredentials | Audience::PerUser(_))
    }

    pub(crate) fn keys_cookies(&self) -> bool {
        !self.key_cookies.is_empty() || self.key_headers.contains(&http::header::COOKIE)
    }

    /// The fields in which it lists tags or purge keys.
    pub(crate) fn cdn_headers(&self) -> impl Iterator<Item = &TagHeader> {
        self.tag_headers.iter().chain(&self.purge_key_headers)
    }

    /// Whether `store_if` may still refuse a response whose head has passed.
    pub(crate) fn has_body_veto(&self) -> bool {
        !self.vetoes.responses.is_empty()
    }

    /// Whether it has a tag or a namespace that `other` lacks.
    pub(crate) fn adds_scopes_to(&self, other: &Self) -> bool {
        self.tags.iter().any(|tag| !other.tags.contains(tag))
            || self.namespaces.iter().any(|namespace| !other.namespaces.contains(namespace))
    }

    /// Whether the policy takes this method for a read.
    pub(crate) fn reads(&self, method: &Method) -> bool {
        method == Method::GET
            || method == Method::HEAD
            || (method == Method::POST && self.key_body.is_some())
    }

    /// What the request asks of caches, if the policy listens.
    pub(crate) fn client_directives(&self, headers: &HeaderMap) -> Directives {
        if self.client_directives { Directives::of_request(headers) } else { Directives::default() }
    }

    /// What a response's fields allow this cache.
    pub(crate) fn terms<'a>(&self, headers: &'a HeaderMap) -> Terms<'a> {
        Terms::of(headers, !self.is_per_user())
    }

    pub(super) fn status_ttl(&self, status: StatusCode) -> Option<Duration> {
        self.status_ttls.iter().rfind(|(known, _)| *known == status).map(|(_, ttl)| *ttl)
    }

    pub(super) fn grpc_status_ttl(&self, status: u64) -> Option<Duration> {
        let found = self.grpc_status_ttls.iter().rfind(|(known, _)| *known == status);
        found.map(|(_, ttl)| *ttl).filter(|ttl| !ttl.is_zero())
    }

    pub(crate) fn complain(&self, route: Option<&str>, mistake: &str) -> Reason {
        self.learned.complaints.log(route, "this CachePolicy does nothing", mistake);
        Reason::Misconfigured
    }
}
