//! An instance of the version that its parent module names `library`, with an origin of its own.

use std::time::Duration;

use axum::Router;
use http::StatusCode;

use super::library::{Admin, Cache, CacheLayer, CachePolicy, CacheTags, TagHeader};
use crate::rig::LONG_LEASE;
use crate::store::{LARGE, Product, TOKEN};
use crate::support::{HOUR, Origin};

pub(crate) struct Peer {
    pub(crate) cache: Cache,
    pub(crate) app: Router,
    pub(crate) origin: Origin,
}

impl Peer {
    pub(crate) async fn connect(url: &str, prefix: &str) -> Self {
        let builder = Cache::builder().prefix(prefix).timeout(Duration::from_secs(10));
        let cache = builder.near_lease(LONG_LEASE).connect(url).await.unwrap();
        let origin = Origin::new();
        let app = routes(&origin)
            .nest("/admin", Admin::new(cache.clone()).bearer_token(TOKEN).router())
            .layer(CacheLayer::new(cache.clone()));
        Self { cache, app, origin }
    }

    /// Reads or loads the value `("product", id)`, which has the tag and the namespace of an item.
    pub(crate) fn product(&self, id: u32) -> impl Future<Output = Product> + use<> {
        let value = self.cache.value(("product", id)).ttl(HOUR).max_wait(HOUR);
        let value = value.tag(format!("item:{id}")).namespace(format!("shop:{id}:values"));
        let origin = self.origin.clone();
        value.get_or_insert_with(async move || Product { id, version: origin.call().await.text })
    }
}

fn routes(origin: &Origin) -> Router {
    let hour = || CachePolicy::ttl(HOUR).max_wait(HOUR);
    let item = hour().tag("item:{id}").namespace("shop:{id}:pages");
    let declared = origin.respond(|call| (CacheTags::new(["declared"]), call.text));
    let varied = origin.respond(|call| {
        let vary = [("vary", "X-Theme, Accept-Encoding, Accept-Language")];
        (vary, format!("{:?}", call.headers.get("x-theme")))
    });
    let large = origin.respond(|call| call.text.repeat(LARGE / 2));
    let headers = origin.respond(|call| {
        let fields = [("cache-control", "max-age=3600"), ("etag", "\"own\""), ("x-more", "kept")];
        (StatusCode::NOT_FOUND, fields, call.text)
    });
    let keyed = hour()
        .key_header("X-Theme")
        .key_cookie("region")
        .key_with(|request| Some(request.uri.path().len()))
        .keep_query(["a", "b", "utm"])
        .ignore_query(["utm*"])
        .public();
    let timed = hour()
        .status_ttl(StatusCode::NOT_FOUND, HOUR)
        .sliding(2 * HOUR)
        .stale_while_revalidate(HOUR)
        .stale_if_error(HOUR)
        .keep_stale(HOUR);
    let dressed = hour()
        .event_streams()
        .omit_header("X-Trace")
        .cache_control("max-age=5")
        .send_tags(TagHeader::SurrogateKey)
        .tag("dressed");
    let unshaped = hour()
        .jitter(0.1)
        .soft_timeout(HOUR)
        .refresh_ahead(Duration::from_secs(1))
        .fleet_lock(false)
        .client_directives()
        .max_body_size(1000)
        .max_request_body_size(1000);
    Router::new()
        .route("/items/{id}", origin.route().route_layer(item))
        .route("/declared", declared.route_layer(hour()))
        .route("/varied", varied.route_layer(hour()))
        .route("/large", large.route_layer(hour()))
        .route("/headers", headers.route_layer(CachePolicy::from_headers()))
        .route("/keyed", origin.route().route_layer(keyed))
        .route("/timed", origin.route().route_layer(timed))
        .route("/dressed", origin.route().route_layer(dressed))
        .route("/unshaped", origin.route().route_layer(unshaped))
        .route("/nested", origin.route().route_layer(hour().tag("inner")).route_layer(hour()))
        .route("/user", origin.route().route_layer(hour().per_user()))
        .route("/user-by", origin.route().route_layer(hour().per_user_by(|_| Some("ada"))))
        .route("/post", origin.route().route_layer(hour().key_body()))
        .route("/json", origin.route().route_layer(hour().key_json_body()))
}
