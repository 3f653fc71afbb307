//! A value's settings, and what follows from them: its key, its scopes and its entry.

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::panic::Location;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::Instant;
use tracing::Span;

use super::{Declare, Declared};
use crate::engine::{Draft, Fill, HandlerId, Lookup, Query, Standing, Verdict, nested};
use crate::fill_options::FillOptions;
use crate::store::codec;
use crate::store::entry::{Ageing, Content, DEFAULT_MAX_BODY, Entry};
use crate::store::key::{Key, KeyHasher};
use crate::store::outdated::{Name, Outdated};
use crate::store::scope::{MAX_NAMESPACE_LEVELS, MAX_SCOPES, Scope};
use crate::telemetry::{Outcome, Tier};
use crate::{Cache, Error, Reason};

/// What values count under, in place of a route pattern.
const ROUTE: Option<&str> = Some(crate::route::VALUES);

const OTHER_NAMESPACE: &str = "a value was stored under another namespace, so this read is a miss; a \
    namespace is no part of the key, so put what tells them apart, such as the tenant, in the key too";

#[derive(Clone)]
pub(super) struct Spec {
    pub(super) cache: Cache,
    /// The digest of the user's key.
    name: Key,
    /// Where in the user's code it was asked for, which stands for its loader.
    site: &'static Location<'static>,
    tags: Vec<String>,
    /// Those of the whole cache and the key, and then of each tag and namespace. They are cut off
    /// past the limit, in which case nothing is stored.
    scopes: Vec<Scope>,
    has_deep_namespace: bool,
    pub(super) ttl: Duration,
    pub(super) ttl_if_none: Option<Duration>,
    pub(super) ageing: Ageing,
    pub(super) fill: FillOptions,
    /// Where in the user's code `max_concurrent_fills` was set.
    pub(super) cap_site: &'static Location<'static>,
    pub(super) max_size: usize,
}

impl Spec {
    pub(super) fn new(cache: Cache, name: Key, site: &'static Location<'static>) -> Self {
        Self {
            cache,
            name,
            site,
            cap_site: site,
            tags: Vec::new(),
            scopes: vec![Scope::ALL, scope_of(&name)],
            has_deep_namespace: false,
            ttl: Duration::from_secs(300),
            ttl_if_none: None,
            ageing: Ageing::default(),
            fill: FillOptions::default(),
            max_size: DEFAULT_MAX_BODY,
        }
    }

    /// Each type has an entry of its own, so old and new instances don't overwrite each other's.
    /// The size tells of new fields that serialization leaves out.
    pub(super) fn key<T>(&self) -> Key {
        let mut key = KeyHasher::new("typed");
        key.part(self.name.as_bytes())
            .part(std::any::type_name::<T>())
            .part(size_of::<T>().to_string());
        if let Some(version) = self.cache.version() {
            key.part(version);
        }
        let key = key.finish();
        if self.is_shadowed() { key.in_shadow() } else { key }
    }

    /// Whether its entry is only looked at, and never served.
    pub(super) fn is_shadowed(&self) -> bool {
        self.cache.checks().shadow
    }

    /// The scope of the key alone, which all its types share.
    fn own_scope(&self) -> Scope {
        self.scopes[1]
    }

    pub(super) fn add_tag(&mut self, tag: String) {
        self.cache.engine().complaints().check_plain(&tag);
        self.scopes.push(Scope::tag(&tag));
        self.scopes.truncate(MAX_SCOPES + 1);
        self.tags.push(tag);
    }

    pub(super) fn add_namespace(&mut self, namespace: &str) {
        self.cache.engine().complaints().check_plain(namespace);
        self.has_deep_namespace |= Scope::is_too_deep(namespace);
        self.scopes.extend(Scope::namespace_levels(namespace).take(MAX_NAMESPACE_LEVELS));
        self.scopes.truncate(MAX_SCOPES + 1);
    }

    /// Whether the cache is disabled or paused, in which case the read is counted as a bypass.
    pub(super) async fn bypasses(&self) -> bool {
        let reason = match self.cache.is_disabled() {
            true => Reason::Disabled,
            false if self.is_paused().await => Reason::Paused,
            false => return false,
        };
        // The page that asks may be cached all the same.
        nested::depend_on(&self.scopes, &self.tags);
        self.count(Outcome::Bypass(reason), &self.span());
        true
    }

    async fn is_paused(&self) -> bool {
        self.cache.engine().known_standing(ROUTE).await == Standing::Paused
    }

