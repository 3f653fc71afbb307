//! What a hit and a miss cost, in allocations and round trips, which don't depend on time.

mod support;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::Router;
use axum::routing::get as get_route;
use http_body_util::BodyExt;
use support::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tower::Service;
use tower_output_cache::{Cache, CacheLayer, CachePolicy, CacheTags};

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

struct Counting;

// SAFETY: each call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The allocations of one request, and the address of its body.
async fn allocations(app: &mut Router) -> (usize, *const u8) {
    let (request, before) = (request("GET", "/7", &[("host", "shop.test")]), ALLOCATIONS.get());
    let Ok(response) = app.call(request).await;
    let body = response.into_body().frame().await.unwrap().unwrap().into_data().unwrap();
    (ALLOCATIONS.get() - before, body.as_ptr())
}

#[tokio::test]
async fn a_local_hit_allocates_only_its_headers_and_never_copies_the_body() {
    let redis = Redis::start();
    let handler = || get_route(async || &[7_u8; 65_536]);
    // For a layer that answers at once, axum allocates two vectors for the headers and a
    // `Content-Length`. A hit needs only the vectors.
    let answering = tower::layer::layer_fn(|inner| Answering { _inner: inner });
    let mut floor = Router::new()
        .route("/{id}", handler().route_layer(answering))
        .layer(CacheLayer::new(Cache::memory()))
        .with_state(());
    allocations(&mut floor).await;
    let (floor, _) = allocations(&mut floor).await;

    for (url, outcome) in
        [("memory:".to_owned(), "hit; detail=memory"), (redis.url(), "hit; detail=near")]
    {
        let cache =
            builder().near_lease(std::time::Duration::from_secs(60)).connect(url).await.unwrap();
        let mut app =
            app_on(&cache, handler(), CachePolicy::ttl(HOUR).tag("item:{id}")).with_state(());
        eventually("it is local", || async {
            get_with(&app, "/7", &[("host", "shop.test")]).await.outcome() == outcome
        })
        .await;
        let (first, second) = (allocations(&mut app).await, allocations(&mut app).await);
        assert_eq!(first, second);
        assert!(first.0 < floor, "{} against {floor}", first.0);
    }
}

#[derive(Clone)]
struct Answering {
    _inner: axum::routing::Route,
}

impl Service<axum::extract::Request> for Answering {
    type Response = axum::response::Response;
    type Error = std::convert::Infallible;
    type Future = std::future::Ready<Result<Self::Response, Self::Error>>;

    fn poll_ready(
        &mut self,
        _: &mut std::task::Context<'_>,
    ) -> std::task::Poll<Result<(), Self::Error>> {
        std::task::Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: axum::extract::Request) -> Self::Future {
        std::future::ready(Ok(axum::response::Response::new("a body".into())))
    }
}

/// A proxy to Redis that counts how often an answer follows a question.
async fn counting_proxy(redis: &Redis) -> (String, Arc<AtomicUsize>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (url, port) = (format!("redis://{}", listener.local_addr().unwrap()), redis.server.port);
    let round_trips = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&round_trips);
    tokio::spawn(async move {
        let (mut client, _) = listener.accept().await?;
        let mut server = TcpStream::connect(("127.0.0.1", port)).await?;
        let (mut question, mut answer, mut asked) = (vec![0; 65_536], vec![0; 65_536], false);
        loop {
            tokio::select! {
                Ok(length @ 1..) = client.read(&mut question) => {
                    asked = true;
                    server.write_all(&question[..length]).await?;
                }
                Ok(length @ 1..) = server.read(&mut answer) => {
                    counter.fetch_add(usize::from(std::mem::take(&mut asked)), SeqCst);
                    client.write_all(&answer[..length]).await?;
                }
                else => return std::io::Result::Ok(()),
            }
        }
    });
    (url, round_trips)
}

#[tokio::test]
async fn on_redis_a_miss_is_three_round_trips_and_a_hit_one_with_handler_tags_and_vary() {
    let redis = Redis::start();
    let route = Origin::new()
        .respond(|call| (CacheTags::new(["a", "b"]), [("vary", "x-theme")], call.text));
    let mut instances = Vec::new();
    for _ in 0..2 {
        let (url, round_trips) = counting_proxy(&redis).await;
        let cache = builder().near_capacity(0).connect(url).await.unwrap();
        instances.push((
            app_on(&cache, route.clone(), CachePolicy::ttl(HOUR).tag("item:{id}")),
            round_trips,
        ));
    }
    // An instance that didn't fill the entry first has to learn what it varies by, and its tags.
    for (instance, theme, hit, expected) in [
        (0, "dark", false, 3),
        (0, "dark", true, 1),
        (0, "light", false, 3),
        (0, "dark", true, 1),
        (1, "dark", true, 3),
        (1, "dark", true, 1),
    ] {
        let (app, round_trips) = &instances[instance];
        round_trips.store(0, SeqCst);
        let started = std::time::Instant::now();
        assert_eq!(get_with(app, "/1", &[("x-theme", theme)]).await.is_hit(), hit);
        // A fill that a busy machine draws out also renews its lock.
        let renewals = (started.elapsed().as_millis() / 750) as usize;
        assert!(
            (expected..=expected + renewals).contains(&round_trips.load(SeqCst)),
            "{instance} {theme} {round_trips:?}"
        );
    }
}
