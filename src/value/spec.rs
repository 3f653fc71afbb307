//! A value's settings, and what follows from them: its key, its scopes and its entry.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::Instant;
use tracing::Span;

use super::{Declare, Declared, codec};
use crate::engine::{Coalescing, Draft, Found, Tier, Visit};
use crate::store::entry::{Content, DEFAULT_MAX_BODY, Entry, Lifetime, jittered};
use crate::store::key::{Key, KeyHasher};
use crate::store::labels::Labels;
use crate::store::scope::{MAX_NAMESPACE_LEVELS, MAX_SCOPES, Scope};
use crate::telemetry::Outcome;
use crate::{Cache, Error, Reason};

/// What values count under, in place of a route pattern.
const ROUTE: Option<&str> = Some("(values)");

#[derive(Clone)]
pub(super) struct Spec {
    pub(super) cache: Cache,
    /// The digest of the user's key.
    name: Key,
    tags: Vec<String>,
    /// Those of the whole cache and the key, and then of each tag and namespace. They are cut off
    /// past the limit, in which case nothing is stored.
    scopes: Vec<Scope>,
    has_deep_namespace: bool,
    pub(super) ttl: Duration,
    pub(super) ttl_if_none: Option<Duration>,
    pub(super) jitter: f64,
    pub(super) sliding: Option<Duration>,
    pub(super) stale_while_revalidate: Duration,
    pub(super) stale_if_error: Duration,
    pub(super) refresh_ahead: Duration,
    pub(super) soft_timeout: Option<Duration>,
    pub(super) coalescing: Coalescing,
    pub(super) max_size: usize,
}

impl Spec {
    pub(super) fn new(cache: Cache, name: Key) -> Self {
        Self {
            cache,
            name,
            tags: Vec::new(),
            scopes: vec![Scope::ALL, Scope(name.short())],
            has_deep_namespace: false,
            ttl: Duration::from_secs(300),
            ttl_if_none: None,
            jitter: 0.0,
            sliding: None,
            stale_while_revalidate: Duration::ZERO,
            stale_if_error: Duration::ZERO,
            refresh_ahead: Duration::ZERO,
            soft_timeout: None,
            coalescing: Coalescing::default(),
            max_size: DEFAULT_MAX_BODY,
        }
    }

    /// Each type has an entry of its own, so old and new instances don't overwrite each other's.
    /// The size tells of new fields that serialization leaves out.
    pub(super) fn key<T>(&self) -> Key {
        KeyHasher::new("typed")
            .part(self.name.as_bytes())
            .part(std::any::type_name::<T>())
            .part(size_of::<T>().to_string())
            .finish()
    }

    /// The scope of the key alone, which all its types share.
    fn own_scope(&self) -> Scope {
        self.scopes[1]
    }

    pub(super) fn add_tag(&mut self, tag: String) {
        self.scopes.push(Scope::tag(&tag));
        self.scopes.truncate(MAX_SCOPES + 1);
        self.tags.push(tag);
    }

    pub(super) fn add_namespace(&mut self, namespace: &str) {
        self.has_deep_namespace |= Scope::is_too_deep(namespace);
        self.scopes.extend(Scope::namespace_levels(namespace).take(MAX_NAMESPACE_LEVELS));
        self.scopes.truncate(MAX_SCOPES + 1);
    }

    pub(super) fn visit(&self, key: Key) -> Visit {
        self.visit_under(key, &self.scopes)
    }

    /// The value, if it is fresh.
    pub(super) async fn get<T: Serialize + DeserializeOwned>(&self) -> Option<T> {
        let key = self.key::<T>();
        let mut visit = self.visit(key);
        let is_stale = |found: &Found| !found.entry.is_fresh(Instant::now());
        let mut found = visit.look_up(&|_| key).await;
        if found.as_ref().is_some_and(|found| found.tier == Tier::Near && is_stale(found)) {
            // Another instance may have refreshed it.
            visit.skip_near_tier();
            found = visit.look_up(&|_| key).await;
        }
        let hit = found.filter(|found| !is_stale(found));
        let hit = hit.and_then(|found| Some((self.read(&found.entry)?, found.hit())));
        let (value, outcome) = hit.unzip();
        self.count(outcome.unwrap_or(Outcome::Miss(Err(Reason::NoLoader))), &self.span());
        value
    }

