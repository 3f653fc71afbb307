//! The app under test: items with versions, each cached and invalidated in one of several ways.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use axum::extract::Path;
use axum::routing::get;
use tower_output_cache::{Cache, CacheLayer, CachePolicy, CacheTags, Error};

use crate::random::Random;
use crate::support::HOUR;

pub(crate) const ITEMS: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Tag,
    Namespace,
    Path,
    /// Only the handler knows the tag.
    Declared,
    /// Declared, and with variants.
    Varied,
    /// Mostly served stale while a refresh runs.
    Stale,
}

const KINDS: [Kind; 6] =
    [Kind::Tag, Kind::Namespace, Kind::Path, Kind::Declared, Kind::Varied, Kind::Stale];

pub(crate) struct Data {
    versions: [AtomicU64; ITEMS],
    /// Chooses how long each handler call takes.
    random: Mutex<Random>,
}

fn kind(item: usize) -> Kind {
    KINDS[item % KINDS.len()]
}

pub(crate) fn path(item: usize) -> String {
    format!("/{:?}/{item}", kind(item))
}

pub(crate) async fn invalidate(cache: &Cache, item: usize) -> Result<(), Error> {
    match kind(item) {
        Kind::Namespace => cache.invalidate_namespace(format!("item{item}")).await,
        Kind::Path => cache.invalidate_path(path(item)).await,
        _ => cache.invalidate_tag(format!("item:{item}")).await,
    }
}

impl Data {
    pub(crate) fn new(random: Random) -> Arc<Self> {
        Arc::new(Self { versions: Default::default(), random: Mutex::new(random) })
    }

    /// Returns the new version.
    pub(crate) fn write(&self, item: usize) -> u64 {
        self.versions[item].fetch_add(1, Ordering::SeqCst) + 1
    }

    /// Answers with an item and its version, some time after reading it.
    pub(crate) fn app(self: &Arc<Self>, cache: &Cache) -> Router {
        let routes = KINDS.into_iter().fold(Router::new(), |routes, kind| {
            let data = Arc::clone(self);
            let handler = move |Path(item): Path<usize>| async move {
                let version = data.versions[item].load(Ordering::SeqCst);
                tokio::time::sleep(data.handler_time()).await;
                let declared = matches!(kind, Kind::Declared | Kind::Varied);
                let tags = declared.then(|| CacheTags::new([format!("item:{item}")]));
                let vary = (kind == Kind::Varied).then_some([("vary", "x-theme")]);
                (tags, vary, format!("{item} {version}"))
            };
            routes.route(&format!("/{kind:?}/{{id}}"), get(handler).route_layer(policy(kind)))
        });
        routes.layer(CacheLayer::new(cache.clone())).with_state(())
    }

    /// Mostly short, and now and then long enough to span a fault.
    fn handler_time(&self) -> Duration {
        let mut random = self.random.lock().unwrap();
        let limit = if random.below(8) == 0 { 60 } else { 4 };
        random.millis(limit)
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
