//! What rustdoc doesn't show: which futures are `Send`, and which types meet the sealed traits.
//! It only has to compile, against the version that its parent module names `library`.

#![expect(dead_code)]

use std::borrow::Cow;
use std::convert::Infallible;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::response::IntoResponse;
use bytes::Bytes;
use http::{Request, Response};
use http_body_util::Full;
use tower::{Layer, Service, service_fn};

use super::library::*;

fn send(_: impl Future + Send) {}

fn futures_of_the_cache_are_send(cache: &Cache, client: redis::Client, store: impl Store) {
    send(Cache::connect(""));
    send(Cache::builder().connect(""));
    send(Cache::builder().connect_redis(client));
    send(Cache::builder().connect_store(store));
    send(cache.invalidate_tag(""));
    send(cache.invalidate_namespace(""));
    send(cache.invalidate_path(""));
    send(cache.clear());
    send(cache.shutdown());
    send(Warmer::new(Router::new()).run());
    send(Warmer::new(Router::new()).run_every(Duration::ZERO, drop));
    send(suite::run(async |_| [Cache::memory(), Cache::memory()]));
}

fn futures_of_values_are_send(cache: &Cache) {
    let inline = || cache.value("").declare(|_: &u8, _| {});
    send(inline().get::<u8>());
    send(inline().set(&1));
    send(inline().remove());
    send(inline().get_or_insert_with(async || 1));
    send(inline().try_get_or_insert_with(async || Ok::<_, String>(1)));
    let background = || inline().refresh_ahead(Duration::ZERO);
    send(background().get_or_insert_with(async || 1));
    send(background().try_get_or_insert_with(async || Ok::<_, String>(1)));
}

async fn an_inline_loader_need_not_be_send(cache: &Cache, local: Rc<u8>) {
    cache.value("").get_or_insert_with(async || *local).await;
}

fn keys_of_values() {
    fn key<K: ValueKey + ?Sized>() {}
    key::<(&str, String, &String, Cow<str>, Box<str>, Arc<str>)>();
    key::<(&[u8], Vec<u8>, Bytes)>();
    key::<(u8, u16, u32, u64)>();
    key::<(i8, i16, i32, i64)>();
    key::<(usize, isize, u128, i128)>();
    key::<((u8,), u8, u8, u8, u8, u8, u8, u8)>();
}

/// The layers wrap any tower service, and leave it fit for a server.
fn layers_wrap_other_services(cache: Cache) {
    fn serves<B, S>(_: S)
    where
        S: Service<Request<B>, Future: Send + 'static> + Clone + Send + Sync + 'static,
        S::Response: IntoResponse + Send,
    {
    }
    async fn answer<B>(_: Request<B>) -> Result<Response<Full<Bytes>>, Infallible> {
        Ok(Response::default())
    }
    serves(CacheLayer::new(cache.clone()).layer(service_fn(answer::<RequestBody>)));
    serves(CacheLayer::new(cache).layer(service_fn(answer::<Body>)));
    serves(CachePolicy::never().layer(service_fn(answer::<RequestBody>)));
    serves(Invalidates::tag("").layer(service_fn(answer::<RequestBody>)));
}
