//! Sentinel, through failovers.

use std::time::Duration;

use tower_output_cache::{CacheBuilder, Error, ErrorKind};

use crate::fleet::access::documented_user;
use crate::rig::*;
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn the_behaviour_suite_as_the_documented_users() {
    let primary = Redis::start();
    let sentinel = Sentinels::watch(primary.server.port, 1, "");
    let permission = "+sentinel|get-master-addr-by-name";
    sentinel.run::<()>(&["ACL", "SETUSER", "guide", "on", ">secret", permission]);
    primary.run::<()>(&[&documented_user()[..], &["+select", "~suite-*"]].concat());
    let url = format!(
        "redis+sentinel://cache:secret@127.0.0.1:{}/shop/1\
         ?sentinel_username=guide&sentinel_password=secret",
        sentinel.server.port
    );
    run_suite(&url).await;
}

#[tokio::test]
async fn the_url_gives_each_password_and_names_the_service() {
    let primary = Redis::with(&["--requirepass", "data"]);
    let mut sentinel =
        Sentinels::watch(primary.server.port, 1, "sentinel auth-pass shop data\nrequirepass guide");
    let hosts = format!("127.0.0.1:{},127.0.0.1:{}", free_port(), sentinel.server.port);
    let connect = |password: &str, rest: &str| {
        builder().connect(format!("redis+sentinel://:{password}@{hosts}/{rest}"))
    };
    for (password, rest, kind) in [
        ("wrong", "shop?sentinel_password=guide", ErrorKind::PermissionDenied),
        ("data", "shop?sentinel_password=wrong", ErrorKind::PermissionDenied),
        ("data", "blog?sentinel_password=guide", ErrorKind::InvalidInput),
    ] {
        assert_eq!(connect(password, rest).await.unwrap_err().kind(), kind, "{password} {rest}");
    }
    let cache = connect("data", "shop/1?sentinel_password=guide").await.unwrap();
    until(&serve(&cache, &Origin::new()), "/2", NEAR).await;
    sentinel.server.kill();
    assert_caches(&cache).await;
}

#[tokio::test]
async fn a_wrong_service_name_is_an_error_even_if_the_last_sentinel_is_down() {
    let primary = Redis::start();
    let sentinel = Sentinels::watch(primary.server.port, 1, "");
    let hosts = format!("127.0.0.1:{},127.0.0.1:{}", sentinel.server.port, free_port());
    let error = builder().connect(format!("redis+sentinel://{hosts}/blog")).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
}

#[tokio::test]
async fn a_slow_sentinel_is_waited_for_under_a_long_timeout() {
    let primary = Redis::start();
    let sentinel = Sentinels::watch(primary.server.port, 1, "");
    let link = Proxy::to(sentinel.server.port);
    link.delay(Delay::Answers(Duration::from_millis(600)));
    let url = format!("redis+sentinel://127.0.0.1:{}/shop", link.port);
    let cache = builder().timeout(Duration::from_secs(60)).connect(url).await.unwrap();
    assert!(cache.stats().store_available);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failover_to_a_lagging_replica_brings_nothing_back() {
    let (mut servers, origin) = (Sentinels::start(3), Origin::new());
    let (cache, app) = instance(builder(), &servers.url(), &origin).await;
    until(&app, "/1", NEAR).await;
    cut_off(&servers.primary, &servers.replica);
    origin.write();
    cache.invalidate_tag("item:1").await.unwrap();
    servers.kill_primary();
    servers.replica.server.signal("CONT");
    assert_eq!(servers.replica.run::<Vec<String>>(&["KEYS", "toc:s:*"]).len(), 3);
    assert_eq!(until(&app, "/1", UNCACHED).await.text(), "v2");

    servers.await_promotion();
    assert_eq!(until(&app, "/1", NEAR).await.text(), "v2");
    let (late, late_app) = instance(builder(), &servers.url(), &origin).await;
    assert_eq!(until(&late_app, "/1", NEAR).await.text(), "v2");
    origin.write();
    late.invalidate_tag("item:1").await.unwrap();
    assert_eq!(get(&app, "/1").await.text(), "v3");
}

/// For some seconds of a planned failover both servers take writes, and no error tells of it.
/// Returns what an invalidation on the old one returned.
async fn invalidate_on_the_replaced_primary(writer: CacheBuilder) -> Result<(), Error> {
    let (servers, origin) = (Sentinels::start(1), Origin::new());
    let guide = Proxy::to(servers.sentinels[0].server.port);
    let url = format!("redis+sentinel://127.0.0.1:{}/shop", guide.port);
    let writer = writer.connect(url).await.unwrap();
    let (_reader, app) = instance(builder(), &servers.url(), &origin).await;
    until(&app, "/1", NEAR).await;

    guide.point_at(free_port());
    guide.cut();
    // Otherwise the sentinel ends this state after 8 s, which a busy machine can outlast.
    servers.primary.run::<()>(&["ACL", "SETUSER", "default", "-slaveof", "-replicaof"]);
    servers.sentinels[0].run::<()>(&["SENTINEL", "FAILOVER", "shop"]);
    servers.await_promotion();
    eventually("the reader moves", || async { calls(&servers.replica, "xread") > 0 }).await;
    until(&app, "/2", NEAR).await;
    origin.write();
    let result = writer.invalidate_tag("item:2").await;

    // The writer does nothing more than hear of the failover.
    guide.point_at(servers.sentinels[0].server.port);
    eventually("the old entry ends", || async { get(&app, "/2").await.text() == "v2" }).await;
    result
}

#[tokio::test(flavor = "multi_thread")]
async fn an_invalidation_sent_to_the_replaced_primary_is_made_good() {
    invalidate_on_the_replaced_primary(builder()).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn with_replicas_confirming_it_fails_instead() {
    let writer = builder().timeout(Duration::from_secs(2)).wait_for_replicas(1);
    invalidate_on_the_replaced_primary(writer).await.unwrap_err();
}
