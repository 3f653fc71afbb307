//! The manual. Start with the [`guide`].

/// Makes a module of each page. `links.md` comes before the page, so that its links lead here, and not to
/// the files that the page names for readers of the repository.
macro_rules! pages {
    ($($(#[$summary:meta])* $name:ident = $path:literal,)+) => {$(
        $(#[$summary])*
        #[doc = include_str!("links.md")]
        #[doc = include_str!($path)]
        pub mod $name {}
    )+};
}

pages! {
    /// From one cached route to Redis in production.
    guide = "../../docs/guide.md",
    /// The defaults, the mistakes that they can't catch, and where the promises end.
    safety = "../../docs/safety.md",
    /// Every reason for not caching, metrics, the admin page, incidents and overload.
    operations = "../../docs/operations.md",
    /// Redis, Memcached, hosted services and sizing.
    stores = "../../docs/stores.md",
    /// The sizes, times and counts that an app seldom meets.
    limits = "../../docs/limits.md",
}

/// How to cache what applications really have.
pub mod recipes {
    pages! {
        /// Authentication, tenants, transactions, layer order, GraphQL, gRPC and language models.
        apps = "../../docs/recipes/apps.md",
        /// Compression, fragments for htmx and its kin, and signed-in HTML.
        browsers = "../../docs/recipes/browsers.md",
        /// Validators, ranges, stale entries, and purging a CDN.
        http = "../../docs/recipes/http.md",
        /// Commits as invalidations, read replicas, and an outbox for other databases.
        postgres = "../../docs/recipes/postgres.md",
        /// Caching a query's result, and write-behind.
        values = "../../docs/recipes/values.md",
    }
}

#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
mod readme {}
