//! Runs the target that `FUZZ_TARGET` names. `scripts/fuzz` builds and starts it.

#![cfg_attr(fuzzing, no_main)]

#[cfg(fuzzing)]
mod target {
    use std::sync::LazyLock;

    use tower_output_cache::checks::fuzz::{TARGETS, Target};

    static TARGET: LazyLock<Target> = LazyLock::new(|| {
        let wanted = std::env::var("FUZZ_TARGET").unwrap_or_default();
        TARGETS.into_iter().find(|(name, _)| *name == wanted).expect("FUZZ_TARGET names a target")
    });

    libfuzzer_sys::fuzz_target!(|input: &[u8]| (TARGET.1)(input));
}

/// A build of the whole workspace lacks the fuzzer's compiler flags.
#[cfg(not(fuzzing))]
fn main() -> Result<(), &'static str> {
    Err("run scripts/fuzz, which builds this with libFuzzer")
}
