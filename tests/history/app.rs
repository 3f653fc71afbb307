//! The app under test. This is the only file of the checker that uses the cache's API, and
//! tests/release compiles it once for each version, which its parent module names `library`.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::Path;
use axum::routing::get;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::OUTLIVES_ITS_RUNTIME;
use super::library::{Cache, CacheBuilder, CacheLayer, CachePolicy, CacheTags};
use crate::checker::{LEASE, TIMEOUT};
use crate::data::{Data, KINDS, Kind, kind, path};
use crate::instance::{App, Setup};
use crate::support::HOUR;

/// How one instance is set up. Both functions are applied after the checker's own settings.
#[derive(Clone, Copy)]
pub(crate) struct Options {
    pub(crate) near_capacity: usize,
    pub(crate) builder: fn(CacheBuilder) -> CacheBuilder,
    pub(crate) policy: fn(CachePolicy) -> CachePolicy,
    /// See [`App::weakened_by`].
    pub(crate) weakened_by: Option<&'static str>,
}

struct CachedApp {
    cache: Cache,
    router: Router,
    weakened_by: Option<&'static str>,
}

impl Options {
    pub(crate) fn near(near_capacity: usize) -> Self {
        Self {
            near_capacity,
            builder: |builder| builder,
            policy: |policy| policy,
            weakened_by: None,
        }
    }

    fn router(&self, cache: &Cache, data: &Arc<Data>) -> Router {
        let routes = KINDS.into_iter().fold(Router::new(), |routes, kind| {
            let data = Arc::clone(data);
            let handler = move |Path(item): Path<usize>| async move {
                let version = data.read(item).await;
                let declared = matches!(kind, Kind::Declared | Kind::Varied);
                let tags = declared.then(|| CacheTags::new([format!("item:{item}")]));
                let vary = (kind == Kind::Varied).then_some([("vary", "x-theme")]);
                (tags, vary, format!("{item} {version}"))
            };
            let route = get(handler).route_layer((self.policy)(policy(kind)));
            routes.route(&format!("/{kind:?}/{{id}}"), route)
        });
        routes.layer(CacheLayer::new(cache.clone())).with_state(())
    }
}

impl Setup for Options {
    fn connect(&self, url: String, data: Arc<Data>) -> BoxFuture<'_, Box<dyn App>> {
        Box::pin(async move {
            let builder = Cache::builder().timeout(TIMEOUT).near_lease(LEASE);
            let builder = (self.builder)(builder.near_capacity(self.near_capacity));
            let cache = builder.connect(url).await.unwrap();
            Box::new(CachedApp {
                router: self.router(&cache, &data),
                cache,
                weakened_by: self.weakened_by,
            }) as Box<dyn App>
        })
    }

    fn outlives_its_runtime(&self) -> bool {
        OUTLIVES_ITS_RUNTIME
    }
}

impl App for CachedApp {
    fn router(&self) -> &Router {
        &self.router
    }

    fn invalidate(&self, item: usize) -> BoxFuture<'_, bool> {
        Box::pin(async move {
            let result = match kind(item) {
                Kind::Namespace => self.cache.invalidate_namespace(format!("item{item}")).await,
                Kind::Path => self.cache.invalidate_path(path(item)).await,
                _ => self.cache.invalidate_tag(format!("item:{item}")).await,
            };
            result.is_ok()
        })
    }

    fn clear(&self) -> BoxFuture<'_, bool> {
        self.cache.clear().map(|result| result.is_ok()).boxed()
    }

    fn hits(&self) -> u64 {
        self.cache.stats().total.hits
    }

    fn near_hits(&self) -> u64 {
        self.cache.stats().total.local_hits
    }

    fn is_store_available(&self) -> bool {
        self.cache.stats().store_available
    }

    fn weakened_by(&self) -> Option<&'static str> {
        self.weakened_by
    }
}

fn policy(kind: Kind) -> CachePolicy {
    let policy = match kind {
        Kind::Tag => CachePolicy::ttl(HOUR).tag("item:{id}"),
        Kind::Namespace => CachePolicy::ttl(HOUR).namespace("item{id}:page"),
        Kind::Path | Kind::Declared => CachePolicy::ttl(HOUR),
        Kind::Varied => CachePolicy::ttl(HOUR).fleet_lock(false),
        Kind::Stale => CachePolicy::ttl(Duration::from_millis(50))
            .stale_while_revalidate(HOUR)
            .tag("item:{id}"),
    };
    // A fault can strand a lock, and readers shouldn't spend the run waiting for it.
    policy.max_wait(Duration::from_millis(150))
}
