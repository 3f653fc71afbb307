//! Work that goes on while no request does. Each task ends when its partition is dropped.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::nodes::Nodes;
use super::partition::RedisPartition;

/// How often the sentinels are asked whether the primary has changed.
const SENTINEL_INTERVAL: Duration = Duration::from_millis(100);
/// How often the log is read for the journal.
const JOURNAL_INTERVAL: Duration = Duration::from_millis(250);
const CALL_TIMEOUT: Duration = Duration::from_secs(2);

/// A replaced primary goes on answering for some seconds, so no error would tell of a failover.
pub(super) async fn follow_sentinels(nodes: Arc<Nodes>, partition: Weak<RedisPartition>) {
    loop {
        sleep(SENTINEL_INTERVAL).await;
        let Some(partition) = partition.upgrade() else { return };
        nodes.check_primary().await;
        // An idle instance moves too: its greeting makes good what it sent to the old primary.
        if partition.link.is_behind() {
            let _ = timeout(CALL_TIMEOUT, partition.link.connect()).await;
        }
    }
}

/// Copies other instances' invalidations into the journal. It also makes an idle instance notice
/// a restart, and replay what it knows.
pub(super) async fn keep_journal(partition: Weak<RedisPartition>) {
    loop {
        sleep(JOURNAL_INTERVAL).await;
        let Some(partition) = partition.upgrade() else { return };
        let _ = timeout(CALL_TIMEOUT, partition.update_journal()).await;
    }
}
