//! Instances that come, go, sleep and fail, on each store.

use std::time::Duration;

use super::*;
use crate::rig::{Cluster, Proxy};

fn version_and_hit(seen: &Seen) -> (&str, bool) {
    (seen.text(), seen.is_hit())
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn on_each_store_any_write_reaches_every_instance_and_an_apps_write_before_its_response() {
    let (server, redis, cluster, memcached) =
        (database(), Redis::start(), Cluster::start(3), [Memcached::start()]);
    let own = crate::example::MapStore::default();
    let stores = [redis.url(), cluster.url(), Memcached::url(&memcached), "own".to_owned()];
    for (id, store) in (1..).zip(stores) {
        let connect = async || match &*store {
            "own" => following(&server).connect_store(own.clone()).await.unwrap(),
            url => following(&server).connect(url).await.unwrap(),
        };
        let (caches, path) = ([connect().await, connect().await], format!("/{id}"));
        let apps = caches.each_ref().map(|cache| shop(cache, server.url()));
        hits(&apps[0], "/100", "1").await;
        for (version, method) in [("1", "PUT"), ("2", "POST"), ("3", "PUT")] {
            hits(&apps[0], &path, version).await;
            hits(&apps[1], &path, version).await;
            let written =
                send(&apps[usize::from(method == "PUT")], request(method, &path, &[])).await;
            for app in &apps {
                assert_eq!(get(app, &path).await.text(), written.text(), "{store}");
            }
        }
        server.sql(&raise(id));
        for app in &apps {
            hits(app, &path, "5").await;
            assert!(get(app, "/100").await.is_hit());
        }
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn a_fleet_invalidates_a_change_about_once_and_goes_on_when_its_leader_has_gone() {
    let (server, redis) = (database(), Redis::start());
    let mut fleet = Vec::new();
    for _ in 0..6 {
        fleet.push(instance(following(&server), &redis.url(), &server).await);
    }
    // Another cache on the same log, and one in memory.
    let others = [
        instance(following(&server).prefix("other"), &redis.url(), &server).await,
        instance(following(&server), "memory:", &server).await,
    ];
    for version in 2..=21 {
        server.sql(&raise(1));
        for (_, app) in [&fleet[version % 6]].into_iter().chain(&others) {
            hits(app, "/1", &version.to_string()).await;
        }
    }
    let invalidations: u64 = fleet.iter().map(|(cache, _)| cache.stats().invalidations).sum();
    assert!((20..40).contains(&invalidations), "{invalidations}");

    for version in 22..25 {
        let (leader, _) = fleet.pop().unwrap();
        leader.catch_up().await.unwrap();
        drop(leader);
        server.sql(&raise(1));
        hits(&fleet[0].1, "/1", &version.to_string()).await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn what_was_committed_while_no_instance_ran_is_applied_before_the_first_answer() {
    let (mut server, redis) = (database(), Redis::start());
    let lose_the_bookmark = |_: &mut PostgresServer| redis.run::<()>(&["DEL", format::BOOKMARK]);
    let trim = |server: &mut PostgresServer| {
        (0..3).for_each(|_| _ = server.sql("select output_cache.trim('0')"));
        assert_eq!(server.sql("select count(*) from output_cache.log"), "0");
    };
    let crash = |server: &mut PostgresServer| {
        server.stop("QUIT");
        server.restart();
    };
    let restore =
        |server: &mut PostgresServer| _ = server.sql("update output_cache.state set epoch = epoch");
    type Mishap<'a> = &'a dyn Fn(&mut PostgresServer);
    let mishaps: [(Mishap<'_>, bool); 6] = [
        (&|_| {}, true),
        (&PostgresServer::restart, true),
        (&lose_the_bookmark, false),
        (&trim, false),
        (&crash, false),
        (&restore, false),
    ];
    let others =
        "select count(*) from pg_stat_activity where application_name = 'tower-output-cache'";
    for (version, (mishap, keeps_the_rest)) in (1..).zip(mishaps) {
        let (cache, app) = instance(following(&server), &redis.url(), &server).await;
        hits(&app, "/1", &version.to_string()).await;
        hits(&app, "/2", "1").await;
        cache.shutdown().await.unwrap();
        drop((cache, app));
        eventually("its follower has gone", || async { server.sql(others) == "0" }).await;

        let written = server.sql(&raise(1));
        mishap(&mut server);
        let (_, app) = instance(following(&server), &redis.url(), &server).await;
        assert_eq!(get(&app, "/1").await.text(), written);
        assert_eq!(get(&app, "/2").await.is_hit(), keeps_the_rest, "mishap {version}");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn an_idle_cache_leaves_the_database_alone_and_catches_up_before_it_answers() {
    let (server, redis) = (database(), Redis::start());
    let connections =
        "select count(*) from pg_stat_activity where application_name = 'tower-output-cache'";
    for (id, store) in [(1, "memory:".to_owned()), (2, redis.url())] {
        let idling = following(&server).idle_after(Duration::from_secs(1));
        let ((cache, app), path) = (instance(idling, &store, &server).await, format!("/{id}"));
        hits(&app, "/3", "1").await;
        for _ in 0..20 {
            hits(&app, &path, "1").await;
        }
        eventually("it has hung up", || async { server.sql(connections) == "0" }).await;
        server.sql(&raise(id));
        assert_eq!(
            (cache.stats().postgres.unwrap().lag, &*server.sql(connections)),
            (Duration::ZERO, "0")
        );
        assert_eq!(version_and_hit(&get(&app, &path).await), ("2", false));
        assert!(get(&app, "/3").await.is_hit());
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn while_the_database_is_away_hits_go_on_and_the_lag_shows() {
    // A global one, since the follower's own thread sets the gauges.
    let recorder =
        metrics_exporter_prometheus::PrometheusBuilder::new().install_recorder().unwrap();
    let logs = Logs::capture(tracing::Level::INFO);
    let (server, redis) = (database(), Redis::start());
    let link = Proxy::to(server.port);
    let url = server.url().replace(&server.port.to_string(), &link.port.to_string());
    let through_link = || builder().prefix("away").follow(Postgres::new(&url));
    let (cache, app) = instance(through_link(), &redis.url(), &server).await;
    hits(&app, "/1", "1").await;

    link.point_at(free_port());
    link.silence();
    assert_eq!(send(&app, request("PUT", "/1", &[])).await.text(), "2");
    assert_eq!(version_and_hit(&get(&app, "/1").await), ("1", true));
    assert_eq!(
        cache.catch_up().await.unwrap_err().kind(),
        tower_output_cache::ErrorKind::Unavailable
    );
    let stats = cache.stats().postgres.unwrap();
    assert!(stats.lag >= Duration::from_secs(2) && stats.problems.len() == 1, "{stats:?}");
    let exported = recorder.render();
    let lag = exported
        .lines()
        .find_map(|line| line.strip_prefix("output_cache_postgres_lag_seconds{cache=\"away\"} "));
    assert!(lag.unwrap().parse::<f64>().unwrap() > 1.0, "{exported}");
    assert_eq!(logs.count("commits are not being invalidated"), 1);

    // A new instance can't know what it has missed.
    let (_, newcomer) = instance(through_link(), &redis.url(), &server).await;
    for _ in 0..2 {
        assert_eq!(version_and_hit(&get(&newcomer, "/1").await), ("2", false));
    }
    hits(&app, "/2", "1").await;
    server.sql(&raise(2));
    link.point_at(server.port);
    for app in [&app, &newcomer] {
        hits(app, "/2", "2").await;
    }
    eventually("it says so", || async { cache.stats().postgres.unwrap().problems.is_empty() })
        .await;
    assert!(!logs.text().contains("p@ss") && !logs.text().contains("p%40ss"));
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn a_change_that_the_store_has_missed_is_not_lost_with_the_instance_that_read_it() {
    let (server, redis) = (database(), Redis::start());
    let link = Proxy::to(redis.server.port);
    let (cache, app) = instance(following(&server).near_capacity(0), &link.url(), &server).await;
    hits(&app, "/1", "1").await;
    link.point_at(free_port());
    link.cut();
    server.sql(&raise(1));
    assert!(cache.catch_up().await.is_err() && cache.catch_up().await.is_err());

    let (_, successor) = instance(following(&server), &redis.url(), &server).await;
    assert_eq!(get(&successor, "/1").await.text(), "2");
    link.point_at(redis.server.port);
    eventually("the first recovers", || async { cache.catch_up().await.is_ok() }).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn a_cached_post_waits_for_no_database_and_the_follower_trims_the_log() {
    let mut server = database();
    server.sql(&raise(1));
    server.sql("select output_cache.trim('0')");
    server.sql("update output_cache.state set written_by = default, next_horizon_at = now() - interval '11 minutes'");
    let cache = following(&server).connect("memory:").await.unwrap();
    eventually("it is trimmed", || async {
        server.sql("select count(*) from output_cache.log") == "0"
    })
    .await;

    let app = app_on(&cache, Origin::new().route(), CachePolicy::ttl(HOUR).key_body());
    let logs = Logs::capture(tracing::Level::DEBUG);
    server.stop("INT");
    for (method, waits) in [("POST", 0), ("POST", 0), ("PUT", 1)] {
        assert_eq!(send(&app, request(method, "/1", &[])).await.text(), "v1");
        assert_eq!(logs.count("leaves before its invalidation"), waits);
    }
}
