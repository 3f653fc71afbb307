//! Ways to reach one server, and the permissions that the cache needs there.

use std::collections::BTreeSet;

use redis::{IntoConnectionInfo, ProtocolVersion, RedisConnectionInfo};
use tower_output_cache::ErrorKind;
use tracing::Level;

use crate::rig::*;
use crate::support::*;

/// The words of the `ACL SETUSER` line in the docs.
pub(crate) fn documented_user() -> Vec<&'static str> {
    let mut lines = include_str!("../../../docs/stores.md").lines();
    lines.find(|line| line.starts_with("ACL SETUSER")).unwrap().split(' ').collect()
}

/// Makes the documented user, with `changes`, and returns its URL.
fn user(redis: &Redis, changes: &[&str]) -> String {
    redis.run::<()>(&[&documented_user(), changes].concat());
    format!("redis://cache:secret@127.0.0.1:{}", redis.server.port)
}

#[tokio::test]
async fn a_unix_socket() {
    let redis = Redis::with(&["--unixsocket", "socket"]);
    let url = format!("redis+unix://{}/socket?db=2", redis.server.directory().display());
    assert_caches(&builder().connect(url).await.unwrap()).await;
    assert!(reports(&redis, "keyspace", "db2:"));
}

#[tokio::test]
async fn a_client_of_the_users_own_in_either_protocol() {
    for (protocol, hellos) in [(ProtocolVersion::RESP2, false), (ProtocolVersion::RESP3, true)] {
        let redis = Redis::start();
        let settings = RedisConnectionInfo::default().set_protocol(protocol).set_db(5);
        let server = redis.url().into_connection_info().unwrap().set_redis_settings(settings);
        let client = redis::Client::open(server).unwrap();
        assert_caches(&builder().connect_redis(client).await.unwrap()).await;
        assert!(reports(&redis, "keyspace", "db5:"));
        assert_eq!(calls(&redis, "hello") > 0, hellos);
    }
}

/// In RESP3 too, since its answers have other shapes.
#[tokio::test(flavor = "multi_thread")]
async fn the_documented_user_may_run_exactly_what_the_suite_needs() {
    let redis = Redis::start();
    let url = user(&redis, &["~suite-*"]) + "?protocol=resp3";
    reset_counts(&redis);
    run_suite(&url).await;
    let cache = builder().connect(&url).await.unwrap();
    assert_caches(&cache).await;
    redis.run::<()>(&["SCRIPT", "FLUSH"]);
    cache.clear().await.unwrap();

    let used: BTreeSet<String> = commands(&redis).into_keys().collect();
    let allowed = documented_user().into_iter().filter_map(|word| word.strip_prefix('+'));
    let allowed = allowed.filter_map(|command| command.split('|').next()).chain(["auth", "hello"]);
    assert_eq!(used, allowed.filter(|name| *name != "info").map(str::to_owned).collect());
    assert_eq!(redis.run::<Vec<redis::Value>>(&["ACL", "LOG"]), []);
}

#[tokio::test]
async fn a_user_without_scripts_or_without_the_prefix_is_an_error_at_connect() {
    for change in ["-evalsha", "resetkeys"] {
        let redis = Redis::start();
        let error = builder().connect(user(&redis, &[change])).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::PermissionDenied, "{change}: {error}");
    }
}

#[tokio::test]
async fn the_near_tier_turns_itself_off_and_says_so_if_it_may_not_follow_the_log() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let logs = Logs::capture(Level::WARN);
    let (cache, app) = instance(builder(), &user(&redis, &["-xread"]), &origin).await;
    get(&app, "/1").await;
    eventually("it says so", || async { logs.count("the near tier is off") == 1 }).await;
    assert!(logs.text().contains("xread"), "{}", logs.text());
    for _ in 0..10 {
        assert_eq!(get(&app, "/1").await.outcome(), SHARED);
    }
    assert_eq!(members(&redis), 0);
    origin.write();
    cache.invalidate_tag("item:1").await.unwrap();
    assert_eq!((get(&app, "/1").await.text(), logs.count("")), ("v2", 1));
}

#[tokio::test]
async fn without_the_log_commands_an_invalidation_still_reaches_near_copies() {
    for change in ["-xadd", "-xrange"] {
        let (redis, origin) = (Redis::start(), Origin::new());
        let url = user(&redis, &[change]);
        let (_cache, app) = instance(builder(), &url, &origin).await;
        until(&app, "/1", NEAR).await;
        origin.write();
        builder().connect(&url).await.unwrap().invalidate_tag("item:1").await.unwrap();
        assert_eq!(get(&app, "/1").await.text(), "v2", "{change}");
    }
}

#[tokio::test]
async fn without_info_it_warns_and_takes_each_reconnection_for_a_restart() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let logs = Logs::capture(Level::WARN);
    let url = user(&redis, &["-info"]);
    let (_cache, app) = instance(builder().near_capacity(0), &url, &origin).await;
    until(&app, "/1", SHARED).await;
    redis.run::<()>(&["CLIENT", "KILL", "USER", "cache"]);
    assert_eq!(get(&app, "/1").await.outcome(), STORED);
    assert_eq!((logs.count("run id"), logs.count("")), (1, 1));
    let cache = builder().prefix("toc:near").connect(&url).await.unwrap();
    assert_caches(&cache).await;
}
