//! An endpoint that sends plain reads to a replica.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use tower_output_cache::{Cache, CachePolicy};

use crate::providers::imitation::{Fate, imitate_redis};
use crate::rig::*;
use crate::support::*;

/// Its reads go to the primary until [`Self::start_lagging`], so nothing can show at `connect`.
struct Endpoint {
    imitation: Proxy,
    is_lagging: Arc<AtomicBool>,
    primary: Redis,
    replica: Redis,
}

impl Endpoint {
    fn start() -> Self {
        let (primary, is_lagging) = (Redis::start(), Arc::new(AtomicBool::new(false)));
        let (replica, lags) = (replica_of(&primary), Arc::clone(&is_lagging));
        let port = replica.server.port;
        let imitation = imitate_redis(primary.server.port, move |words| {
            let is_read = ["MGET", "HGETALL", "XRANGE"].contains(&words[0].as_str());
            if is_read && lags.load(SeqCst) { Fate::SendTo(port) } else { Fate::Pass }
        });
        Self { imitation, is_lagging, primary, replica }
    }

    fn url(&self) -> String {
        self.imitation.url()
    }

    /// From now on, reads show the data as it is at this moment.
    fn start_lagging(&self) {
        await_replication(&self.primary, &self.replica);
        self.replica.run::<()>(&["REPLICAOF", "NO", "ONE"]);
        self.is_lagging.store(true, SeqCst);
    }

    async fn invalidate_from_elsewhere(&self, origin: &Origin) {
        origin.write();
        let writer = builder().connect(self.url()).await.unwrap();
        writer.invalidate_tag("item:1").await.unwrap();
    }
}

#[tokio::test]
async fn an_instance_with_a_near_tier_reads_nothing_old() {
    let (endpoint, origin) = (Endpoint::start(), Origin::new());
    let (_cache, app) = instance(builder(), &endpoint.url(), &origin).await;
    until(&app, "/1", NEAR).await;
    endpoint.start_lagging();
    endpoint.invalidate_from_elsewhere(&origin).await;
    assert_eq!(get(&app, "/1").await.text(), "v2");
    assert_eq!(until(&app, "/1", NEAR).await.text(), "v2");
}

#[tokio::test]
async fn one_without_is_as_old_as_the_replica_unless_it_reads_from_the_primary() {
    for (from_primary, during_the_lag) in [(false, "v1"), (true, "v2")] {
        let (endpoint, origin) = (Endpoint::start(), Origin::new());
        let settings = builder().near_capacity(0).read_from_primary(from_primary);
        let (_cache, app) = instance(settings, &endpoint.url(), &origin).await;
        until(&app, "/1", SHARED).await;
        endpoint.start_lagging();
        endpoint.invalidate_from_elsewhere(&origin).await;
        assert_eq!(get(&app, "/1").await.text(), during_the_lag);
        endpoint.is_lagging.store(false, SeqCst);
        assert_eq!(get(&app, "/1").await.text(), "v2");
    }
}

#[tokio::test]
async fn a_page_is_not_built_from_a_value_that_only_the_replica_still_has() {
    let (endpoint, origin) = (Endpoint::start(), Origin::new());
    let cache = builder().near_capacity(0).connect(endpoint.url()).await.unwrap();
    let source = origin.clone();
    let page = axum::routing::get(async move |cache: Cache| {
        cache.value("key").tag("item:1").get_or_insert_with(async || source.call().await.text).await
    });
    let app = app_on(&cache, page, CachePolicy::ttl(HOUR));
    get(&app, "/1").await;
    endpoint.start_lagging();
    endpoint.invalidate_from_elsewhere(&origin).await;
    assert_eq!(get(&app, "/2").await.text(), "v2");
}

#[tokio::test]
async fn a_member_that_the_replica_has_not_heard_of_is_still_waited_for() {
    let (endpoint, origin) = (Endpoint::start(), Origin::new());
    let writer = builder().connect(endpoint.url()).await.unwrap();
    endpoint.start_lagging();
    let link = Proxy::to(endpoint.primary.server.port);
    let (_cache, app) = instance(builder(), &link.url(), &origin).await;
    until(&app, "/1", NEAR).await;
    link.hold("XREAD");
    eventually("the member is cut off", || async { link.is_holding() }).await;
    origin.write();
    writer.invalidate_tag("item:1").await.unwrap();
    assert_eq!(get(&app, "/1").await.text(), "v2");
}
