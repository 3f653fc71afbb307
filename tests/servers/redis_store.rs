//! One Redis server: URLs, what is stored there, and what happens when that is damaged.

use std::time::Duration;

use crate::support::*;
use tower_output_cache::{Cache, CachePolicy, CacheTags, ErrorKind};

fn tagged(cache: &Cache, origin: &Origin) -> axum::Router {
    let route =
        origin.respond(|call| (CacheTags::new(["declared"]), [("vary", "x-theme")], call.text));
    app_on(cache, route, CachePolicy::ttl(HOUR).tag("item:{id}"))
}

#[tokio::test]
async fn a_bad_url_names_its_cause_and_hides_the_password() {
    for (url, cause) in [
        ("", "must start with a scheme"),
        ("localhost:6379", "must start with a scheme"),
        ("hunter2:x@localhost", "must start with a scheme"),
        ("redis:hunter2@localhost", "needs `//`"),
        ("redis://localhost;password=hunter2", "a host has `=`"),
        ("redis+cluster://127.0.0.1:1,password=hunter2", "a host has `=`"),
        ("redis+unix:///nowhere&pass=hunter2", "options follow"),
        ("memcached:/localhost", "needs `//`"),
        ("redis://127.0.0.1:1?hunter2=a", "unknown option"),
        ("redis://127.0.0.1:1?protocol=resp3&sentinel_password=hunter2", "unknown option"),
        ("redis+unix:///nowhere?password=hunter2", "unknown option"),
        ("postgres://app:hunter2@localhost", "unknown scheme `postgres`"),
        ("redis://", "a host is missing"),
        ("redis://:hunter2@", "a host is missing"),
        ("redis://app:hunter2", "a port is not a number"),
        ("redis://:hunter2@localhost:99999", "a port is not a number"),
        ("redis://:hunter2@localhost/shop", "the database is not a number"),
        ("redis://app:1/hunter2@localhost", "percent-encode"),
        ("redis://app:1#hunter2@localhost", "percent-encode"),
        ("redis://:hunter2@localhost,localhost", "several hosts"),
        ("redis://:hunter2@local host", "did not parse"),
        ("redis://localhost?protocol=hunter2", "protocol"),
        ("redis+unix:///tmp/socket?db=x&pass=hunter2", "database"),
        ("redis+cluster://:hunter2@localhost/1", "only database 0"),
        ("redis+sentinel://:hunter2@localhost", "service name is missing"),
    ] {
        let error = Cache::connect(url).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput, "{url}");
        assert!(
            error.to_string().contains(cause) && !format!("{error:?}").contains("hunter2"),
            "{url}: {error:?}"
        );
    }
}

#[tokio::test]
async fn a_bad_setting_is_an_error_at_connect() {
    for (builder, cause) in [
        (builder().prefix(""), "prefix"),
        (builder().prefix("p".repeat(1280)), "prefix"),
        (builder().timeout(Duration::ZERO), "timeout"),
        (builder().near_lease(Duration::MAX), "lease"),
        (builder().credential_header("x token"), "\"x token\""),
    ] {
        assert!(
            builder.connect("memory:").await.unwrap_err().to_string().contains(cause),
            "{cause}"
        );
    }
}

#[tokio::test]
async fn the_password_database_and_prefix_are_used_and_every_key_expires() {
    let redis = Redis::with(&["--requirepass", "p@ss/w"]);
    let address = format!("127.0.0.1:{}", redis.server.port);
    for (url, kind) in
        [("", ErrorKind::PermissionDenied), (":hunter2@", ErrorKind::PermissionDenied)]
    {
        let error = builder().connect(format!("redis://{url}{address}")).await.unwrap_err();
        assert!(error.kind() == kind && !format!("{error:?}").contains("hunter2"), "{error:?}");
    }
    let url = format!("redis://:p%40ss%2Fw@{address}");
    let error = builder().connect(format!("{url}/99")).await.unwrap_err();
    assert!(error.kind() == ErrorKind::InvalidInput && error.to_string().contains("database"));

    let cache = builder().prefix("my {shop}").connect(format!(" {url}/3\n")).await.unwrap();
    get(&tagged(&cache, &Origin::new()), "/1").await;
    cache.invalidate_tag("other").await.unwrap();
    let mut connection = redis::Client::open(format!("{url}/3")).unwrap().get_connection().unwrap();
    let keys: Vec<String> = redis::cmd("KEYS").arg("*").query(&mut connection).unwrap();
    assert_eq!(keys.len(), 9, "a directory, an entry, four stamps, head, log and mark: {keys:?}");
    for key in keys {
        let ttl: i64 = redis::cmd("PTTL").arg(&key).query(&mut connection).unwrap();
        assert!(key.starts_with("my%20%7Bshop%7D:") && ttl > 3_000_000, "{key} {ttl}");
    }
}

