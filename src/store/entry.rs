//! Entries: what is cached, with its lifetime and its scopes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use tokio::time::Instant;

pub(crate) use super::edition::Edition;
use super::extra::Extra;
use super::key::Key;
use super::labels::Labels;
use super::scope::Scope;
use crate::telemetry::{Mismatch, MismatchCause};

/// The longest TTL or stale window. Longer ones are cut to this.
pub(crate) const MAX_TTL: Duration = Duration::from_secs(365 * 24 * 3600);

pub(crate) const DEFAULT_MAX_BODY: usize = 4 << 20;
/// The most that the limit on a body can be raised to: half of what Redis takes in one value.
pub(crate) const LARGEST_BODY: usize = 256 << 20;

/// A longer body is shared by all that hold its entry. A shorter one is copied where that saves room.
pub(super) const LONG_BODY: usize = 64 << 10;

/// The names of the request fields that choose between a key's variants.
pub(crate) type Vary = Arc<[String]>;

/// Gives the key of a request's variant, from the names of the fields that choose it.
pub(crate) type VariantOf<'a> = &'a (dyn Fn(&[String]) -> Key + Sync);

/// Where a response with `Vary` goes.
#[derive(Clone)]
pub(crate) struct Variant {
    pub(crate) names: Vary,
    pub(crate) key: Key,
    /// Not set if the directory has all of `names`, and this response varies by only some of them.
    /// The directory then expires in time, and a name that no response uses is forgotten.
    pub(crate) writes_directory: bool,
}

/// What one key holds.
pub(crate) enum Item<E = Entry> {
    Entry(Arc<E>),
    /// The key has variants, each under a key of its own that these names lead to.
    Directory(Vary),
}

impl<E> Clone for Item<E> {
    #[inline]
    fn clone(&self) -> Self {
        match self {
            Self::Entry(entry) => Self::Entry(Arc::clone(entry)),
            Self::Directory(vary) => Self::Directory(Arc::clone(vary)),
        }
    }
}

pub(crate) struct Entry {
    pub(crate) edition: Edition,
    pub(crate) content: Content,
    pub(crate) lifetime: Lifetime,
    pub(crate) scopes: Arc<[Scope]>,
    /// The length of the bytes that a long body keeps alive, or `None` if that is unknown, as for
    /// the slice that a handler gives.
    pub(super) size: Option<usize>,
    /// When this process read or made the entry, and how long it had been stored by then. From
    /// there on its age runs on the monotonic clock.
    pub(super) loaded: (Instant, Duration),
    /// Under sliding expiry, how old it was in milliseconds when it was last renewed.
    pub(super) renewed: AtomicU64,
    /// A soft purge covers it, so it is known to be out of date. `lifetime` is cut short to match.
    pub(crate) is_purged: bool,
}

/// What a front door stores. The engine adds its labels and sources, and doesn't interpret its
/// status, headers or body.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Content {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
    /// The `ETag` is ours, so the handler wouldn't know it.
    pub(crate) made_etag: bool,
    /// How long the handler took, which each hit saves.
    pub(crate) cost: Duration,
    /// The names of its tags, for operators and CDNs. Invalidation goes by scopes.
    pub(crate) labels: Labels,
    pub(crate) extra: Extra,
}

/// How long an entry is good for, counted from when it is stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Lifetime {
    pub(crate) fresh: Duration,
    /// Until when it may be served while a refresh runs.
    pub(crate) while_revalidating: Duration,
    /// Until when it may be served in place of an error.
    pub(crate) if_error: Duration,
    /// Until when it is kept at all.
    pub(crate) keep: Duration,
    /// The age it had on arrival from an upstream cache.
    pub(crate) initial_age: Duration,
    /// Under sliding expiry, how long it lasts without a hit. Otherwise zero.
    pub(crate) idle: Duration,
}

/// What the user chose about how entries age, for a route or for a value.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Ageing {
    /// The largest share, from 0 to 1, by which a TTL is shortened at random.
    pub(crate) jitter: f64,
    /// The maximum age under sliding expiry.
    pub(crate) sliding: Option<Duration>,
    pub(crate) stale_while_revalidate: Duration,
    pub(crate) stale_if_error: Duration,
    pub(crate) refresh_ahead: Duration,
}

impl Ageing {
    /// A TTL within the limit, and with its jitter.
    pub(crate) fn jittered(&self, ttl: Duration) -> Duration {
        let ttl = ttl.min(MAX_TTL);
        ttl.saturating_sub(ttl.mul_f64(self.jitter * fastrand::f64()))
    }

    /// Fresh for `ttl`. Under sliding expiry, an entry that `may_slide` is fresh for as long as hits
    /// come within `ttl` of each other. The stale windows follow.
    pub(crate) fn lifetime(&self, ttl: Duration, may_slide: bool) -> Lifetime {
        let ttl = self.jittered(ttl);
        let fresh = self.sliding.filter(|_| may_slide).unwrap_or(ttl);
        let (while_revalidating, if_error) =
            (fresh + self.stale_while_revalidate, fresh + self.stale_if_error);
        Lifetime {
            fresh,
            while_revalidating,
            if_error,
            keep: while_revalidating.max(if_error),
            initial_age: Duration::ZERO,
            idle: if ttl < fresh { ttl } else { Duration::ZERO },
        }
    }
}

