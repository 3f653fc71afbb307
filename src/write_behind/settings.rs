//! A queue's settings, and its fixed limits.

use std::time::Duration;

pub(super) const MAX_NAME_BYTES: usize = 128;
pub(super) const MAX_KEY_BYTES: usize = 1024;
/// The most that the tags of one key's waiting writes may take, as they are stored.
pub(super) const MAX_TAG_BYTES: usize = 64 << 10;
/// Lua can't pass many more arguments to one command.
pub(super) const MAX_RECORDS_IN_A_CALL: usize = 1000;
/// A record that is larger by itself travels alone.
pub(super) const MAX_BYTES_IN_A_CALL: usize = 1 << 20;
pub(super) const LARGEST_VALUE: usize = 16 << 20;
/// The longest that any time may be set to.
pub(super) const LONGEST_TIME: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    pub(super) batch_size: usize,
    pub(super) max_delay: Duration,
    pub(super) capacity: usize,
    pub(super) capacity_bytes: usize,
    pub(super) max_size: usize,
    pub(super) max_tries: u32,
    pub(super) lease: Duration,
    pub(super) writer_timeout: Duration,
    pub(super) flush_timeout: Duration,
    pub(super) shutdown_timeout: Duration,
    pub(super) read_ttl: Duration,
    pub(super) leaves_newer_records: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            batch_size: 500,
            max_delay: Duration::from_secs(1),
            capacity: 100_000,
            capacity_bytes: 256 << 20,
            max_size: 1 << 20,
            max_tries: 10,
            lease: Duration::from_secs(10),
            writer_timeout: Duration::from_secs(30),
            flush_timeout: Duration::from_secs(60),
            shutdown_timeout: Duration::from_secs(10),
            read_ttl: Duration::from_secs(300),
            leaves_newer_records: false,
        }
    }
}