#[tokio::test]
async fn a_server_that_is_down_is_named_by_its_address() {
    let (logs, address) =
        (Logs::capture(tracing::Level::WARN), format!("127.0.0.1:{}", free_port()));
    Cache::connect(format!("redis://:hunter2@{address}")).await.unwrap();
    assert_eq!([&*address, "hunter2"].map(|words| logs.count(words)), [1, 0], "{}", logs.text());
}

#[tokio::test]
async fn clear_covers_one_prefix() {
    let redis = Redis::start();
    let [shop, blog] =
        ["shop", "shop:blog"].map(|prefix| builder().prefix(prefix).connect(redis.url()));
    let (shop, blog) = (shop.await.unwrap(), blog.await.unwrap());
    let apps = [&shop, &blog].map(|cache| tagged(cache, &Origin::new()));
    for app in &apps {
        assert!(!get(app, "/1").await.is_hit());
    }
    shop.clear().await.unwrap();
    assert_eq!(
        [get(&apps[0], "/1").await.is_hit(), get(&apps[1], "/1").await.is_hit()],
        [false, true]
    );
}

#[tokio::test]
async fn a_lost_or_damaged_key_costs_a_miss_and_never_brings_old_data_back() {
    let redis = Redis::start();
    let cache = builder()
        .near_capacity(0)
        .near_lease(Duration::from_millis(50))
        .connect(redis.url())
        .await
        .unwrap();
    let origin = Origin::new();
    let app = tagged(&cache, &origin);
    get(&app, "/1").await;
    cache.invalidate_tag("other").await.unwrap();
    let damages: [&[&[&str]]; 5] = [
        &[&["DEL"]],
        &[&["SET", "garbage that is longer than a header"]],
        &[&["SET", ""]],
        &[&["DEL"], &["RPUSH", "a list"]],
        &[&["DEL"], &["HSET", "epoch", "x", "sequence", "-1e400", "m:1", "?"]],
    ];
    for key in redis.run::<Vec<String>>(&["KEYS", "*"]) {
        for damage in damages {
            for command in damage {
                redis.run::<()>(&[&[command[0], &key], &command[1..]].concat());
            }
            let old = get(&app, "/1").await;
            assert!(
                old.text().starts_with('v') && get(&app, "/1").await.is_hit(),
                "{key} {damage:?}: {old:?}"
            );
            origin.write();
            cache.invalidate_tag("declared").await.unwrap();
            assert_ne!(get(&app, "/1").await.body, old.body, "{key} {damage:?}");
        }
    }
    assert_eq!(cache.stats().store_errors, 0);
}

#[tokio::test]
async fn a_flipped_bit_or_an_unknown_version_is_a_miss() {
    let redis = Redis::start();
    let cache = builder().near_capacity(0).connect(redis.url()).await.unwrap();
    let app = app_on(&cache, Origin::new().route(), CachePolicy::ttl(HOUR));
    get(&app, "/1").await;
    let key = redis.run::<Vec<String>>(&["KEYS", "toc:e:*"]).remove(0);
    for in_body in [false, true] {
        // Each fill's record has a length of its own, since it holds the handler's time.
        let mut record: Vec<u8> = redis.run(&["GET", &key]);
        let (two_stamps, version) = (16, 0);
        let at = if in_body { record.len() - two_stamps - 1 } else { version };
        record[at] ^= 8;
        redis::cmd("SET").arg(&key).arg(record).exec(&mut redis.connection()).unwrap();
        let seen = get(&app, "/1").await;
        assert_eq!((seen.text(), seen.outcome()), ("v1", "fwd=miss; stored"));
    }
}

#[tokio::test]
async fn a_log_lost_during_a_fill_keeps_handler_tags_out() {
    let redis = Redis::start();
    let cache = builder().near_lease(Duration::from_millis(50)).connect(redis.url()).await.unwrap();
    for (id, lost) in ["toc:log", "toc:head"].into_iter().enumerate() {
        let origin = Origin::gated();
        let leader = start(&tagged(&cache, &origin), &format!("/{id}"), &[]);
        origin.called(1).await;
        cache.invalidate_tag("declared").await.unwrap();
        redis.run::<()>(&["DEL", lost]);
        cache.invalidate_tag("other").await.unwrap();
        origin.open();
        assert_eq!(leader.await.unwrap().outcome(), "fwd=miss; detail=invalidated", "{lost}");
    }
}

