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
    /// One for each instance.
    setups: Vec<Box<dyn Setup>>,
    world: World,
}

impl Fleet {
    pub(crate) fn start(setups: Vec<Box<dyn Setup>>, world: World, random: &mut Random) -> Self {
        let start = |number: usize| {
            let runtime = runtimes::start();
            let app = world.connect(&*setups[number], &runtime);
            Instance::start(number, app, runtime, &world, random)
        };
        Self { instances: (0..setups.len()).map(start).collect(), setups, world }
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

    /// Replaces an instance with one that was connected on another runtime than it serves on, and
    /// ends that runtime once the instance is in use. It stays for the faults that follow.
    pub(crate) fn end_a_connecting_runtime(&mut self, random: &mut Random) {
        // The first that can, since the large near tiers come first.
        let number = self.setups.iter().position(|setup| setup.outlives_its_runtime());
        let number = number.expect("an instance that outlives its runtime");

        let connecting = runtimes::start();
        let app = self.world.connect(&*self.setups[number], &connecting);
        let instance = Instance::start(number, app, runtimes::start(), &self.world, random);
        std::mem::replace(&mut self.instances[number], instance).stop();
        self.await_calm("a new instance");
        drop(connecting);

        // By now, any lease from before the end has run out.
        sleep(LEASE);
        let instance = &self.instances[number];
        let (acknowledged, near_hits) = (instance.acknowledged(), instance.near_hits());
        wait_until(&format!("instance {number} invalidates after its runtime has ended"), || {
            instance.acknowledged() > acknowledged
        });
        // Memcached has no near tier.
        if near_hits > 0 {
            wait_until(
                &format!("instance {number} has near hits after its runtime has ended"),
                || instance.near_hits() > near_hits,
            );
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
