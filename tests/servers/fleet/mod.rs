//! Several instances on real Redis servers: single flight, the near tier, outages and topologies.

mod access;
mod cluster;
mod commits;
mod controls;
mod large;
mod layered;
mod near;
mod outages;
mod restarts;
mod sentinel;
mod single_flight;
mod tail;
mod tls;

use crate::rig::{NEAR, Process, serve, until};
use crate::support::{Origin, Redis, builder};

/// [`Process`] runs this test again, as the instance that it starts.
#[tokio::test(flavor = "multi_thread")]
async fn another_process_shares_the_cache() {
    Process::serve_if_child().await;
    let (redis, origin) = (Redis::start(), Origin::new());
    let process = Process::start(&redis.url(), &origin, &[]).await;
    assert_eq!(process.get("/1").await.outcome(), "fwd=miss; stored");
    let app = serve(&builder().connect(redis.url()).await.unwrap(), &origin);
    assert_eq!(until(&app, "/1", NEAR).await.text(), "v1");
    assert_eq!(origin.calls(), 1);
}
