//! What stops an app from starting, and what must not.

use std::cell::Cell;
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use tower_output_cache::{Cache, ErrorKind};
use tracing::Level;

use crate::providers::assert_works;
use crate::providers::imitation::{Fate, answer, imitate_redis};
use crate::rig::*;
use crate::support::*;

#[tokio::test]
async fn an_error_that_may_pass_is_an_outage_whichever_command_gets_it() {
    let redis = Redis::with(&["--requirepass", "secret"]);
    for error in [
        "-ERR max number of clients reached",
        "-ERR max daily request limit exceeded. Limit: 10000, Usage: 10000",
        "-no upstream host",
        "-BUSY Redis is busy running a script.",
        "-LOADING Redis is loading the dataset in memory",
        "-ERR Exceeded limit of IAM Authentication requests",
        "-ERR IAM Authentication service is not available",
        "-SOMETHING that no version has sent yet",
    ] {
        for command in ["AUTH", "SELECT", "EVALSHA"] {
            let is_failing = Arc::new(AtomicBool::new(true));
            let fails = Arc::clone(&is_failing);
            let endpoint = imitate_redis(redis.server.port, move |words| {
                if words[0] == command && fails.load(SeqCst) { answer(error) } else { Fate::Pass }
            });
            let (logs, url) = (
                Logs::capture(Level::WARN),
                format!("redis://:secret@127.0.0.1:{}/1", endpoint.port),
            );
            let cache = builder().near_capacity(0).connect(url).await;
            let cache = cache.unwrap_or_else(|cause| panic!("{command}, {error}: {cause}"));
            assert_eq!((cache.stats().store_available, logs.count("is unavailable")), (false, 1));
            is_failing.store(false, SeqCst);
            assert_works(&cache).await;
        }
    }
}

#[tokio::test]
async fn a_passing_error_to_info_is_not_taken_for_a_missing_run_id() {
    let (redis, is_armed) = (Redis::start(), AtomicBool::new(true));
    let endpoint = imitate_redis(redis.server.port, move |words| {
        let fails = words[0] == "INFO" && is_armed.swap(false, SeqCst);
        if fails { answer("-ERR rate limit exceeded") } else { Fate::Pass }
    });
    let logs = Logs::capture(Level::WARN);
    assert_works(&builder().connect(endpoint.url()).await.unwrap()).await;
    assert_eq!(logs.count("run id"), 0, "{}", logs.text());
}

#[tokio::test]
async fn a_server_with_no_room_for_a_client_is_an_outage() {
    let redis = Redis::with(&["--maxclients", "4", "--requirepass", "secret"]);
    let memcached = Memcached::with(&["-c", "48"]);
    let redis_url = format!("redis://:secret@127.0.0.1:{}", redis.server.port);
    let memcached_url = format!("memcached://127.0.0.1:{}", memcached.server.port);
    for (port, url) in [(redis.server.port, redis_url), (memcached.server.port, memcached_url)] {
        let crowd: Vec<TcpStream> =
            (0..60).map(|_| TcpStream::connect(("127.0.0.1", port)).unwrap()).collect();
        let cache = builder().connect(url).await.unwrap();
        drop(crowd);
        assert_works(&cache).await;
    }
}

#[tokio::test]
async fn a_command_that_is_missing_for_good_is_an_error_that_names_it() {
    let redis = Redis::start();
    for (command, error, named) in [
        ("EVALSHA", "-ERR unknown command 'EVALSHA'", "EVALSHA"),
        ("EVALSHA", "-unsupported command 'EVALSHA'", "EVALSHA"),
        ("SELECT", "-ERR SELECT is not allowed in cluster mode", "SELECT"),
        ("WAIT", "-ERR unknown command 'WAIT'", "remove `wait_for_replicas`"),
    ] {
        let decide =
            move |words: &[String]| if words[0] == command { answer(error) } else { Fate::Pass };
        let endpoint = imitate_redis(redis.server.port, decide);
        let error =
            builder().wait_for_replicas(1).connect(endpoint.url() + "/1").await.unwrap_err();
        assert!(
            error.kind() == ErrorKind::InvalidInput && error.to_string().contains(named),
            "{error}"
        );
    }
}

#[tokio::test]
async fn a_redis_url_for_memcached_is_an_error() {
    assert_is_no_redis(Memcached::start().server, "Redis's protocol").await;
}

#[tokio::test]
#[ignore = "needs twemproxy: scripts/test --all"]
async fn a_redis_url_for_twemproxy_is_an_error() {
    let redis = Redis::start();
    assert_is_no_redis(twemproxy(&[redis.server.port], &["redis: true"]), "twemproxy").await;
}

