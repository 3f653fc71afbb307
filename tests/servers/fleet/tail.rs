//! The tail, from which members read the log's latest records, says what the stream says.

use crate::rig::{calls, reset_counts};
use crate::support::Redis;

const SCRIPT: &str = concat!(
    include_str!("../../../src/store/redis/lua/prelude.lua"),
    include_str!("../../../src/store/redis/lua/records.lua"),
    include_str!("../../../src/store/redis/lua/tail.lua"),
    "return logged_by_tail(KEYS[3], ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3]), 1e6) or false"
);

struct Log {
    redis: Redis,
    epoch: u64,
    records: Vec<String>,
}

impl Log {
    fn new() -> Self {
        Self { redis: Redis::start(), epoch: 1, records: Vec::new() }
    }

    fn append(&mut self, scopes: usize, random: &mut fastrand::Rng) {
        let record: String = (0..scopes).map(|_| format!("{:016x}", random.u64(..))).collect();
        let id = format!("{}-0", self.records.len() + 1);
        self.redis.run::<()>(&["XADD", "log", &id, "s", &record]);
        self.records.push(record);
    }

    /// The tail stays.
    fn start_afresh(&mut self) {
        self.redis.run::<()>(&["DEL", "log"]);
        self.records.clear();
        self.epoch += 1;
    }

    fn check_after(&self, applied: usize) {
        let [epoch, from, to] =
            [self.epoch as usize, applied, self.records.len()].map(|number| number.to_string());
        let command = ["EVAL", SCRIPT, "3", "head", "log", "tail", &epoch, &from, &to];
        let read: Option<String> = self.redis.run(&command);
        let read = read.map(|read| read.replace(' ', ""));
        assert_eq!(read, Some(self.records[applied..].concat()), "from {from} to {to}");
    }
}

#[test]
fn members_at_any_positions_read_exactly_the_records_that_follow() {
    let (mut log, mut random) = (Log::new(), fastrand::Rng::with_seed(1));
    for _ in 0..2000 {
        match random.u32(..1000) {
            0..2 => log.start_afresh(),
            2..4 => log.redis.run(&["SET", "tail", "of another type"]),
            4..6 => {
                log.redis.run::<()>(&["DEL", "tail"]);
                log.redis.run(&["HSET", "tail", "0", &format!("{} 0 999 damaged", log.epoch)])
            }
            6..12 => log.append(256, &mut random),
            12..600 => log.append(random.usize(1..3), &mut random),
            _ => {
                let furthest_behind = random.choice([5, 40, 300]).unwrap();
                log.check_after(log.records.len().saturating_sub(random.usize(..furthest_behind)));
            }
        }
    }
}

#[test]
fn a_tail_of_another_epoch_is_not_read() {
    let (mut log, mut random) = (Log::new(), fastrand::Rng::with_seed(1));
    for _ in 0..2 {
        (0..5).for_each(|_| log.append(1, &mut random));
        log.check_after(0);
        log.start_afresh();
    }
}

#[test]
fn the_stream_is_read_once_for_all_the_members() {
    let (mut log, mut random) = (Log::new(), fastrand::Rng::with_seed(1));
    (0..1000).for_each(|_| log.append(1, &mut random));
    log.check_after(0);
    log.redis.run::<()>(&["PERSIST", "tail"]);
    reset_counts(&log.redis);
    (0..990).step_by(9).for_each(|applied| log.check_after(applied));
    assert_eq!(calls(&log.redis, "xrange"), 0);
}

#[test]
fn a_log_that_starts_within_a_block_is_read_from_the_stream() {
    let (mut log, mut random) = (Log::new(), fastrand::Rng::with_seed(1));
    (0..100).for_each(|_| log.append(1, &mut random));
    log.redis.run::<()>(&["XTRIM", "log", "MAXLEN", "90"]);
    log.check_after(10);
}

#[test]
fn of_a_block_that_is_too_long_a_member_reads_only_the_records_that_it_lacks() {
    let (mut log, mut random) = (Log::new(), fastrand::Rng::with_seed(1));
    (0..60).for_each(|_| log.append(16, &mut random));
    log.check_after(57);
    log.redis.run::<()>(&["PERSIST", "tail"]);
    reset_counts(&log.redis);
    log.check_after(57);
    assert_eq!(calls(&log.redis, "xrange"), 1);
}

#[test]
fn a_new_block_takes_the_place_of_an_old_one() {
    let (mut log, mut random) = (Log::new(), fastrand::Rng::with_seed(1));
    for block in [0, 160] {
        log.records.resize(block * 64, String::new());
        (0..5).for_each(|_| log.append(1, &mut random));
        log.check_after(block * 64);
        assert!(log.redis.run::<u32>(&["HLEN", "tail"]) <= 1);
    }
}
