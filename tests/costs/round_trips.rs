//! How often a request waits for Redis.

use tower_output_cache::{CachePolicy, CacheTags};

use crate::rig::Proxy;
use crate::support::*;

#[tokio::test]
async fn on_redis_a_miss_is_three_round_trips_and_a_hit_one_with_handler_tags_and_vary() {
    let redis = Redis::start();
    let route = Origin::new()
        .respond(|call| (CacheTags::new(["a", "b"]), [("vary", "x-theme")], call.text));
    let mut instances = Vec::new();
    for _ in 0..2 {
        let link = Proxy::to(redis.server.port);
        let cache = builder().near_capacity(0).connect(link.url()).await.unwrap();
        instances
            .push((app_on(&cache, route.clone(), CachePolicy::ttl(HOUR).tag("item:{id}")), link));
    }
    // An instance that didn't fill the entry first has to learn what it varies by, and its tags.
    for (instance, theme, hit, expected) in [
        (0, "dark", false, 3),
        (0, "dark", true, 1),
        (0, "light", false, 3),
        (0, "dark", true, 1),
        (1, "dark", true, 3),
        (1, "dark", true, 1),
    ] {
        let (app, link) = &instances[instance];
        let before = link.round_trips();
        let started = std::time::Instant::now();
        assert_eq!(get_with(app, "/1", &[("x-theme", theme)]).await.is_hit(), hit);
        // A fill that a busy machine draws out also renews its lock.
        let renewals = (started.elapsed().as_millis() / 750) as usize;
        let round_trips = link.round_trips() - before;
        assert!(
            (expected..=expected + renewals).contains(&round_trips),
            "{instance} {theme} {round_trips}"
        );
    }
}
