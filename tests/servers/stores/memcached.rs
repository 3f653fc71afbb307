use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tower_output_cache::{Cache, CachePolicy, ErrorKind};

use crate::support::*;

async fn hits(app: &axum::Router) -> Vec<bool> {
    let mut hits = Vec::new();
    for id in 0..150 {
        hits.push(get(app, &format!("/{id}")).await.is_hit());
    }
    hits
}

fn count(hits: &[bool]) -> usize {
    hits.iter().filter(|hit| **hit).count()
}

fn entries(server: &Memcached) -> usize {
    server.keys().iter().filter(|(key, _)| key.contains(":e:")).count()
}

async fn app_at(url: &str) -> axum::Router {
    app_on(&builder().connect(url).await.unwrap(), Origin::new().route(), CachePolicy::ttl(HOUR))
}

#[tokio::test]
async fn a_bad_url_names_its_cause_and_hides_the_password() {
    for (url, cause) in [
        ("memcached://", "host is missing"),
        ("memcached://localhost,", "host is missing"),
        ("memcached://local host", "malformed"),
        ("memcached://localhost:x", "port"),
        ("memcached://hunter2@localhost", "`user:password@`"),
        ("memcached://app:hunter2@localhost#insecure", "memcacheds://"),
        ("memcached://localhost/1", "hosts and nothing else"),
        ("memcached+unix://socket", "absolute path"),
        (
            &format!(
                "memcached://{}",
                (1..2561).map(|port| format!("localhost:{port}")).collect::<Vec<_>>().join(",")
            ),
            "more than 256",
        ),
    ] {
        let error = Cache::connect(url).await.unwrap_err();
        assert!(
            error.to_string().contains(cause) && !format!("{error:?}").contains("hunter2"),
            "{url}: {error}"
        );
    }
}

#[tokio::test]
async fn a_server_that_is_not_memcached_is_an_error() {
    let redis = Redis::start();
    let error = builder()
        .connect(format!("memcached://127.0.0.1:{}", redis.server.port))
        .await
        .unwrap_err();
    assert!(error.to_string().contains("no Memcached"), "{error}");
}

#[tokio::test]
async fn keys_spread_whatever_the_order_and_a_new_server_takes_only_its_share() {
    let mut servers = [(); 4].map(|()| Memcached::start());
    hits(&app_at(&Memcached::url(&servers[..3])).await).await;
    assert!(servers[..3].iter().all(|server| (15..=90).contains(&entries(server))));
    servers[..3].reverse();
    assert_eq!(count(&hits(&app_at(&Memcached::url(&servers[..3])).await).await), 150);
    let kept = count(&hits(&app_at(&Memcached::url(&servers)).await).await);
    assert_eq!(150 - kept, entries(&servers[3]));
    assert!(kept >= 80);
}

#[tokio::test]
async fn a_dead_server_costs_its_share_and_its_keys_do_not_move() {
    let mut servers = [(); 3].map(|()| Memcached::start());
    let cache = builder().connect(Memcached::url(&servers)).await.unwrap();
    let app = app_on(&cache, Origin::new().route(), CachePolicy::ttl(HOUR));
    hits(&app).await;
    let share = entries(&servers[0]);
    servers[0].server.kill();
    assert_eq!(cache.invalidate_tag("other").await.unwrap_err().kind(), ErrorKind::Unavailable);
    for _ in 0..2 {
        assert_eq!(count(&hits(&app).await), 150 - share);
    }
    assert_eq!(entries(&servers[1]) + entries(&servers[2]), 150 - share);

    servers[0].server.start();
    eventually("caching resumes", || async { cache.stats().store_available }).await;
    hits(&app).await;
    assert_eq!(count(&hits(&app).await), 150);
}

#[tokio::test]
async fn an_invalidation_that_a_frozen_server_missed_is_replayed_before_it_is_read() {
    let servers = [Memcached::start()];
    let cache = Cache::connect(Memcached::url(&servers)).await.unwrap();
    let origin = Origin::new();
    let app = app_on(&cache, origin.route(), CachePolicy::ttl(HOUR).tag("tag"));
    eventually("it is cached", || async { get(&app, "/1").await.is_hit() }).await;
    servers[0].server.signal("STOP");
    assert_eq!(get(&app, "/1").await.outcome(), "fwd=miss; detail=store-error");
    origin.write();
    assert!(cache.invalidate_tag("tag").await.is_err());
    servers[0].server.signal("CONT");
    eventually("caching resumes", || async {
        let seen = get(&app, "/1").await;
        assert_eq!(seen.text(), "v2");
        seen.is_hit()
    })
    .await;
}

