//! Sentinel, Cluster and replicas.

use std::time::Duration;

use crate::rig::{Cluster, Sentinels, cut_off, replica_of, reports, wait_until};
use crate::support::*;
use crate::write_behind::database::*;

async fn set_when_possible(queue: &Queue, key: &str, value: u64) {
    eventually("a write is accepted", || async { queue.set(key, &value).await.is_ok() }).await;
}

#[tokio::test]
async fn a_write_fails_unless_the_replicas_have_it() {
    let primary = Redis::start();
    let replica = replica_of(&primary);
    let cache = builder().timeout(Duration::from_secs(2)).wait_for_replicas(1);
    let queue =
        patient(&cache.connect(primary.url()).await.unwrap()).start_without_writer().await.unwrap();
    set_when_possible(&queue, "a", 1).await;
    assert_eq!(replica.run::<u64>(&["HLEN", "toc:q:q:values"]), 1);
    cut_off(&primary, &replica);
    eventually("the refusal says why", || async {
        queue.set("b", &1).await.unwrap_err().to_string().contains("0 of 1 Redis replicas")
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn confirmed_writes_outlive_a_failover_under_sentinel() {
    let (mut servers, database) = (Sentinels::start(1), Database::new());
    let cache = builder().wait_for_replicas(1).connect(servers.url()).await.unwrap();
    set_many(&patient(&cache).start_without_writer().await.unwrap(), 100).await;
    let queue = database.drain(patient(&builder().connect(servers.url()).await.unwrap())).await;
    servers.kill_primary();
    servers.await_promotion();
    set_when_possible(&queue, "0", 1000).await;
    queue.flush().await.unwrap();
    assert_eq!((database.rows(), database.row("0")), (100, Some(1000)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_queue_in_a_cluster_outlives_a_move_of_its_slot_and_a_failover() {
    let (mut cluster, database) = (Cluster::start(2), Database::new());
    let queue = database.drain(patient(&builder().connect(cluster.url()).await.unwrap())).await;
    set_many(&queue, 100).await;
    let keys = |node: &Redis| -> Vec<String> { node.run(&["KEYS", "toc:*:q:q:*"]) };
    let from = cluster.nodes.iter().position(|node| !keys(node).is_empty()).unwrap();
    let slot: u16 = cluster.nodes[0].run(&["CLUSTER", "KEYSLOT", &keys(&cluster.nodes[from])[0]]);
    let (slot, to) = (slot.to_string(), 1 - from);

    cluster.migrate(&slot, from, to, 2);
    let during_the_move = queue.set("0", &1000);
    cluster.move_slot(&slot, from, to);
    during_the_move.await.unwrap();
    let replica = cluster.add_replica(to);
    cluster.nodes[to].server.kill();
    cluster.nodes[replica].run::<()>(&["CLUSTER", "FAILOVER", "TAKEOVER"]);
    wait_until("the promotion", || reports(&cluster.nodes[replica], "replication", "role:master"));
    set_when_possible(&queue, "1", 1001).await;
    queue.flush().await.unwrap();
    assert_eq!(
        (database.rows(), database.row("0"), database.row("1")),
        (100, Some(1000), Some(1001))
    );
}
