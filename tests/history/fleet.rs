//! The instances together, and what can go wrong with them.

use std::thread::sleep;

use crate::checker::{LEASE, TIMEOUT};
use crate::instance::{Instance, Setup, World};
use crate::random::Random;
use crate::rig::wait_until;
use crate::runtimes;

/// The hits and acknowledged invalidations between one fault and the next. They are counts, so that
/// a slow machine checks no less, and the cache is known to have been in use.
const CALM_HITS: u64 = 1800;
const CALM_INVALIDATIONS: u64 = 10;

pub(crate) struct Fleet {
    instances: Vec<Instance>,
}

impl Fleet {
    pub(crate) fn start(setups: Vec<Box<dyn Setup>>, world: World, random: &mut Random) -> Self {
        let start = |number: usize| Instance::start(number, &*setups[number], &world, random);
        Self { instances: (0..setups.len()).map(start).collect() }
    }

    /// Stalls each instance in turn, past its lease and its deadline, and until the others have
    /// invalidated some of what it holds.
    pub(crate) fn stall_runtimes(&mut self, random: &mut Random) {
        for instance in &self.instances {
            runtimes::stall(&instance.runtime, || {
                sleep(TIMEOUT + LEASE + random.millis(200));
                self.await_more("invalidations during a stall", Instance::acknowledged, 3);
            });
            self.await_recovery("a stall");
        }
    }

    /// Waits until every instance caches again, and the fleet has done a good deal of it.
    pub(crate) fn await_calm(&self, fault: &str) {
        self.await_recovery(fault);
        self.await_more(&format!("hits after {fault}"), Instance::hits, CALM_HITS);
        let what = format!("invalidations after {fault}");
        self.await_more(&what, Instance::acknowledged, CALM_INVALIDATIONS);
    }

    pub(crate) fn stop(self) {
        self.instances.into_iter().for_each(Instance::stop);
    }

    fn await_recovery(&self, fault: &str) {
        // One by one: on a busy machine, some call of the fleet is often past its deadline.
        for (number, instance) in self.instances.iter().enumerate() {
            let hits = instance.hits();
            wait_until(&format!("instance {number} recovers from {fault}"), || {
                instance.is_store_available() && instance.hits() > hits
            });
        }
    }

    /// Waits until the sum of a count has risen by `more`.
    fn await_more(&self, what: &str, count: fn(&Instance) -> u64, more: u64) {
        let sum = || self.instances.iter().map(count).sum::<u64>();
        let enough = sum() + more;
        // Each step has to come in time, but not all of them together.
        while let Some(seen) = Some(sum()).filter(|seen| *seen < enough) {
            wait_until(what, || sum() > seen);
        }
    }
}
