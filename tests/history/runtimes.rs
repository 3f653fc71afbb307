//! The instances' runtimes, and a way to stall one.

use std::sync::mpsc;

use tokio::runtime::{Builder, Runtime};

use crate::support::PATIENCE;

/// More than one, so that an instance's own tasks race.
const WORKERS: usize = 2;

pub(crate) fn start() -> Runtime {
    Builder::new_multi_thread().worker_threads(WORKERS).enable_all().build().unwrap()
}

/// Blocks every worker of `runtime` while `meanwhile` runs, as handlers that never yield would.
pub(crate) fn stall(runtime: &Runtime, meanwhile: impl FnOnce()) {
    // Each worker goes on when its sender is dropped, even by a panic.
    let _senders = [(); WORKERS].map(|()| {
        let (is_blocked, blocked) = mpsc::channel();
        let (sender, released) = mpsc::channel::<()>();
        runtime.spawn(async move {
            is_blocked.send(()).unwrap();
            released.recv().unwrap_err();
        });
        blocked.recv_timeout(PATIENCE).expect("a worker takes the blocking task");
        sender
    });
    meanwhile();
}