impl Lifetime {
    /// Whether waiters may have the entry. One that is stale from the start is kept only to be
    /// revalidated.
    pub(crate) fn is_shareable(&self) -> bool {
        !self.fresh.max(self.while_revalidating).is_zero()
    }

    /// Whether an entry that is `elapsed` old is stale, or within `window` of that. The window is
    /// at most half its life, or every hit would start a refresh.
    #[inline]
    pub(crate) fn is_expiring(&self, window: Duration, elapsed: Duration) -> bool {
        elapsed + window.min(self.fresh / 2) >= self.fresh
    }

    /// Fresh for no longer than `longest`. The stale windows keep their lengths, and open then.
    pub(crate) fn stale_after(self, longest: Duration) -> Self {
        let lost = self.fresh.saturating_sub(longest);
        let [fresh, while_revalidating, if_error, keep] =
            [self.fresh, self.while_revalidating, self.if_error, self.keep]
                .map(|end| end.saturating_sub(lost));
        Self { fresh, while_revalidating, if_error, keep, ..self }
    }

    /// How often at most an instance renews a sliding entry in a shared store.
    pub(crate) fn renewal_interval(&self) -> Duration {
        self.idle / 4
    }

    /// How long a shared store keeps the entry from a write or a renewal at age `elapsed`.
    pub(crate) fn store_ttl(&self, elapsed: Duration) -> Duration {
        let left = self.keep.saturating_sub(elapsed);
        if self.idle.is_zero() { left } else { left.min(self.idle + self.renewal_interval()) }
    }
}

impl Entry {
    /// A new entry. `scopes` start with [`Scope::ALL`].
    pub(crate) fn new(content: Content, lifetime: Lifetime, scopes: Arc<[Scope]>) -> Self {
        Self {
            edition: Edition::new(),
            content,
            lifetime,
            scopes,
            size: None,
            loaded: (Instant::now(), Duration::ZERO),
            renewed: AtomicU64::new(0),
            is_purged: false,
        }
    }

    /// Makes a long body the end of `bytes`, which end with a copy of it.
    pub(super) fn keep_body_in(&mut self, bytes: &Bytes) {
        if self.content.body.len() > LONG_BODY {
            self.content.body = bytes.slice(bytes.len() - self.content.body.len()..);
            self.size = Some(bytes.len());
        }
    }

    /// Gives a long body bytes of its own, so that its weight is known.
    pub(crate) fn own_body(&mut self) {
        if self.size.is_none() && self.content.body.len() > LONG_BODY {
            self.keep_body_in(&Bytes::copy_from_slice(&self.content.body));
        }
    }

    /// The time since it was stored.
    pub(crate) fn elapsed(&self, now: Instant) -> Duration {
        self.loaded.1 + now.saturating_duration_since(self.loaded.0)
    }

    /// With the time that it spent in caches upstream.
    pub(crate) fn age(&self, now: Instant) -> Duration {
        self.lifetime.initial_age + self.elapsed(now)
    }

    pub(crate) fn is_fresh(&self, now: Instant) -> bool {
        self.elapsed(now) < self.lifetime.fresh
    }

    /// This entry after a soft purge `ago`.
    pub(crate) fn purged(&self, ago: Duration, now: Instant) -> Self {
        Self {
            content: self.content.clone(),
            lifetime: self.lifetime.stale_after(self.elapsed(now).saturating_sub(ago)),
            scopes: Arc::clone(&self.scopes),
            renewed: AtomicU64::new(self.renewed.load(Ordering::Relaxed)),
            is_purged: true,
            ..*self
        }
    }

    /// How it differs from its handler's answer, with the cause left open. `body` is `None` if the
    /// handler's was not read.
    pub(crate) fn mismatch(&self, status: StatusCode, body: Option<&[u8]>) -> Mismatch {
        let cached = &self.content.body;
        let in_common =
            |body: &[u8]| cached.iter().zip(body).take_while(|(one, other)| one == other).count();
        Mismatch {
            cause: MismatchCause::Unknown,
            headers: Vec::new(),
            age: self.age(Instant::now()),
            tags: self.content.labels.iter().map(String::from).collect(),
            cached_status: self.content.status,
            handler_status: status,
            cached_length: cached.len(),
            handler_length: body.map(<[u8]>::len),
            first_difference: body.filter(|body| body != cached).map(in_common),
        }
    }

    /// Whether it is fresh, or may be served while a refresh runs.
    pub(crate) fn is_servable(&self, now: Instant) -> bool {
        self.elapsed(now) < self.lifetime.fresh.max(self.lifetime.while_revalidating)
    }

    /// The time since it was stored, or last renewed by a hit.
    pub(crate) fn unrenewed(&self, now: Instant) -> Duration {
        self.elapsed(now)
            .saturating_sub(Duration::from_millis(self.renewed.load(Ordering::Relaxed)))
    }

    /// Notes that it was renewed when it was `elapsed` old.
    pub(crate) fn renew(&self, elapsed: Duration) {
        self.renewed.fetch_max(elapsed.as_millis() as u64, Ordering::Relaxed);
    }

    pub(crate) fn is_kept(&self, now: Instant) -> bool {
        self.elapsed(now) < self.lifetime.keep
    }
}
