use std::time::Duration;

use tokio::time::advance;
use tower_output_cache::CachePolicy;

use crate::support::*;

const MINUTE: Duration = Duration::from_secs(60);

#[tokio::test(start_paused = true)]
async fn hits_keep_an_entry_until_its_maximum_age_and_idling_ends_it() {
    let app = app(Origin::new().route(), CachePolicy::ttl(10 * MINUTE).sliding(HOUR));
    get(&app, "/1").await;
    for (pause, hit) in [
        (9, true),
        (9, true),
        (9, true),
        (9, true),
        (9, true),
        (9, true),
        (9, false),
        (9, true),
        (11, false),
    ] {
        advance(pause * MINUTE).await;
        assert_eq!(get(&app, "/1").await.is_hit(), hit);
    }
}

#[tokio::test]
async fn redis_is_written_once_in_a_quarter_of_the_ttl_however_many_hits_there_are() {
    for near_capacity in [0, 1 << 20] {
        let redis = Redis::start();
        let cache = builder().near_capacity(near_capacity).connect(redis.url()).await.unwrap();
        let app = app_on(
            &cache,
            Origin::new().route(),
            CachePolicy::ttl(Duration::from_secs(20)).sliding(HOUR),
        );
        get(&app, "/1").await;
        let key = redis.run::<Vec<String>>(&["KEYS", "toc:e:*"]).remove(0);
        let ttl = || redis.run::<u64>(&["PTTL", &key]);
        assert!(ttl() <= 25_000);

        // A TTL that only a renewal would shorten shows whether there was one.
        redis.run::<()>(&["EXPIRE", &key, "9999"]);
        eventually("a hit renews it", || async {
            get(&app, "/1").await.is_hit() && ttl() <= 25_000
        })
        .await;
        assert!(get(&app, "/1").await.header("age").parse::<u32>().unwrap() >= 5);
        redis.run::<()>(&["EXPIRE", &key, "9999"]);
        let renewed = std::time::Instant::now();
        finish(start_many(&app, "/1", 100)).await;
        assert!(ttl() > 25_000 || renewed.elapsed() > Duration::from_secs(4));
    }
}
