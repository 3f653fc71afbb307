//! Values and warming, in what doesn't depend on the store.

mod keys;
mod loading;
mod reading;
mod types;
mod warming;
