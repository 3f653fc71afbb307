//! The layers. A request's way through them starts in [`dispatch`].

mod answer;
mod background;
mod body;
mod call;
mod dispatch;
mod exchange;
#[cfg(feature = "axum")]
mod extract;
mod fill;
mod future;
pub(crate) mod hot;
mod invalidates;
mod layer;
mod local_hit;
pub(crate) mod nesting;
pub(crate) mod probe;
mod recorder;
mod report;
mod request_body;
mod router;
mod session;
mod storing;
mod subject;
mod write;

pub use self::body::CacheBody;
#[cfg(feature = "axum")]
pub use self::extract::MissingCacheLayer;
pub use self::future::{CacheFuture, PolicyFuture};
pub use self::invalidates::{Invalidates, InvalidatesFuture, InvalidatesService};
pub use self::layer::{CacheLayer, CacheService, PolicyService};
pub use self::request_body::RequestBody;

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