#[tokio::test]
async fn an_item_over_the_servers_limit_passes_through_with_the_reason() {
    let servers = [Memcached::start()];
    let cache =
        builder().compress_above(usize::MAX).connect(Memcached::url(&servers)).await.unwrap();
    for (length, outcome) in
        [(1_000_000, "fwd=miss; stored"), (2_000_000, "fwd=miss; detail=too-large")]
    {
        let app = app_on(
            &cache,
            Origin::new().respond(move |_| vec![7_u8; length]),
            CachePolicy::ttl(HOUR),
        );
        let seen = get(&app, &format!("/{length}")).await;
        assert_eq!((seen.body.len(), seen.outcome()), (length, outcome));
    }
    assert_eq!(cache.stats().store_errors, 0);
}

#[tokio::test]
async fn long_names_make_short_keys_and_every_ttl_is_one_that_memcached_reads_as_meant() {
    let servers = [Memcached::start()];
    let cache = builder()
        .prefix(format!("é {}", "p".repeat(119)))
        .connect(Memcached::url(&servers))
        .await
        .unwrap();
    let long = "ключ \r\n".repeat(10_000);
    for ttl in [Duration::from_millis(999), 31 * 24 * HOUR, Duration::MAX] {
        cache.value(&long).ttl(ttl).tag(&long).set(&1).await.unwrap();
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64;
        for (key, expiry) in servers[0].keys() {
            assert!(
                key.len() <= 200 && (now - 60..=now + 30 * 24 * 3600 + 60).contains(&expiry),
                "{key} {expiry}"
            );
        }
        assert!(ttl < HOUR || cache.value(&long).get().await == Some(1));
    }
}

#[tokio::test]
async fn connections_are_pooled_and_a_hit_or_a_batch_is_one_exchange() {
    let servers = [Memcached::start()];
    let pause_reads = crate::rig::PauseReads::from_now();
    let cache = builder().connect(Memcached::url(&servers)).await.unwrap();
    let app = app_on(&cache, Origin::new().route(), CachePolicy::ttl(HOUR));
    for id in 0..50 {
        cache.value(id).set(&id).await.unwrap();
    }
    get(&app, "/1").await;
    let calls = cache.stats().store_latency.count;
    get(&app, "/1").await;
    assert!(cache.get_values::<i32, _>(0..50).await.iter().all(Option::is_some));
    pause_reads.assert_beside(cache.stats().store_latency.count - calls, 2);

    // A stall makes the locks' renewals fall due just as these fills end.
    let start_all = |ids: std::ops::Range<u32>| -> Vec<_> {
        ids.map(|id| start(&app, &format!("/{id}"), &[])).collect()
    };
    let before = servers[0].stat("total_connections");
    let fills = start_all(2..502);
    let ended = || fills.iter().filter(|fill| fill.is_finished()).count();
    eventually("some have ended", || async { ended() >= 100 }).await;
    std::thread::sleep(Duration::from_millis(750));
    finish(fills).await;
    finish(start_all(502..800)).await;
    let opened = servers[0].stat("total_connections") - before;
    assert!(opened <= 64, "{opened} is more than 32, and a few surveys of 8");
}

#[tokio::test]
async fn a_unix_socket_works() {
    let directory = tempfile::tempdir().unwrap();
    let socket = directory.path().join("mem cached.sock");
    // With a socket it listens on no port, so the cache starts first and finds it later.
    let cache = builder()
        .connect(format!("memcached+unix://{}", socket.display()).replace(' ', "%20"))
        .await
        .unwrap();
    let mut server = Server::new("memcached", 0, &["-u", "root", "-s", socket.to_str().unwrap()]);
    server.start();
    let app = app_on(&cache, Origin::new().route(), CachePolicy::ttl(HOUR));
    eventually("it is cached", || async { get(&app, "/1").await.is_hit() }).await;
    cache.invalidate_path("/1").await.unwrap();
    assert!(!get(&app, "/1").await.is_hit());
}

#[tokio::test]
async fn a_lost_or_damaged_key_never_brings_old_data_back() {
    let servers = [Memcached::start()];
    let cache = builder().connect(Memcached::url(&servers)).await.unwrap();
    let origin = Origin::new();
    let route = origin.respond(|call| (tower_output_cache::CacheTags::new(["tag"]), call.text));
    let app = app_on(&cache, route, CachePolicy::ttl(HOUR));
    get(&app, "/1").await;
    for (key, _) in servers[0].keys() {
        for damage in [format!("delete {key}"), format!("set {key} 0 0 7\r\ngarbage")] {
            servers[0].run(&damage);
            origin.write();
            cache.invalidate_tag("tag").await.unwrap();
            let new = get(&app, "/1").await;
            assert_eq!(new.outcome(), "fwd=miss; stored", "{damage}");
            servers[0].run(&damage);
            assert_eq!(get(&app, "/1").await.body, new.body);
        }
    }
}
