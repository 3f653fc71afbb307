//! What each cache does in the cases of docs/performance.md, as seen by its clients.

mod fleets;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use axum::Router;
use axum::body::{Body, to_bytes};
use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body_util::Full;
use tokio::task::JoinSet;
use tower::ServiceExt;

use self::fleets::{Crate, Fleet, Store};
use crate::table::heading;

const BURST: usize = 20;
const NOT_OFFERED: &str = "Not offered";

/// A page that shows who asked, in what language, and which run of the handler made it.
#[derive(Clone, Default)]
struct Page {
    runs: Arc<AtomicU64>,
    varies: bool,
}

impl Page {
    async fn render(self, request: HeaderMap) -> Response<Full<Bytes>> {
        let run = self.runs.fetch_add(1, SeqCst);
        tokio::time::sleep(Duration::from_millis(200)).await;
        let [user, language] = ["authorization", "accept-language"].map(|name| request.get(name));
        let mut response = Response::new(format!("{run} {user:?} {language:?}").into());
        if self.varies {
            response.headers_mut().insert("vary", "accept-language".parse().expect("a value"));
        }
        response
    }
}

pub fn run() {
    let columns: Vec<&str> = [""].into_iter().chain(Crate::ALL.map(Crate::name)).collect();
    heading("What each cache does", &columns);
    row("A second user, with other credentials, gets", async |cache| {
        second_client(cache, Page::default(), "authorization").await
    });
    row("A second language, under `Vary`, gets", async |cache| {
        second_client(cache, Page { varies: true, ..Page::default() }, "accept-language").await
    });
    row("After a tag is invalidated in memory", async |cache| {
        after_invalidation(cache, Store::Memory).await
    });
    row("After a tag is invalidated on Redis", async |cache| {
        after_invalidation(cache, Store::Redis).await
    });
    row("After an invalidation, another instance with a local copy serves", async |cache| {
        after_invalidation(cache, Store::LocalCopyAndRedis).await
    });
    row("Runs of the handler for 20 misses at once on each of two instances", burst);
}

fn row(name: &str, observe: impl AsyncFn(Crate) -> String) {
    let cells = Crate::ALL.map(|cache| crate::runtime().block_on(observe(cache)));
    println!("| {name} | {} |", cells.join(" | "));
}

/// Two clients differ in the header `name`.
async fn second_client(cache: Crate, page: Page, name: &str) -> String {
    let fleet = Fleet::start(cache, Store::Memory, &page).await.expect("each works in memory");
    let first = get(fleet.apps[0].clone(), Some((name, "first"))).await;
    let second = get(fleet.apps[0].clone(), Some((name, "second"))).await;
    if first == second { "The first one's page" } else { "Its own page" }.to_owned()
}

/// The first instance invalidates. In memory it also reads, and otherwise the second does.
async fn after_invalidation(cache: Crate, store: Store) -> String {
    let Some(fleet) = Fleet::start(cache, store, &Page::default()).await else {
        return NOT_OFFERED.to_owned();
    };
    let Some(invalidation) = fleet.invalidation else { return NOT_OFFERED.to_owned() };
    let reader = &fleet.apps[usize::from(store != Store::Memory)];
    let old = get(fleet.apps[0].clone(), None).await;
    // One peer makes its local copy only after a few hits.
    for _ in 0..10 {
        assert_eq!(get(reader.clone(), None).await, old, "{} did not hit", cache.name());
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    if !invalidation.await {
        return "An error".to_owned();
    }
    if get(reader.clone(), None).await == old { "The old page" } else { "The new page" }.to_owned()
}

/// The instances share a Redis, if the cache can.
async fn burst(cache: Crate) -> String {
    let page = Page::default();
    let store = if cache == Crate::AxumResponseCache { Store::Memory } else { Store::Redis };
    let fleet = Fleet::start(cache, store, &page).await.expect("it has that store");
    let apps = fleet.apps.iter().cycle().take(2 * BURST);
    apps.map(|app| get(app.clone(), None)).collect::<JoinSet<_>>().join_all().await;
    page.runs.load(SeqCst).to_string()
}

async fn get(app: Router, header: Option<(&str, &str)>) -> Bytes {
    let mut request = Request::get("/items/1");
    if let Some((name, value)) = header {
        request = request.header(name, value);
    }
    let Ok(response) = app.oneshot(request.body(Body::empty()).expect("a request")).await;
    assert!(response.status().is_success(), "{response:?}");
    to_bytes(response.into_body(), usize::MAX).await.expect("a body")
}
