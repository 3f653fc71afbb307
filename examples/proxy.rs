//! A caching reverse proxy on hyper. Every caching decision is `CachePolicy::from_headers()`'s.
//!
//! ```sh
//! cargo run --example proxy -- 127.0.0.1:8080 http://127.0.0.1:3000
//! ```
//!
//! `CACHE_URL` chooses the store, which is `memory:` by default. The proxy sends the upstream's own
//! name as `Host`, and has no TLS, HTTP/2 or protocol upgrades.

use std::convert::Infallible;
use std::process::ExitCode;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, HOST, TRANSFER_ENCODING, VIA};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Uri, Version};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::net::TcpListener;
use tokio::time::{sleep, timeout};
use tower::{BoxError, Service, ServiceBuilder, ServiceExt};
use tower_http::timeout::TimeoutBody;
use tower_output_cache::{Cache, CacheBody, CacheLayer, CachePolicy, RequestBody};

const USAGE: &str =
    "usage: proxy LISTEN_ADDR UPSTREAM_URL, as in 127.0.0.1:8080 http://127.0.0.1:3000";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How long the upstream may take over a response's head, and then over each part of its body.
const READ_TIMEOUT: Duration = Duration::from_secs(30);
/// Shorter than servers keep a connection, so that none is reused just as the upstream closes it.
const IDLE_TIMEOUT: Duration = Duration::from_secs(1);

/// Fields of one connection, beside those that `Connection` names (RFC 9110 §7.6.1).
const HOP_BY_HOP: [&str; 9] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authentication-info",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
];

type UpstreamBody = TimeoutBody<Incoming>;

#[tokio::main]
async fn main() -> ExitCode {
    let Err(error) = run().await;
    eprintln!("{error}");
    ExitCode::FAILURE
}

async fn run() -> Result<Infallible, BoxError> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [address, upstream] = &arguments[..] else { return Err(USAGE.into()) };
    let upstream = parse_upstream(upstream)?;
    let cache = Cache::connect(std::env::var("CACHE_URL").as_deref().unwrap_or("memory:")).await?;

    let mut connector = HttpConnector::new();
    connector.set_connect_timeout(Some(CONNECT_TIMEOUT));
    connector.set_nodelay(true);
    let client = Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(IDLE_TIMEOUT)
        .build(connector);
    let cached = ServiceBuilder::new()
        .layer(CacheLayer::new(cache).default_policy(CachePolicy::from_headers()))
        .service_fn(move |request| fetch(client.clone(), request));

    let listener = TcpListener::bind(address)
        .await
        .map_err(|error| format!("can't listen on {address}: {error}"))?;
    println!("Listening on http://{} for {upstream}", listener.local_addr()?);
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Most likely out of file descriptors, until some connections close.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let _ = stream.set_nodelay(true);
        let (cached, upstream) = (cached.clone(), upstream.clone());
        let service = hyper::service::service_fn(move |request| {
            let answer = answer(cached.clone(), to_upstream(request, &upstream));
            async { Ok::<_, Infallible>(answer.await) }
        });
        let mut server = http1::Builder::new();
        server.timer(TokioTimer::new());
        tokio::spawn(server.serve_connection(TokioIo::new(stream), service));
    }
}

/// The URL that request paths are appended to.
fn parse_upstream(url: &str) -> Result<String, String> {
    match url.parse::<Uri>() {
        Ok(uri) if uri.scheme_str() == Some("http") && uri.query().is_none() => {
            Ok(uri.to_string().trim_end_matches('/').to_owned())
        }
        _ => Err(format!("the upstream {url:?} must be an http:// URL with no query\n{USAGE}")),
    }
}

/// Rewrites a request outside the cache, so that the cache keys on just what the upstream gets.
fn to_upstream(request: Request<Incoming>, upstream: &str) -> Option<Request<RequestBody>> {
    let (mut head, body) = request.into_parts();
    let target = head.uri.path_and_query()?.as_str();
    if head.method == Method::CONNECT || !target.starts_with('/') {
        return None;
    }
    head.uri = format!("{upstream}{target}").parse().ok()?;
    head.version = Version::HTTP_11;
    remove_hop_by_hop(&mut head.headers);
    head.headers.remove(HOST);
    // An upstream that builds links from these would put one client's choice in everyone's page.
    for name in ["forwarded", "x-forwarded-host", "x-forwarded-proto"] {
        head.headers.remove(name);
    }
    head.headers.append(VIA, HeaderValue::from_static("1.1 proxy"));
    Some(Request::from_parts(head, RequestBody::new(body)))
}

/// Outside the cache: an error that no stale entry has covered becomes a 502.
async fn answer(
    cached: impl Service<
        Request<RequestBody>,
        Response = Response<CacheBody<UpstreamBody>>,
        Error = BoxError,
    >,
    request: Option<Request<RequestBody>>,
) -> Response<CacheBody<UpstreamBody>> {
    let Some(request) = request else { return plain(StatusCode::BAD_REQUEST) };
    cached.oneshot(request).await.unwrap_or_else(|error| {
        eprintln!("the upstream failed: {error:?}");
        plain(StatusCode::BAD_GATEWAY)
    })
}

/// Inside the cache: a failure stays an error, which tells the cache that the upstream is away.
async fn fetch(
    client: Client<HttpConnector, RequestBody>,
    request: Request<RequestBody>,
) -> Result<Response<UpstreamBody>, BoxError> {
    let (mut head, body) = timeout(READ_TIMEOUT, client.request(request)).await??.into_parts();
    head.version = Version::HTTP_11;
    remove_hop_by_hop(&mut head.headers);
    Ok(Response::from_parts(head, TimeoutBody::new(READ_TIMEOUT, body)))
}

fn remove_hop_by_hop(headers: &mut HeaderMap) {
    // Chunks override a length (RFC 9112 §6.3).
    if headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(CONTENT_LENGTH);
    }
    let lines: Vec<HeaderValue> = headers.get_all(CONNECTION).iter().cloned().collect();
    let named = lines.iter().filter_map(|line| line.to_str().ok()).flat_map(|line| line.split(','));
    for name in named.map(str::trim).chain(HOP_BY_HOP) {
        headers.remove(name);
    }
}

fn plain(status: StatusCode) -> Response<CacheBody<UpstreamBody>> {
    let mut response = Response::new(Bytes::from(format!("{status}\n")).into());
    *response.status_mut() = status;
    response
}
