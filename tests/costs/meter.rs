//! Measures this process: its allocations, its memory and its threads.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{env, fs, process, thread};

static HELD: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);
thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

/// How many allocations this thread has made.
pub(crate) fn allocations() -> usize {
    ALLOCATIONS.get()
}

/// The bytes that are allocated now.
pub(crate) fn held() -> usize {
    HELD.load(Relaxed)
}

/// The most bytes that were allocated at once since [`reset_peak`].
pub(crate) fn peak() -> usize {
    PEAK.load(Relaxed)
}

pub(crate) fn reset_peak() {
    PEAK.store(held(), Relaxed);
}

pub(crate) fn threads() -> usize {
    match cfg!(target_os = "linux") {
        true => fs::read_dir("/proc/self/task").unwrap().count(),
        false => ps(&["-M"]).lines().count() - 1,
    }
}

/// On Linux, the most that was ever resident.
pub(crate) fn resident_bytes() -> usize {
    let kib = match cfg!(target_os = "linux") {
        true => {
            let status = fs::read_to_string("/proc/self/status").unwrap();
            status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap().replace("kB", "")
        }
        false => ps(&["-o", "rss="]),
    };
    kib.trim().parse::<usize>().unwrap() * 1024
}

fn ps(arguments: &[&str]) -> String {
    let output = Command::new("ps").args(arguments).arg(format!("-p{}", process::id())).output();
    String::from_utf8(output.unwrap().stdout).unwrap()
}

/// Runs the body of a test that measures the whole process, in a process that runs no other test.
pub(crate) async fn alone(body: impl Future<Output = ()>) {
    if env::var_os("COSTS_ALONE").is_some() {
        return body.await;
    }
    let test = thread::current().name().expect("a test's thread has its name").to_owned();
    let mut command = Command::new(env::current_exe().unwrap());
    let output = command.args(["--exact", &test]).env("COSTS_ALONE", "1").output().unwrap();
    let [printed, errors] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(printed.contains("ok. 1 passed"), "{printed}{errors}");
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// With what glibc adds to each allocation.
fn taken(size: usize) -> usize {
    (size + 8).next_multiple_of(16).max(32)
}

fn hold(size: usize) {
    ALLOCATIONS.set(ALLOCATIONS.get() + 1);
    PEAK.fetch_max(HELD.fetch_add(taken(size), Relaxed) + taken(size), Relaxed);
}

// SAFETY: each call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        hold(layout.size());
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HELD.fetch_sub(taken(layout.size()), Relaxed);
        unsafe { System.dealloc(pointer, layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        HELD.fetch_sub(taken(layout.size()), Relaxed);
        hold(size);
        unsafe { System.realloc(pointer, layout, size) }
    }
}
