//! Handlers that read from a standby, and a standby that takes over.

use std::time::Duration;

use super::*;

fn pause(standby: &PostgresServer) {
    standby.as_admin("select pg_wal_replay_pause()");
    crate::rig::wait_until("it has paused", || {
        standby.as_admin("select pg_get_wal_replay_pause_state()") == "paused"
    });
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn a_page_from_a_lagging_standby_ends_when_that_has_caught_up_whoever_dies_meanwhile() {
    let (server, redis) = (database(), Redis::start());
    let standby = server.standby(free_port());
    let with_standby = || builder().follow(Postgres::new(server.url()).replica(standby.url()));
    let mut current = instance(with_standby(), &redis.url(), &standby).await;
    for (old, new, is_replaced) in [("1", "2", false), ("2", "3", true)] {
        // One that joins before the first bookmark is whole may clear the cache, so the pages come after.
        let survivor = instance(with_standby(), &redis.url(), &standby).await;
        current.0.catch_up().await.unwrap();
        hits(&current.1, "/2", "1").await;
        hits(&current.1, "/1", old).await;
        pause(&standby);
        server.sql(&format!("set synchronous_commit = off; {}", raise(1)));
        eventually("it is invalidated", || async { !get(&current.1, "/1").await.is_hit() }).await;
        hits(&current.1, "/1", old).await;
        let is_behind =
            |cache: &Cache| cache.stats().postgres.unwrap().standby_lag > Duration::ZERO;
        eventually("that shows", || async { is_behind(&current.0) || is_behind(&survivor.0) })
            .await;
        if is_replaced {
            current = survivor;
        }
        standby.as_admin("select pg_wal_replay_resume()");
        if !is_replaced {
            current.0.catch_up().await.unwrap();
            assert_eq!(get(&current.1, "/1").await.text(), new);
        }
        hits(&current.1, "/1", new).await;
        assert!(get(&current.1, "/2").await.is_hit());
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn a_standby_that_is_down_holds_up_neither_the_primarys_changes_nor_another_standbys() {
    let server = database();
    let standby = server.standby(free_port());
    let gone = server.url().replace(&server.port.to_string(), &free_port().to_string());
    let database = Postgres::new(server.url()).replica(gone).replica(standby.url());
    let (cache, app) = instance(builder().follow(database), "memory:", &standby).await;
    pause(&standby);
    server.sql(&raise(1));
    let error = cache.catch_up().await.unwrap_err().to_string();
    assert!(error.contains("standby 1"), "{error}");
    hits(&app, "/1", "1").await;
    // The standby then replays each mark together with its deletion.
    server.sql("delete from output_cache.log where tags = '{}'");
    standby.as_admin("select pg_wal_replay_resume()");
    hits(&app, "/1", "2").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn replica_lag_repeats_what_the_follower_invalidates() {
    let server = database();
    let cache = following(&server)
        .replica_lag(Duration::from_millis(300))
        .connect("memory:")
        .await
        .unwrap();
    let count = async |count| {
        eventually("so many", || async { cache.stats().invalidations == count }).await
    };
    count(2).await;
    server.sql(&raise(1));
    count(4).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn a_failover_that_loses_commits_leaves_no_page_of_either_history() {
    let (mut server, redis) = (database(), Redis::start());
    let mut standby = server.standby(free_port());
    let both =
        format!("postgres://app:p%40ss@127.0.0.1:{},127.0.0.1:{}/shop", standby.port, server.port);
    let cache = builder().follow(Postgres::new(&both)).connect(redis.url()).await.unwrap();
    let app = shop(&cache, format!("{both}?target_session_attrs=read-write"));
    standby.stop("INT");
    (0..5).for_each(|_| _ = server.sql(&raise(1)));
    cache.catch_up().await.unwrap();
    hits(&app, "/1", "6").await;
    hits(&app, "/2", "1").await;

    server.stop("QUIT");
    standby.restart();
    standby.as_admin("select pg_promote()");
    // This takes a transaction id that the cursor has passed.
    standby.sql(&raise(2));
    hits(&app, "/1", "1").await;
    hits(&app, "/2", "2").await;
}
