//! Passwords that are rotated, and tokens that expire.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tower_output_cache::{CacheBuilder, ErrorKind, Login};
use tracing::Level;

use crate::providers::assert_works;
use crate::rig::*;
use crate::support::*;

/// The password of the user `app`, as its provider knows it.
#[derive(Clone, Default)]
struct Secret(Arc<Mutex<String>>);

impl Secret {
    fn rotate(&self, servers: &[&Redis], new: &str) {
        // A provider that is asked meanwhile waits.
        let mut password = self.0.lock().unwrap();
        for server in servers {
            server.run::<()>(&[
                "ACL",
                "SETUSER",
                "app",
                "on",
                "~*",
                "+@all",
                "resetpass",
                &format!(">{new}"),
            ]);
        }
        *password = new.to_owned();
    }

    fn builder(&self, valid_for: Duration) -> CacheBuilder {
        let secret = self.clone();
        builder().login_with(move || {
            let login = Login::new("app", secret.0.lock().unwrap().clone()).valid_for(valid_for);
            async move { Ok::<_, std::io::Error>(login) }
        })
    }
}

async fn the_password_changes_under_load(url: &str, servers: &[&Redis]) {
    let (secret, origin) = (Secret::default(), Origin::new());
    secret.rotate(servers, "first");
    let (cache, app) = instance(secret.builder(HOUR), url, &origin).await;
    let is_over = Arc::new(AtomicBool::new(false));
    let readers = [2, 3].map(|id| {
        let (app, is_over) = (app.clone(), Arc::clone(&is_over));
        tokio::spawn(async move {
            for query in (0..).take_while(|_| !is_over.load(SeqCst)) {
                assert_eq!(get(&app, &format!("/{id}?{query}")).await.status, 200);
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
        })
    });
    for (password, version) in [("second", "v2"), ("third", "v3")] {
        until(&app, "/1", NEAR).await;
        secret.rotate(servers, password);
        let closed =
            servers.iter().map(|server| server.run::<u32>(&["CLIENT", "KILL", "USER", "app"]));
        assert!(closed.sum::<u32>() >= 2, "its connections are the user's");
        origin.write();
        eventually("an invalidation", || async { cache.invalidate_tag("item:1").await.is_ok() })
            .await;
        assert_eq!(until(&app, "/1", NEAR).await.text(), version);
    }
    is_over.store(true, SeqCst);
    finish(readers).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_password_is_rotated_on_each_topology() {
    let (redis, cluster) = (Redis::start(), Cluster::start(2));
    let sentinel = Sentinels::watch(redis.server.port, 1, "requirepass guide");
    let by_sentinel = format!(
        "redis+sentinel://127.0.0.1:{}/shop/1?sentinel_password=guide",
        sentinel.server.port
    );
    the_password_changes_under_load(&redis.url(), &[&redis]).await;
    the_password_changes_under_load(&by_sentinel, &[&redis]).await;
    the_password_changes_under_load(&cluster.url(), &cluster.nodes.iter().collect::<Vec<_>>())
        .await;
}

#[tokio::test]
async fn open_connections_log_in_again_before_the_token_expires() {
    let (redis, secret) = (Redis::start(), Secret::default());
    secret.rotate(&[&redis], "token");
    let cache = secret.builder(Duration::from_millis(300)).connect(redis.url()).await.unwrap();
    assert_caches(&cache).await;
    let connections = || {
        let list: String = redis.run(&["CLIENT", "LIST"]);
        let own = list.lines().filter(|line| line.contains("user=app"));
        own.map(|line| line.split(' ').next().unwrap().to_owned()).collect::<Vec<_>>()
    };
    let before = connections();
    reset_counts(&redis);
    eventually("it logs in", || async { calls(&redis, "auth") >= 6 }).await;
    assert_eq!((connections(), cache.stats().store_errors), (before, 0));
}

#[tokio::test]
async fn a_provider_that_fails_or_panics_is_an_outage() {
    let (redis, calls) = (Redis::with(&["--requirepass", "secret"]), Arc::new(AtomicU32::new(0)));
    let logs = Logs::capture(Level::DEBUG);
    let provider = move || {
        let call = calls.fetch_add(1, SeqCst);
        async move {
            assert_ne!(call, 1, "a mistake in the provider");
            if call == 0 { Err("no token yet") } else { Ok(Login::password("secret")) }
        }
    };
    let cache = builder().login_with(provider).connect(redis.url()).await.unwrap();
    assert_works(&cache).await;
    assert!(logs.count("no token yet") > 0 && logs.count("secret") == 0, "{}", logs.text());
}

#[tokio::test]
async fn a_wrong_password_is_an_error_that_does_not_show_it() {
    let (redis, login) = (Redis::with(&["--requirepass", "secret"]), Login::password("hunter2"));
    let settings = builder().login_with(move || std::future::ready(Ok::<_, &str>(login.clone())));
    let shown = format!("{settings:?} {:?}", Login::new("app", "hunter2"));
    let error = settings.connect(redis.url()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::PermissionDenied);
    assert!(!format!("{shown} {error:?}").contains("hunter2"));
}