#[tokio::test]
async fn an_invalidation_takes_the_same_commands_however_many_entries_it_covers() {
    let redis = Redis::start();
    let cache = builder().near_capacity(0).connect(redis.url()).await.unwrap();
    let app = tagged(&cache, &Origin::new());
    let mut costs = Vec::new();
    for entries in [1, 300] {
        for id in 0..entries {
            get(&app, &format!("/{id}")).await;
        }
        redis.run::<()>(&["CONFIG", "RESETSTAT"]);
        cache.invalidate_tag("declared").await.unwrap();
        let stats: String = redis.run(&["INFO", "commandstats"]);
        // Whether a TTL needs extending depends on the millisecond.
        let calls = stats
            .lines()
            .filter(|line| !line.contains("pexpire"))
            .filter_map(|line| line.split(',').next());
        costs.push(calls.map(str::to_owned).collect::<std::collections::BTreeSet<_>>());
    }
    assert_eq!(costs[0], costs[1]);
    assert!(costs[0].contains("cmdstat_evalsha:calls=1"), "{costs:?}");
}

#[tokio::test]
async fn a_frozen_redis_means_uncached_answers() {
    let redis = Redis::start();
    let cache = Cache::builder().near_capacity(0).connect(redis.url()).await.unwrap();
    let app = app_on(&cache, Origin::new().route(), CachePolicy::ttl(HOUR));
    redis.server.signal("STOP");
    let seen = get(&app, "/1").await;
    assert_eq!((seen.text(), seen.outcome()), ("v1", "fwd=miss; detail=store-error"));
    assert_eq!(cache.clear().await.unwrap_err().kind(), ErrorKind::Unavailable);
}

#[tokio::test]
async fn shutdown_tells_of_invalidations_that_the_store_never_got() {
    let mut redis = Redis::start();
    let cache = builder().connect(redis.url()).await.unwrap();
    redis.server.kill();
    get(&tagged(&cache, &Origin::new()), "/1").await;
    cache.shutdown().await.unwrap();
    cache.invalidate_tag("tag").await.unwrap_err();
    assert!(cache.shutdown().await.unwrap_err().to_string().contains("have not reached"));
    redis.server.start();
    eventually("they are delivered", || async { cache.shutdown().await.is_ok() }).await;
    assert_eq!(redis.run::<u32>(&["XLEN", "toc:log"]), 1);
}

#[tokio::test]
async fn reads_that_come_together_share_a_command_and_each_gets_its_own_entry() {
    let redis = Redis::start();
    let cache = builder().near_capacity(0).connect(redis.url()).await.unwrap();
    let route = axum::routing::get(async |uri: http::Uri| uri.to_string());
    let app = app_on(&cache, route, CachePolicy::ttl(HOUR).tag("{id}"));
    let uris: Vec<String> = (0..600).map(|id| format!("/{}", id % 150)).collect();
    for uri in &uris {
        get(&app, uri).await;
    }
    cache.invalidate_tag("7").await.unwrap();
    let (calls, misses) = (cache.stats().store_latency.count, cache.stats().total.misses);
    let mut requests: Vec<_> = uris.iter().map(|uri| start(&app, uri, &[])).collect();
    // The one that was to send the first batch goes away.
    tokio::task::yield_now().await;
    requests.remove(0).abort();
    for (seen, uri) in finish(requests).await.iter().zip(&uris[1..]) {
        assert!(seen.text() == uri && (seen.is_hit() || uri == "/7"), "{uri}: {seen:?}");
    }
    assert!(cache.stats().store_latency.count - calls < 60);
    assert_eq!(cache.stats().total.misses - misses, 1);
}

// Redis 7.2.4 writes such a number in Lua as `1e+8`. scripts/test-other-servers runs this there.
#[tokio::test]
async fn round_lifetimes_are_stored_prolonged_and_expired() {
    let redis = Redis::start();
    let cache = builder().near_capacity(0).connect(redis.url()).await.unwrap();
    for seconds in [10_000, 100_000, 1_000_000, 10_000_000, 30_000_000] {
        let ttl = std::time::Duration::from_secs(seconds);
        let route = Origin::new().respond(|call| ([("vary", "x-theme")], call.text));
        let app = app_on(&cache, route, tower_output_cache::CachePolicy::ttl(ttl).tag("a"));
        for _ in 0..20 {
            assert_eq!(get(&app, "/1").await.outcome(), "fwd=miss; stored");
            assert!(get(&app, "/1").await.is_hit());
            // The scripts read a TTL and pass it on, which is round only within a millisecond of this.
            for key in redis.run::<Vec<String>>(&["KEYS", "toc:s:*"]) {
                redis.run::<()>(&["PEXPIRE", &key, &(seconds * 1000).to_string()]);
            }
            cache.expire_tag("a").await.unwrap();
        }
    }
    assert_eq!(cache.stats().store_errors, 0);
}