    /// Starts a read. The page or value that asks depends on this one even if nothing comes of it:
    /// it may show that the value is missing, or that its loader failed.
    pub(super) fn lookup<T>(&self, assumed_size: usize) -> Lookup {
        nested::depend_on(&self.scopes, &self.tags);
        self.lookup_under::<T>(&self.scopes, assumed_size)
    }

    /// The value, if it is fresh. `assumed_size` applies until one of its kind has been read.
    pub(super) async fn get<T: Serialize + DeserializeOwned>(
        &self,
        assumed_size: usize,
    ) -> Option<T> {
        if self.bypasses().await {
            return None;
        }
        let mut lookup = self.lookup::<T>(assumed_size);
        let key = self.key::<T>();
        let is_fresh = |entry: &Entry| entry.is_fresh(Instant::now());
        let mut found = lookup.find(&|_| key).await;
        if found
            .as_ref()
            .is_some_and(|found| found.tier == Some(Tier::Near) && !is_fresh(&found.entry))
        {
            // Another instance may have refreshed it.
            lookup.skip_near_tier();
            found = lookup.find(&|_| key).await;
        }
        let hit = found.filter(|found| is_fresh(&found.entry));
        if let Some(found) = &hit {
            lookup.note_found(found);
        }
        let (value, outcome) =
            hit.and_then(|found| Some((self.read(&found.entry)?, found.hit()))).unzip();
        self.count(outcome.unwrap_or(Outcome::Miss(Err(Reason::NoLoader))), &self.span());
        value.filter(|_| !self.is_shadowed())
    }

    fn lookup_under<T>(&self, scopes: &[Scope], assumed_size: usize) -> Lookup {
        let engine = self.cache.engine();
        let handler = HandlerId {
            // With the type, since one generic helper may ask for all of an app's values.
            number: hash((self.site, std::any::type_name::<T>())),
            route: engine.counters().route(ROUTE),
            cap: self.fill.max_concurrent_fills.map_or(0, |_| hash(self.cap_site)),
            assumed_size,
        };
        let mut lookup =
            Lookup::new(Query::new(engine, self.key::<T>(), scopes.into(), self.fill, handler));
        if engine.near_tier_is_behind() {
            lookup.skip_near_tier();
        }
        lookup
    }

    /// Invalidates the value, and stores `draft` unless another invalidation covers it meanwhile.
    pub(super) async fn replace<T>(&self, mut draft: Draft) -> Result<(), Error> {
        if self.cache.is_disabled() {
            return Ok(());
        } else if self.is_paused().await {
            return self.remove().await;
        }
        let mut scopes = self.scopes.clone();
        scopes.extend(&draft.declared);
        scopes.truncate(MAX_SCOPES + 1);
        let others: Vec<Scope> =
            scopes.iter().copied().filter(|scope| *scope != self.own_scope()).collect();
        let begin = |scopes: &[Scope]| Fill::bare(self.lookup_under::<T>(scopes, 0));
        let before = begin(&others).await;
        self.remove().await?;
        let fill = begin(&scopes).await;
        if fill.continues(&before) {
            let verdict =
                fill.make_entry(&mut draft).map_or_else(Verdict::Unshareable, Verdict::Store);
            let _ = fill.end(verdict).await;
        }
        Ok(())
    }

    pub(super) async fn remove(&self) -> Result<(), Error> {
        self.cache
            .engine()
            .invalidate(vec![Outdated::new(Name::Value, vec![self.own_scope()])])
            .await
    }

    /// Whether an entry has every tag and namespace that is asked for here. One that was stored
    /// without one of them would outlive its invalidation.
    pub(super) fn is_covered_by(&self, entry: &Entry) -> bool {
        let is_covered = self.is_among(entry.scopes.iter().copied());
        if !is_covered
            && self.is_for_another_namespace(entry)
            && self.cache.engine().complaints().is_news(self.site)
        {
            tracing::warn!(at = %self.site, "{OTHER_NAMESPACE}");
        }
        is_covered
    }

    /// Whether this read and the entry each have a scope that is no tag and that the other lacks.
    fn is_for_another_namespace(&self, entry: &Entry) -> bool {
        let stored_tags = entry.content.labels.iter().map(|tag| Scope::tag(&tag));
        let tags: HashSet<Scope> =
            stored_tags.chain(self.tags.iter().map(|it| Scope::tag(it))).collect();
        let has_more = |one: &[Scope], other: &[Scope]| {
            one.iter().any(|scope| !tags.contains(scope) && !other.contains(scope))
        };
        has_more(&self.scopes, &entry.scopes) && has_more(&entry.scopes, &self.scopes)
    }

