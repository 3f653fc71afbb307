//! Runs a fleet on any store through rounds of faults, and judges what it read.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

use crate::data::Data;
use crate::fleet::Fleet;
use crate::instance::{Setup, World};
use crate::random::Random;

pub(crate) const TIMEOUT: Duration = Duration::from_millis(250);
pub(crate) const LEASE: Duration = Duration::from_millis(150);
/// The near capacities of a usual fleet. Only the large ones have room for hot copies.
pub(crate) const NEAR_CAPACITIES: [usize; 4] = [64 << 20, 64 << 20, 1 << 20, 0];
/// Readers that never rest take every core. On a busy machine the store's calls then miss their
/// deadline again and again, and no instance gets back to caching. A run with `HISTORY_READS` is
/// taken to have the machine to itself.
const REST_AMONG_OTHER_TESTS: usize = 80;

/// A store under test.
pub(crate) trait Store: Sized + 'static {
    /// Each blocks while it does its harm, and leaves the store working.
    const FAULTS: &[StoreFault<Self>];

    fn url(&self) -> String;
}

pub(crate) type StoreFault<S> = (&'static str, fn(&mut S, &mut Random));

pub(crate) enum Harm<S> {
    ToStore(fn(&mut S, &mut Random)),
    ToFleet(fn(&mut Fleet, &mut Random)),
}

pub(crate) type Fault<S> = (&'static str, Harm<S>);

/// Those of the store, and those of the instances.
pub(crate) fn all_faults<S: Store>() -> Vec<Fault<S>> {
    let mut faults: Vec<_> =
        S::FAULTS.iter().map(|&(name, harm)| (name, Harm::ToStore(harm))).collect();
    faults.push(("a stalled runtime", Harm::ToFleet(Fleet::stall_runtimes)));
    faults.push(("an ended runtime", Harm::ToFleet(Fleet::end_a_connecting_runtime)));
    faults
}

/// A fleet keeps a core busy, so no more run at once than there are cores.
struct Core;

static BUSY_CORES: Mutex<usize> = Mutex::new(0);
static CORE_FREED: Condvar = Condvar::new();

impl Core {
    fn take() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        *CORE_FREED.wait_while(BUSY_CORES.lock().unwrap(), |busy| *busy >= cores).unwrap() += 1;
        Self
    }
}

impl Drop for Core {
    fn drop(&mut self) {
        *BUSY_CORES.lock().unwrap() -= 1;
        CORE_FREED.notify_one();
    }
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

/// Runs one instance for each of `setups`, and fails if any of them makes a stale read.
pub(crate) fn check<S: Store>(
    mut store: S,
    setups: Vec<Box<dyn Setup>>,
    mut faults: Vec<Fault<S>>,
) {
    let _core = Core::take();
    let (seed, least_reads) = (setting("HISTORY_SEED", 1), setting("HISTORY_READS", 0));
    let mut random = Random(seed);
    let world = World {
        url: store.url(),
        data: Data::new(random.fork()),
        history: Arc::default(),
        longest_rest: if least_reads == 0 { REST_AMONG_OTHER_TESTS } else { 1 },
    };
    let history = Arc::clone(&world.history);
    let mut fleet = Fleet::start(setups, world, &mut random);

    let (started, mut done) = (Instant::now(), 0);
    while history.is_clean() && (done == 0 || history.reads.load(SeqCst) < least_reads) {
        random.shuffle(&mut faults);
        for (name, harm) in faults.iter().take_while(|_| history.is_clean()) {
            *history.last_fault.lock().unwrap() = name;
            match harm {
                Harm::ToStore(harm) => harm(&mut store, &mut random.fork()),
                Harm::ToFleet(harm) => harm(&mut fleet, &mut random.fork()),
            }
            done += 1;
            fleet.await_calm(name);
        }
    }
    fleet.stop();
    println!("seed {seed}: {done} faults in {:.0?}", started.elapsed());
    history.judge();
}
