//! Values and warming, in what doesn't depend on the store.

mod loading;
#[path = "../support/mod.rs"]
mod support;
mod types;
mod warming;