    fn is_among(&self, stored: impl Iterator<Item = Scope> + Clone) -> bool {
        let has_all = stored.clone().take(self.scopes.len()).eq(self.scopes.iter().copied())
            || self.scopes.iter().all(|wanted| stored.clone().any(|scope| scope == *wanted));
        has_all && !self.has_deep_namespace
    }

    pub(super) fn read<T: Serialize + DeserializeOwned>(&self, entry: &Entry) -> Option<T> {
        self.is_covered_by(entry).then(|| codec::decode(&entry.content.body))?
    }

    /// A value from this process that needs no refresh. A read inside a fill is left to the engine,
    /// which passes its scopes on.
    pub(super) fn peek<T: Serialize + DeserializeOwned>(&self) -> Option<T> {
        let (engine, key, now) = (self.cache.engine(), self.key::<T>(), Instant::now());
        let needs_engine = engine.near_tier_is_behind()
            || nested::is_inside_fill()
            || self.is_shadowed()
            || engine.standing(ROUTE, now) != Standing::Normal;
        let local = (!needs_engine).then(|| engine.local().get(&key, &|_| key, now).1)??;
        let is_due = local.lifetime().is_expiring(self.ageing.refresh_ahead, local.elapsed(now));
        let will_do = !is_due && self.is_among(local.scopes());
        let value = will_do.then(|| codec::decode(&local.body()))??;
        self.count(Outcome::Hit(engine.local().tier(), local.cost()), &self.span());
        Some(value)
    }

    /// The tags and the TTL of a value that has been loaded.
    pub(super) fn declared<T>(
        &self,
        encoded: Option<&[u8]>,
        value: &T,
        declare: &impl Declare<T>,
    ) -> Declared {
        let ttl_if_none = self.ttl_if_none.filter(|_| encoded.is_some_and(codec::is_none));
        let ttl = ttl_if_none.unwrap_or(self.ttl);
        let mut declared = Declared { tags: self.tags.clone(), ttl, has_own_ttl: false };
        declare.declare(value, &mut declared);
        for tag in &declared.tags[self.tags.len()..] {
            self.cache.engine().complaints().check_plain(tag);
        }
        declared
    }

    /// Whoever reads a value depends on what it has declared, whether or not it is stored.
    pub(super) fn pass_on(&self, declared: &Declared) {
        nested::depend_on(&self.declared_scopes(declared), &declared.tags);
        if declared.has_own_ttl {
            let ageing = Ageing { jitter: 0.0, ..self.ageing };
            let lifetime = (!declared.ttl.is_zero()).then(|| ageing.lifetime(declared.ttl, true));
            nested::end_with(lifetime.unwrap_or_default());
        }
    }

    fn declared_scopes(&self, declared: &Declared) -> Vec<Scope> {
        declared.tags[self.tags.len()..].iter().map(|tag| Scope::tag(tag)).collect()
    }

    pub(super) fn draft(&self, declared: Declared, encoded: Vec<u8>) -> Result<Draft, Reason> {
        if declared.ttl.is_zero() {
            return Err(Reason::NoLifetime);
        } else if codec::data(&encoded).len() > self.max_size {
            return Err(Reason::TooLarge);
        } else if self.has_deep_namespace {
            return Err(Reason::TooManyTags);
        }
        let may_slide = self.ttl_if_none.is_none() || !codec::is_none(&encoded);
        let mut content = Content { body: encoded.into(), ..Content::default() };
        if declared.has_own_ttl {
            content.extra.mark_binding();
        }
        Ok(Draft {
            content,
            lifetime: self.ageing.lifetime(declared.ttl, may_slide),
            declared: self.declared_scopes(&declared),
            tags: declared.tags,
            variant: None,
            // `get` waits for no lock, and must find a value that was loaded a moment ago.
            is_awaited_elsewhere: false,
        })
    }

    pub(super) fn span(&self) -> Span {
        let counters = self.cache.engine().counters();
        counters.span(counters.route(ROUTE))
    }

    pub(super) fn count(&self, outcome: Outcome, span: &Span) {
        let counters = self.cache.engine().counters();
        counters.request(counters.route(ROUTE), outcome, span);
        if self.is_shadowed() {
            counters.shadowed(counters.route(ROUTE));
        }
    }
}

/// The scope of the value whose key has this digest.
pub(super) fn scope_of(name: &Key) -> Scope {
    Scope(name.short())
}

fn hash(item: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    item.hash(&mut hasher);
    hasher.finish()
}