async fn assert_is_no_redis(server: Server, cause: &str) {
    let error = builder().connect(format!("redis://127.0.0.1:{}", server.port)).await.unwrap_err();
    assert!(error.to_string().contains(cause), "{error}");
}

#[tokio::test]
async fn a_valkey_url_is_a_redis_url() {
    let (redis, cluster) = (Redis::start(), Cluster::start(1));
    for url in [redis.url(), cluster.url()] {
        assert_caches(&builder().connect(url.replace("redis", "valkey")).await.unwrap()).await;
    }
}

#[tokio::test]
async fn one_error_does_not_turn_the_near_tier_off() {
    for error in ["-upstream failure", "-NOAUTH Authentication required."] {
        let (redis, is_armed) = (Redis::start(), Arc::new(AtomicBool::new(false)));
        let armed = Arc::clone(&is_armed);
        let endpoint = imitate_redis(redis.server.port, move |words| {
            if words[0] == "XREAD" && armed.swap(false, SeqCst) {
                answer(error)
            } else {
                Fate::Pass
            }
        });
        let logs = Logs::capture(Level::DEBUG);
        let (_cache, app) = instance(builder(), &endpoint.url(), &Origin::new()).await;
        until(&app, "/1", NEAR).await;
        is_armed.store(true, SeqCst);
        eventually("it fails", || async { logs.count("the near tier") > 0 }).await;
        until(&app, "/1", NEAR).await;
        assert_eq!(logs.count("WARN"), 0, "{}", logs.text());
    }
}

#[tokio::test]
async fn a_store_that_is_too_far_away_for_the_timeout_says_so() {
    let redis = Redis::start();
    let link = Proxy::to(redis.server.port);
    link.delay(Delay::Answers(Duration::from_millis(40)));
    let logs = Logs::capture(Level::WARN);
    let impatient = Cache::builder().near_capacity(0).timeout(Duration::from_millis(20));
    let (_cache, app) = instance(impatient, &link.url(), &Origin::new()).await;
    eventually("it names the cure", || async {
        get(&app, "/1").await;
        logs.count("timeout(..)") == 1
    })
    .await;
}

/// Two round trips fit in this timeout, which would do on Redis.
#[tokio::test]
async fn a_memcached_that_is_too_far_away_for_a_whole_miss_says_so() {
    let server = Memcached::start();
    let link = Proxy::to(server.server.port);
    link.delay(Delay::Answers(Duration::from_millis(40)));
    let (logs, url) = (Logs::capture(Level::WARN), format!("memcached://127.0.0.1:{}", link.port));
    let impatient = Cache::builder().timeout(Duration::from_millis(150));
    let ((_cache, app), page) = (instance(impatient, &url, &Origin::new()).await, Cell::new(0));
    eventually("it names the cure", || async {
        get(&app, &format!("/{}", page.replace(page.get() + 1))).await;
        logs.count("timeout(..)") == 1
    })
    .await;
}

#[tokio::test]
async fn a_seed_that_is_far_away_is_given_longer_and_longer() {
    let cluster = Cluster::start(1);
    let link = Proxy::to(cluster.nodes[0].server.port);
    link.delay(Delay::Answers(Duration::from_millis(600)));
    let url = format!("redis+cluster://127.0.0.1:{}", link.port);
    let cache = Cache::builder().timeout(Duration::from_secs(2)).connect(url).await.unwrap();
    available(&cache).await;
}

/// Dragonfly has no run id, and makes a new replication id each time that it starts.
#[tokio::test]
async fn a_server_without_a_run_id_is_known_by_its_replication_id() {
    let (mut redis, origin) = (Redis::start(), Origin::new());
    let endpoint = imitate_redis(redis.server.port, |words| match words == ["INFO", "server"] {
        true => answer("$8\r\n# Server"),
        false => Fate::Pass,
    });
    let url = endpoint.url();
    let connect = || instance(builder().near_capacity(0), &url, &origin);
    let (cache, app) = connect().await;
    until(&app, "/1", SHARED).await;
    redis.run::<()>(&["CLIENT", "KILL", "TYPE", "normal"]);
    assert_eq!(get(&app, "/1").await.outcome(), SHARED);

    redis.run::<()>(&["SAVE"]);
    origin.write();
    cache.invalidate_tag("item:1").await.unwrap();
    drop((cache, app));
    redis.server.start();
    assert_eq!(until(&connect().await.1, "/1", SHARED).await.text(), "v2");
}
