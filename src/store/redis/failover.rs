//! Following Sentinel. A replaced primary goes on answering for some seconds, so no error would
//! tell of a failover.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::nodes::Nodes;
use super::partition::RedisPartition;

/// How often the sentinels are asked whether the primary has changed.
const INTERVAL: Duration = Duration::from_millis(100);
const MOVE_TIMEOUT: Duration = Duration::from_secs(2);

/// Ends when the partition is dropped.
pub(super) async fn follow(nodes: Arc<Nodes>, partition: Weak<RedisPartition>) {
    loop {
        sleep(INTERVAL).await;
        let Some(partition) = partition.upgrade() else { return };
        nodes.check_primary().await;
        // An idle instance moves too: its greeting makes good what it sent to the old primary.
        if partition.link.is_behind() {
            let _ = timeout(MOVE_TIMEOUT, partition.link.connect()).await;
        }
    }
}
