//! The policies that a cache has served, and on which routes. A key depends on its policy, so an
//! operator's look-up of a URL has to try each.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::{Arc, Mutex};

use quick_cache::DefaultHashBuilder;

use super::request::Nesting;
use super::rules::Rules;
use crate::util::lock;

const MAX_POLICIES: usize = 1024;

#[derive(Default)]
pub(crate) struct Policies(Mutex<HashMap<u64, Served, DefaultHashBuilder>>);

/// One policy in one place.
#[derive(Clone)]
pub(crate) struct Served {
    pub(crate) route: Option<Arc<str>>,
    pub(crate) nesting: Nesting,
    /// Without its closures, or `None` if its keys need them. They expect a request that has passed the
    /// app's layers, and they may hold the cache, which would then never be freed.
    pub(crate) rules: Option<Arc<Rules>>,
}

impl Policies {
    pub(crate) fn all(&self) -> Vec<Served> {
        lock(&self.0).values().cloned().collect()
    }

    pub(crate) fn note(&self, rules: &Rules, nesting: Nesting, route: Option<&str>) {
        let mut known = lock(&self.0);
        let id = known.hasher().hash_one((rules.fingerprint, nesting, route));
        if known.len() < MAX_POLICIES {
            let new = || Served {
                route: route.map(Arc::from),
                nesting,
                rules: rules.without_closures().map(Arc::new),
            };
            known.entry(id).or_insert_with(new);
        }
    }
}
