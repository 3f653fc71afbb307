//! What depends on the store, on real servers.

#[path = "../../src/store/kv/example.rs"]
mod example;
#[path = "../rig/mod.rs"]
mod rig;
#[path = "../support/mod.rs"]
mod support;

mod fleet;
mod postgres;
mod providers;
mod redis_store;
mod stores;
mod write_behind;
