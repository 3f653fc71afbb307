//! gRPC, with tonic on both sides of a real HTTP/2 connection.

use std::convert::Infallible;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::body::Body;
use axum::http::uri::PathAndQuery;
use axum::http::{Request, Response};
use bytes::{Buf, BufMut};
use futures_util::future::BoxFuture;
use futures_util::stream;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::server::NamedService;
use tonic::service::Routes;
use tonic::{Code, Status};
use tower::{Service, service_fn};
use tower_output_cache::{Cache, CacheLayer, CachePolicy};

use crate::apps::hourly;
use crate::support::*;

/// Messages are plain text, so that no generated code is needed.
struct Text;

impl Codec for Text {
    type Encode = String;
    type Decode = String;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Text {
    type Item = String;
    type Error = Status;

    fn encode(&mut self, text: String, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.put_slice(text.as_bytes());
        Ok(())
    }
}

impl Decoder for Text {
    type Item = String;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<String>, Status> {
        Ok(String::from_utf8(buffer.copy_to_bytes(buffer.remaining()).to_vec()).ok())
    }
}

/// What tonic's generator makes of a service with the methods `Get` and `List`.
#[derive(Clone)]
struct Shop(Origin);

impl NamedService for Shop {
    const NAME: &str = "Shop";
}

impl Shop {
    async fn get(&self, name: String) -> Result<String, Status> {
        match (name.as_str(), self.0.call().await.text) {
            ("missing", _) => Err(Status::not_found("no such thing")),
            ("flaky", version) if version == "v2" => Err(Status::unavailable("try again")),
            (_, version) => Ok(format!("{name} {version}")),
        }
    }
}

impl Service<Request<tonic::body::Body>> for Shop {
    type Response = Response<tonic::body::Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<tonic::body::Body>) -> Self::Future {
        let shop = self.clone();
        Box::pin(async move {
            let (shop, mut server) = (&shop, tonic::server::Grpc::new(Text));
            if request.uri().path() == "/Shop/Get" {
                let get = |call: tonic::Request<String>| async move {
                    shop.get(call.into_inner()).await.map(tonic::Response::new)
                };
                return Ok(server.unary(service_fn(get), request).await);
            }
            let list = |call: tonic::Request<String>| async move {
                let items = [Ok("first".to_owned()), shop.get(call.into_inner()).await];
                Ok(tonic::Response::new(stream::iter(items)))
            };
            Ok(server.server_streaming(service_fn(list), request).await)
        })
    }
}

struct Customer(tonic::client::Grpc<Client<HttpConnector, tonic::body::Body>>);

impl Customer {
    async fn of(cache: Cache, origin: &Origin, policy: CachePolicy) -> Self {
        let routes = Routes::new(Shop(origin.clone())).into_axum_router();
        let address =
            listen(routes.route_layer(policy.key_body()).layer(CacheLayer::new(cache))).await;
        let client = Client::builder(TokioExecutor::new()).http2_only(true).build_http();
        Self(tonic::client::Grpc::with_origin(client, format!("http://{address}").parse().unwrap()))
    }

    async fn get(&mut self, name: &str) -> Result<String, Code> {
        self.0.ready().await.unwrap();
        let (call, path) =
            (tonic::Request::new(name.to_owned()), PathAndQuery::from_static("/Shop/Get"));
        let answer = self.0.unary(call, path, Text).await;
        answer.map(tonic::Response::into_inner).map_err(|status| status.code())
    }

    async fn list(&mut self, name: &str) -> Result<Vec<String>, Code> {
        self.0.ready().await.unwrap();
        let (call, path) =
            (tonic::Request::new(name.to_owned()), PathAndQuery::from_static("/Shop/List"));
        let mut items = self.0.server_streaming(call, path, Text).await.unwrap().into_inner();
        let mut all = Vec::new();
        while let Some(item) = items.message().await.map_err(|status| status.code())? {
            all.push(item);
        }
        Ok(all)
    }
}

#[tokio::test]
async fn a_unary_call_is_cached_with_its_trailers_on_each_store() {
    let (redis, memcached) = (Redis::start(), [Memcached::start()]);
    for url in ["memory:".to_owned(), redis.url(), Memcached::url(&memcached)] {
        let (cache, origin) = (builder().connect(url).await.unwrap(), Origin::new());
        let mut customer = Customer::of(cache.clone(), &origin, hourly().tag("shop")).await;
        for name in ["tea", "cake"].repeat(3) {
            assert_eq!(customer.get(name).await, Ok(format!("{name} v1")));
        }
        assert_eq!(origin.calls(), 2);
        origin.write();
        cache.invalidate_tag("shop").await.unwrap();
        assert_eq!(customer.get("tea").await.unwrap(), "tea v2");
    }
}

#[tokio::test]
async fn an_error_is_cached_only_if_its_status_has_a_ttl() {
    let allowing = hourly().grpc_status_ttl(Code::NotFound.into(), HOUR);
    for (policy, calls) in [(hourly(), 3), (allowing, 1)] {
        let origin = Origin::new();
        let mut customer = Customer::of(Cache::memory(), &origin, policy).await;
        for _ in 0..3 {
            assert_eq!(customer.get("missing").await, Err(Code::NotFound));
        }
        assert_eq!(origin.calls(), calls);
        origin.write();
        assert_eq!(customer.get("flaky").await, Err(Code::Unavailable));
        origin.write();
        assert_eq!(customer.get("flaky").await.unwrap(), "flaky v3");
    }
}

#[tokio::test]
async fn a_stale_answer_stands_in_for_an_unavailable_service() {
    let (origin, ttl) = (Origin::new(), Duration::from_millis(10));
    let policy = CachePolicy::ttl(ttl).stale_if_error(HOUR);
    let mut customer = Customer::of(Cache::memory(), &origin, policy).await;
    customer.get("flaky").await.unwrap();
    origin.write();
    tokio::time::sleep(2 * ttl).await;
    assert_eq!((customer.get("flaky").await.unwrap().as_str(), origin.calls()), ("flaky v1", 2));
}

#[tokio::test]
async fn a_stream_passes_whole_and_is_not_cached() {
    let origin = Origin::new();
    let mut customer = Customer::of(Cache::memory(), &origin, hourly()).await;
    for _ in 0..2 {
        assert_eq!(customer.list("tea").await.unwrap(), ["first", "tea v1"]);
        // Its error is in the trailers, after one message.
        assert_eq!(customer.list("missing").await, Err(Code::NotFound));
    }
    assert_eq!(origin.calls(), 4);
}

#[tokio::test]
async fn grpc_web_has_its_status_in_the_body() {
    for (status, outcome) in [("0", "hit; detail=memory"), ("7", "fwd=miss; detail=grpc-status")] {
        let body =
            [b"\0\0\0\0\x01x\x80\0\0\0\x0fgrpc-status:", status.as_bytes(), b"\r\n"].concat();
        let route = Origin::new()
            .respond(move |_| ([("content-type", "application/grpc-web+proto")], body.clone()));
        let app = app(route, hourly().key_body());
        let call = || send(&app, Request::post("/1").body(Body::from("ask")).unwrap());
        call().await;
        assert_eq!(call().await.outcome(), outcome);
    }
}
