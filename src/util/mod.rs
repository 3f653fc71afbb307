//! Small helpers over the standard library and tokio.

mod task;
#[cfg(any(feature = "memcached-tls", feature = "postgres"))]
pub(crate) mod tls;

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) use self::task::{BoxFuture, OnePerRuntime, Running, detach, go_to_back_of_queue};

/// A random number that no other process repeats: the standard hasher's keys come from the
/// operating system and differ for each `RandomState`. `fastrand` is seeded from the clock, so it
/// is used only where a repeat does no harm.
pub(crate) fn random() -> u64 {
    RandomState::new().hash_one(())
}

/// Numbers the threads that ask, so that each can write to memory that the others leave alone.
#[inline]
pub(crate) fn thread_number() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static NUMBER: usize = THREADS.fetch_add(1, Ordering::Relaxed));
    NUMBER.try_with(|number| *number).unwrap_or(0)
}

/// Locks a mutex. No user code runs under our locks, so a poisoned one still holds whole data.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Pushes onto a list that grows by an eighth at a time, where doubling would waste too much.
pub(crate) fn push_sparingly<T>(list: &mut Vec<T>, item: T) {
    if list.len() == list.capacity() {
        list.reserve_exact(list.len() / 8 + 4);
    }
    list.push(item);
}

/// As much of the start of `text` as fits in `max_bytes`, in whole characters.
pub(crate) fn truncated(text: &str, max_bytes: usize) -> &str {
    (0..=max_bytes.min(text.len())).rev().find_map(|end| text.get(..end)).unwrap_or("")
}

/// Unlike a timer, this takes no tick if the time has passed.
pub(crate) async fn wait_until(time: tokio::time::Instant) {
    if tokio::time::Instant::now() < time {
        tokio::time::sleep_until(time).await;
    }
}