    fn visit_under(&self, key: Key, scopes: &[Scope]) -> Visit {
        let engine = self.cache.engine();
        let mut visit = Visit::new(Arc::clone(engine), key, scopes.into(), self.coalescing);
        if engine.near_lags() {
            visit.skip_near_tier();
        }
        visit
    }

    /// Invalidates the value, and stores `draft` unless another invalidation covers it meanwhile.
    pub(super) async fn replace(&self, key: Key, draft: Draft) -> Result<(), Error> {
        let mut scopes = self.scopes.clone();
        scopes.extend(&draft.declared);
        scopes.truncate(MAX_SCOPES + 1);
        let others: Vec<Scope> =
            scopes.iter().copied().filter(|scope| *scope != self.own_scope()).collect();
        let before = self.visit_under(key, &others).fill_alone().await;
        self.remove().await?;
        let fill = self.visit_under(key, &scopes).fill_alone().await;
        if fill.continues(&before) {
            let _ = fill.store(draft).await;
        }
        Ok(())
    }

    pub(super) async fn remove(&self) -> Result<(), Error> {
        self.cache.engine().invalidate(vec![self.own_scope()]).await
    }

    /// The value in an entry. One that was stored without a tag or namespace asked for here
    /// would outlive their invalidation, so it has none.
    pub(super) fn read<T: Serialize + DeserializeOwned>(&self, entry: &Entry) -> Option<T> {
        let asked = &self.scopes;
        let covered = entry.scopes.starts_with(asked)
            || asked.iter().all(|scope| entry.scopes.contains(scope));
        (covered && !self.has_deep_namespace).then(|| codec::decode(&entry.content.body))?
    }

    /// A value from this process that needs no refresh.
    pub(super) fn peek<T: Serialize + DeserializeOwned>(&self) -> Option<T> {
        let (key, now) = (self.key::<T>(), Instant::now());
        let engine = self.cache.engine();
        let Found { entry, tier } =
            (!engine.near_lags()).then(|| engine.peek(&key, &|_| key, now).1)??;
        let value = (!entry.is_expiring(self.refresh_ahead, now)).then(|| self.read(&entry))??;
        self.count(Outcome::Hit(tier, entry.content.cost), &self.span());
        Some(value)
    }

    pub(super) fn draft<T>(
        &self,
        encoded: Vec<u8>,
        value: &T,
        declare: &impl Declare<T>,
    ) -> Result<Draft, Reason> {
        let ttl_if_none = self.ttl_if_none.filter(|_| encoded == codec::NIL);
        let mut declared =
            Declared { tags: self.tags.clone(), ttl: ttl_if_none.unwrap_or(self.ttl) };
        declare.declare(value, &mut declared);
        if declared.ttl.is_zero() {
            return Err(Reason::NoLifetime);
        } else if encoded.len() > self.max_size {
            return Err(Reason::TooLarge);
        } else if self.has_deep_namespace {
            return Err(Reason::TooManyTags);
        }
        let max_age = self.sliding.filter(|_| ttl_if_none.is_none());
        Ok(Draft {
            content: Content {
                body: encoded.into(),
                labels: Labels::new(&declared.tags),
                ..Content::default()
            },
            lifetime: Lifetime::fixed(
                jittered(declared.ttl, self.jitter),
                max_age,
                self.stale_while_revalidate,
                self.stale_if_error,
            ),
            declared: declared.tags[self.tags.len()..].iter().map(|tag| Scope::tag(tag)).collect(),
            variant: None,
        })
    }

    pub(super) fn span(&self) -> Span {
        let counters = &self.cache.engine().counters;
        counters.span(counters.route(ROUTE))
    }

    pub(super) fn count(&self, outcome: Outcome, span: &Span) {
        let counters = &self.cache.engine().counters;
        counters.request(counters.route(ROUTE), outcome, span);
    }
}
