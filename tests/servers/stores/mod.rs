//! What depends on the store.

mod additions;
mod behaviour;
mod compression;
mod format;
mod memcached;
mod own_store;
mod sliding;
