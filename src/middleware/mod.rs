//! The layers. A request enters in [`layer`], and meets its policy in [`dispatch`]. It is answered in
//! [`hit`] if this process has a fresh entry, and otherwise goes to the engine by way of [`miss`].
//! Writes and their invalidations are in [`write`], and what goes around the way, such as an audit,
//! in [`wrappers`].

mod axum;
mod body;
mod bypass;
mod client;
mod dispatch;
mod future;
mod handler;
mod hit;
mod layer;
mod miss;
pub(crate) mod nesting;
#[cfg(feature = "precompress")]
mod precompress;
mod report;
mod wrappers;
mod write;

#[cfg(feature = "axum")]
pub use self::axum::MissingCacheLayer;
pub use self::body::{CacheBody, RequestBody};
pub use self::future::{CacheFuture, PolicyFuture};
pub use self::layer::{CacheLayer, CacheService, PolicyService};
#[cfg(feature = "admin")]
pub(crate) use self::miss::handler_id;
pub(crate) use self::wrappers::WarmingProbe;
pub use self::write::{Invalidates, InvalidatesFuture, InvalidatesService};
use crate::error::BoxError;

const NO_CACHE_LAYER: &str = "no CacheLayer is above it; add `.layer(CacheLayer::new(cache))` to the router, after its routes and its other caching layers";

/// The bodies that the layers can wrap.
trait InnerBody: http_body::Body<Data: Send, Error: Into<BoxError>> + Send + 'static {}

impl<R: http_body::Body<Data: Send, Error: Into<BoxError>> + Send + 'static> InnerBody for R {}

/// The services that the layers can wrap.
trait Inner<B, R>:
    tower::Service<
        http::Request<B>,
        Response = http::Response<R>,
        Error: Send + 'static,
        Future: Send + 'static,
    > + Clone
    + Send
    + 'static
{
}

impl<S, B, R> Inner<B, R> for S where
    S: tower::Service<
            http::Request<B>,
            Response = http::Response<R>,
            Error: Send + 'static,
            Future: Send + 'static,
        > + Clone
        + Send
        + 'static
{
}
