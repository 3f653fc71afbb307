//! The layers' behaviour that doesn't depend on the store.

mod bodies;
mod hot;
mod keys;
mod layers;
mod mistakes;
mod nesting;
mod safety;
mod time;
mod traits;
mod writes;
