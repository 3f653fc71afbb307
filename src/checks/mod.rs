//! Checks of the crate's private parts on generated input. None of it is in a user's build.

pub mod fuzz;
#[cfg(test)]
mod properties;
