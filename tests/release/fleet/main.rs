//! The releases and today's code on one store. scripts/check-compatibility runs this.

// The files that use the cache's API are compiled once for each version.
#![allow(clippy::duplicate_mod)]

#[path = "../../rig/mod.rs"]
mod rig;
#[path = "../../support/mod.rs"]
mod support;

#[path = "../../history/checker.rs"]
mod checker;
#[path = "../../history/data.rs"]
mod data;
#[path = "../../history/fleet.rs"]
mod fleet;
#[path = "../../history/instance.rs"]
mod instance;
#[path = "../../history/links.rs"]
mod links;
#[path = "../../history/memcached.rs"]
mod memcached;
#[path = "../../history/random.rs"]
mod random;
#[path = "../../history/record.rs"]
mod record;
#[path = "../../history/redis.rs"]
mod redis;
#[path = "../../history/runtimes.rs"]
mod runtimes;

mod first_release;
mod history;
mod store;

#[path = "."]
mod first {
    use c15b7a8 as library;
    /// In the first release a page has only its own tags.
    const INHERITS_TAGS: bool = false;
    /// The first release needs the runtime that connected it.
    const OUTLIVES_ITS_RUNTIME: bool = false;
    /// The first release has no soft purge.
    async fn expire_tag(cache: &library::Cache, tag: &str) -> Result<(), library::Error> {
        cache.invalidate_tag(tag).await
    }
    #[path = "../../history/app.rs"]
    pub(crate) mod app;
    pub(crate) mod peer;
}

/// A version after the first.
macro_rules! later_version {
    ($name:ident = $library:ident) => {
        #[path = "."]
        mod $name {
            use $library as library;
            const INHERITS_TAGS: bool = true;
            const OUTLIVES_ITS_RUNTIME: bool = true;
            async fn expire_tag(cache: &library::Cache, tag: &str) -> Result<(), library::Error> {
                cache.expire_tag(tag).await
            }
            #[path = "../../history/app.rs"]
            pub(crate) mod app;
            pub(crate) mod later_peer;
            pub(crate) mod peer;
        }
    };
}

later_version!(second = f654107);
later_version!(today = tower_output_cache);

/// The tests of one release beside today's code. Those in `$pairs` run with either one first.
macro_rules! beside {
    ($name:ident = $release:ident: $($pairs:ident),+) => {
        #[path = "."]
        mod $name {
            use crate::$release as release;
            mod admin;

            #[path = "."]
            mod release_first {
                use crate::{$release as leading, today as following};
                $(mod $pairs;)+
            }

            #[path = "."]
            mod today_first {
                use crate::{$release as following, today as leading};
                $(mod $pairs;)+
            }
        }
    };
}

beside!(beside_c15b7a8 = first: pair);
beside!(beside_f654107 = second: pair, later_pair);
