//! How many fills of a route may run at once, for a handler that waits for something scarce, such
//! as a pool of connections.
//!
//! There is no limit until fills are both much slower than usual and being lost. Being slow is not
//! enough, and neither are impatient clients. Then the limit falls to about the number that ran at
//! the usual speed, rises while fills are prompt, and goes once it is no longer reached.

use std::time::Duration;

use tokio::time::Instant;

/// Without a limit, fills are judged in groups of this many. Under one, in groups of its size.
const LARGEST_SAMPLE: u32 = 32;
const SMALLEST_SAMPLE: u32 = 4;
const LOWEST_LIMIT: usize = 2;
/// With fewer fills running than this, their number isn't what slows them.
const FEW_FILLS: usize = 4;
/// Shorter fills count as this long, since differences among them are noise.
const SHORTEST_FILL: Duration = Duration::from_millis(5);
/// How fast the usual time may grow, for each second. A queue's delay grows far faster.
const DRIFT: f64 = 1.1;
/// A limit that has held no fill back for this long is lifted.
const UNUSED_FOR: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
pub(super) enum Ending {
    Finished,
    /// The handler gave an error.
    Failed,
    /// Its client hung up, and nobody carried it on.
    Dropped,
}

pub(super) struct Limit {
    /// How many seconds a fill takes when it doesn't queue.
    usual: Option<f64>,
    current: Option<Current>,
    sample: Sample,
}

struct Current {
    fills: usize,
    last_reached: Instant,
    /// How long finished fills took under the previous limit, if that was cut for being slow.
    before_cut: Option<f64>,
}

struct Sample {
    began: Instant,
    finished: Durations,
    lost: Durations,
}

/// For a geometric mean, which a few costly fills among cheap ones hardly move.
#[derive(Clone, Copy, Default)]
struct Durations {
    count: u32,
    sum_of_logs: f64,
}

impl Limit {
    pub(super) fn new() -> Self {
        Self { usual: None, current: None, sample: Sample::new(Instant::now()) }
    }

    pub(super) fn fills(&self) -> Option<usize> {
        self.current.as_ref().map(|current| current.fills)
    }

    pub(super) fn has_room(&mut self, running: usize, now: Instant) -> bool {
        let Some(current) = &mut self.current else { return true };
        if running >= current.fills {
            current.last_reached = now;
            return false;
        }
        self.current.take_if(|current| now > current.last_reached + UNUSED_FOR);
        true
    }

    /// A fill has ended, and `running` go on.
    pub(super) fn record(
        &mut self,
        started: Instant,
        ending: Ending,
        running: usize,
        now: Instant,
    ) {
        // A fill from before the limit last changed says nothing of the new one.
        if self.current.is_some() && started < self.sample.began {
            return;
        }
        let is_slow = self.usual.is_some_and(|usual| (now - started).as_secs_f64() >= 3.0 * usual);
        let is_lost = match ending {
            Ending::Finished => false,
            Ending::Dropped => true,
            // A slow error is likely a timeout in a pool. A quick one says nothing about load.
            Ending::Failed if is_slow => true,
            Ending::Failed => return,
        };
        let enough = self.fills().map_or(LARGEST_SAMPLE, |fills| {
            fills.clamp(SMALLEST_SAMPLE as usize, LARGEST_SAMPLE as usize) as u32
        });
        let Sample { finished, lost, .. } = &mut self.sample;
        if is_lost { &mut *lost } else { &mut *finished }.add(now - started);
        if finished.count + lost.count >= enough {
            let sample = std::mem::replace(&mut self.sample, Sample::new(now));
            self.judge(&sample, running, now);
        }
    }

    fn judge(&mut self, sample: &Sample, running: usize, now: Instant) {
        let finished = sample.finished.typical();
        let Some(usual) = self.usual.or(finished) else { return };
        self.usual = Some(match finished {
            Some(finished) if finished < usual => (finished * usual).sqrt(),
            Some(finished) if self.current.is_none() => {
                finished.min(usual * DRIFT.powf((now - sample.began).as_secs_f64().min(4.0)))
            }
            _ => usual,
        });

        let (slowdown, lost_share) = (sample.typical() / usual, sample.lost_share());
        // Where clients wait little longer than a fill takes, no fill gets much slower than usual.
        let is_collapsing = lost_share >= 0.75 && slowdown >= 1.0;
        let is_overloaded = is_collapsing || (lost_share >= 0.125 && slowdown >= 2.0);
        let cut = |fills: usize, deepest: f64| {
            LOWEST_LIMIT.max((fills as f64 * (1.5 / slowdown).clamp(deepest, 0.5)) as usize)
        };
        let Some(current) = &mut self.current else {
            if is_overloaded && running >= FEW_FILLS {
                let fills = cut(running, 1.0 / 16.0);
                self.current = Some(Current { fills, last_reached: now, before_cut: None });
            }
            return;
        };

        let before_cut = current.before_cut.take();
        if is_overloaded || slowdown >= 3.0 {
            let finished = finished.filter(|_| !is_collapsing);
            if finished.zip(before_cut).is_some_and(|(after, before)| after >= 0.8 * before) {
                // Fewer fills are no faster. The handler has become slow, and isn't overloaded.
                (self.usual, self.current) = (finished, None);
                return;
            }
            (current.fills, current.before_cut) = (cut(current.fills, 0.25), finished);
        } else if current.last_reached >= sample.began {
            current.fills += if slowdown <= 1.25 { current.fills } else { current.fills / 8 + 1 };
        }
    }
}

impl Sample {
    fn new(began: Instant) -> Self {
        Self { began, finished: Durations::default(), lost: Durations::default() }
    }

    fn lost_share(&self) -> f64 {
        f64::from(self.lost.count) / f64::from(self.finished.count + self.lost.count)
    }

    /// Of all its fills. One that was lost counts for as long as it had run.
    fn typical(&self) -> f64 {
        let sum_of_logs = self.finished.sum_of_logs + self.lost.sum_of_logs;
        (sum_of_logs / f64::from(self.finished.count + self.lost.count)).exp()
    }
}

impl Durations {
    fn add(&mut self, duration: Duration) {
        self.count += 1;
        self.sum_of_logs += duration.max(SHORTEST_FILL).as_secs_f64().ln();
    }

    fn typical(self) -> Option<f64> {
        (self.count > 0).then(|| (self.sum_of_logs / f64::from(self.count)).exp())
    }
}
