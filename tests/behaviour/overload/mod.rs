//! The cache when its handlers, its runtime or its store can't keep up.

mod bursts;
mod cap;
mod handover;
mod neighbours;
mod queue;
mod runtimes;
mod shutdown;
mod store_down;
mod waste;

use std::time::Duration;

const SECOND: Duration = Duration::from_secs(1);

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// On a paused clock, lets every task run until it has to wait.
async fn settle() {
    tokio::time::sleep(ms(1)).await;
}
