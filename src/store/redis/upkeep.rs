//! Work that goes on while no request does. Each task ends when the store is dropped.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::activity::Activity;
use super::login::{Schedule, log_in};
use super::nodes::Nodes;
use super::partition::RedisPartition;

/// How often the sentinels are asked whether the primary has changed.
const SENTINEL_INTERVAL: Duration = Duration::from_millis(100);
/// How often the log is read for the journal.
const JOURNAL_INTERVAL: Duration = Duration::from_millis(250);
/// While the instance is idle, each of those two jobs, and the probe, sends one command in this time.
const IDLE_INTERVAL: Duration = Duration::from_secs(4);
const CALL_TIMEOUT: Duration = Duration::from_secs(2);
/// A probe may have to connect first, to a server that is far away.
const PROBE_TIMEOUT: Duration = Duration::from_secs(10);
/// A connection that follows the log answers only when its wait for the log is over.
const LOGIN_TIMEOUT: Duration = Duration::from_secs(30);

/// A replaced primary goes on answering for some seconds, so no error would tell of a failover.
pub(super) async fn follow_sentinels(
    nodes: Arc<Nodes>,
    partition: Weak<RedisPartition>,
    activity: Arc<Activity>,
) {
    loop {
        activity.pause(SENTINEL_INTERVAL, IDLE_INTERVAL).await;
        let Some(partition) = partition.upgrade() else { return };
        nodes.check_primary().await;
        // An idle instance moves too: its greeting makes good what it sent to the old primary.
        if partition.link.is_behind() {
            let _ = timeout(CALL_TIMEOUT, partition.link.connect()).await;
        }
    }
}

/// Copies other instances' invalidations into the journal. It also makes an idle instance notice
/// a restart, and replay what it knows. The partition is the one at `place`, from 1, of `count`.
pub(super) async fn keep_journal(
    partition: Weak<RedisPartition>,
    activity: Arc<Activity>,
    (place, count): (u32, u32),
) {
    let mut was_idle = false;
    loop {
        // The partitions of an idle instance take turns.
        let turns = if was_idle { count } else { place };
        was_idle = activity.pause(JOURNAL_INTERVAL, IDLE_INTERVAL * turns).await;
        let Some(partition) = partition.upgrade() else { return };
        let _ = timeout(CALL_TIMEOUT, partition.update_journal()).await;
    }
}

/// Makes an idle instance find a restarted or a new primary, where its greeting has to clear the
/// cache. It also keeps the server from closing the connection, which without a run id would count
/// as a restart. The partitions take turns.
pub(super) async fn probe_while_idle(
    partitions: Vec<Weak<RedisPartition>>,
    activity: Arc<Activity>,
) {
    for partition in partitions.iter().cycle() {
        sleep(IDLE_INTERVAL).await;
        let Some(partition) = partition.upgrade() else { return };
        let link = &partition.link;
        if activity.is_idle() && link.must_notice_a_new_server() {
            // A write, so that a replica refuses it. The key doesn't exist.
            let mut probe = redis::cmd("DEL");
            probe.arg(link.names.sample());
            if timeout(PROBE_TIMEOUT, link.command::<()>(&probe)).await.is_err() {
                link.disconnect();
            }
        }
    }
}

/// Logs the open connections in again before their login expires. Providers close them otherwise.
pub(super) async fn renew_logins(nodes: Weak<Nodes>, mut schedule: Schedule) {
    let has_warned = Arc::new(AtomicBool::new(false));
    while schedule.next().await {
        let Some(nodes) = nodes.upgrade() else { return };
        let Some(rotation) = nodes.rotation() else { return };
        let failed = {
            let (nodes, has_warned) = (Arc::clone(&nodes), Arc::clone(&has_warned));
            move |cause: String| {
                if !has_warned.swap(true, Ordering::Relaxed) {
                    tracing::warn!(%cause, "the login to Redis wasn't renewed; trying each second");
                }
                if let Some(rotation) = nodes.rotation() {
                    rotation.retry_soon();
                }
            }
        };
        let login = match rotation.renew().await {
            Ok(login) => login,
            Err(cause) => {
                failed(cause.to_string());
                continue;
            }
        };
        for node in nodes.logged_in().await {
            let (login, failed, has_warned) =
                (login.clone(), failed.clone(), Arc::clone(&has_warned));
            // Each in a task, so that a node that is down delays no other.
            tokio::spawn(async move {
                match timeout(LOGIN_TIMEOUT, log_in(&mut node.connection.clone(), &login)).await {
                    Ok(Ok(())) => has_warned.store(false, Ordering::Relaxed),
                    Ok(Err(cause)) if !cause.is_io_error() => failed(cause.to_string()),
                    // Its next use opens a new one, with a new login.
                    _ => {}
                }
            });
        }
    }
}
