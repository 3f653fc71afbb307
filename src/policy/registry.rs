//! The policies that a cache has served. A key depends on its policy, so an operator's look-up
//! of a URL has to try each.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use quick_cache::DefaultHashBuilder;

use super::rules::Rules;
use crate::store::key::Key;
use crate::util::lock;

const MAX_POLICIES: usize = 512;

/// By fingerprint and depth.
#[derive(Default)]
pub(crate) struct Policies(Mutex<HashMap<(Key, u8), Arc<Rules>, DefaultHashBuilder>>);

impl Policies {
    /// Each with its depth.
    pub(crate) fn all(&self) -> Vec<(Arc<Rules>, u8)> {
        lock(&self.0).iter().map(|((_, depth), rules)| (Arc::clone(rules), *depth)).collect()
    }

    /// A policy with closures is left out. They expect a request that has passed the app's layers,
    /// and they may hold the cache, which would then hold itself and never be freed.
    pub(crate) fn note(&self, rules: &Arc<Rules>, depth: u8) {
        if rules.has_closures() {
            return;
        }
        let mut known = lock(&self.0);
        if known.len() < MAX_POLICIES {
            known.entry((rules.fingerprint, depth)).or_insert_with(|| Arc::clone(rules));
        }
    }
}
