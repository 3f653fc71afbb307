//! Replicas, in step with their primary or cut off from it.

use super::{reports, wait_until};
use crate::support::Redis;

pub(crate) fn replica_of(primary: &Redis) -> Redis {
    primary.run::<()>(&["CONFIG", "SET", "repl-diskless-sync-delay", "0"]);
    let replica = Redis::with(&["--replicaof", "127.0.0.1", &primary.server.port.to_string()]);
    await_replication(primary, &replica);
    replica
}

/// Waits until the replica has confirmed everything written so far.
pub(crate) fn await_replication(primary: &Redis, replica: &Redis) {
    wait_until("the replica is linked", || reports(replica, "replication", "link_status:up"));
    wait_until("the replica catches up", || {
        // `WAIT` covers the stream up to its own connection's last command that was replicated.
        let mut pipeline = redis::pipe();
        pipeline.cmd("SCRIPT").arg("FLUSH").ignore().cmd("WAIT").arg(1).arg(100);
        let (confirmed,): (u32,) = pipeline.query(&mut primary.connection()).unwrap();
        let size = |redis: &Redis| redis.run::<u64>(&["DBSIZE"]);
        confirmed == 1 && size(primary) == size(replica)
    });
}

/// Freezes a replica that is in step, so that it misses every write until it gets `CONT`.
pub(crate) fn cut_off(primary: &Redis, replica: &Redis) {
    await_replication(primary, replica);
    replica.server.signal("STOP");
    primary.run::<()>(&["CLIENT", "KILL", "TYPE", "replica"]);
}
