//! An instance with what came after the first release: a queue, semantic hits and soft purges. Its
//! parent module names its version `library`.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::routing::{get, post};

use super::library::{
    Cache, CacheLayer, CachePolicy, Error, Semantic, VersionedWrite, WriteBehind,
    WriteBehindBuilder,
};
use crate::rig::LONG_LEASE;
use crate::support::{HOUR, Origin, PATIENCE};

/// Each row's key, value and version, in the order that a writer got them.
pub(crate) type Rows = Arc<Mutex<Vec<(String, Option<u64>, i64)>>>;

pub(crate) struct Peer {
    pub(crate) cache: Cache,
    pub(crate) origin: Origin,
}

impl Peer {
    pub(crate) async fn connect(url: &str) -> Self {
        let builder = Cache::builder().timeout(PATIENCE).near_lease(LONG_LEASE);
        Self { cache: builder.connect(url).await.unwrap(), origin: Origin::new() }
    }

    /// `/chat` answers with its request, and takes prompts about the sky for the same. `/page` may be stale.
    pub(crate) fn app(&self) -> Router {
        let embed = async |prompt: String| {
            let is_sky = f32::from(u8::from(prompt.contains("sky")));
            Ok::<_, String>(vec![is_sky, 1.0 - is_sky])
        };
        let semantic = Semantic::new(embed).model("toy").json_pointer("/prompt").timeout(PATIENCE);
        let chat = CachePolicy::ttl(HOUR).tag("chat").semantic(semantic);
        let page = CachePolicy::ttl(HOUR).tag("page").stale_while_revalidate(HOUR);
        Router::new()
            .route("/chat", post(async |body: String| body).route_layer(chat))
            .route("/page", self.origin.route().route_layer(page))
            .layer(CacheLayer::new(self.cache.clone()))
    }

    /// `/count` shows the key `a` of `queue`, whose database has nothing.
    pub(crate) fn app_reading(&self, queue: WriteBehind<u64>) -> Router {
        let origin = self.origin.clone();
        let count = async move || {
            let count = queue.get_or_load("a", async || Ok::<_, Error>(None)).await.unwrap();
            origin.call().await;
            format!("{count:?}")
        };
        Router::new()
            .route("/count", get(count).route_layer(CachePolicy::ttl(HOUR)))
            .layer(CacheLayer::new(self.cache.clone()))
    }

    /// Nothing in it is due before a flush.
    pub(crate) fn queue(&self) -> WriteBehindBuilder<u64> {
        self.cache.write_behind("counts").max_delay(HOUR).flush_timeout(PATIENCE)
    }

    pub(crate) async fn drain_into(&self, rows: Rows) -> WriteBehind<u64> {
        let write = move |batch: Vec<VersionedWrite<u64>>| {
            let batch = batch.into_iter().map(|write| (write.key, write.value, write.version));
            rows.lock().unwrap().extend(batch);
            std::future::ready(Ok::<_, String>(()))
        };
        self.queue().start_versioned(write).await.unwrap()
    }
}
