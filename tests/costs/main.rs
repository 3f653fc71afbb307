//! What the cache costs in things that can be counted: allocations, memory, threads and round trips.

#[path = "../../src/store/kv/example.rs"]
mod example;
#[path = "../rig/mod.rs"]
mod rig;
#[path = "../support/mod.rs"]
mod support;

mod entry_size;
mod footprint;
mod hits;
mod huge_body;
mod limits;
mod meter;
mod round_trips;
