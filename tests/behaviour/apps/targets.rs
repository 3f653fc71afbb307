//! Rewritten requests, sub-requests, and the spellings of a path.

use axum::body::Body;
use axum::extract::{Path, Request};
use axum::http::{Extensions, Uri};
use axum::middleware::map_request;
use axum::{Extension, Router};
use tower_output_cache::{Cache, CacheLayer, CachePolicy, Invalidates};

use crate::apps::{STORED, hourly};
use crate::support::*;

/// Sends a request to the URI in its `x-to` header, if it has one.
async fn rewrite(mut request: Request) -> Request {
    if let Some(target) = request.headers().get("x-to") {
        *request.uri_mut() = target.to_str().unwrap().parse().unwrap();
    }
    request
}

fn echo() -> axum::routing::MethodRouter {
    axum::routing::get(async |uri: Uri| uri.to_string()).route_layer(hourly())
}

#[tokio::test]
async fn each_target_of_a_rewrite_has_its_own_entry() {
    let targets = ["/a", "/b", "/a?page=1", "/a?page=2", "http://other.example/a"];
    let inner = || Router::new().route("/{name}", echo());
    let apps = [
        ("/start", inner()),
        ("/start", Router::new().fallback_service(inner())),
        ("/shop/start", Router::new().nest("/shop", inner().layer(map_request(rewrite)))),
        ("/7/start", Router::new().nest("/{shop}", inner().layer(map_request(rewrite)))),
    ];
    for (start, app) in apps {
        let app = if start == "/start" { app.layer(map_request(rewrite)) } else { app };
        let app = app.layer(CacheLayer::new(Cache::memory()));
        for is_hit in [false, true] {
            for target in targets {
                let seen = get_with(&app, start, &[("x-to", target)]).await;
                assert_eq!((seen.text(), seen.is_hit()), (target, is_hit), "from {start}");
            }
            let plain = get(&app, start).await;
            assert_eq!((plain.text(), plain.is_hit()), ("/start", is_hit));
        }
    }
}

#[tokio::test]
async fn a_rewritten_request_is_invalidated_by_either_path() {
    let cache = Cache::memory();
    let app = Router::new().fallback_service(Router::new().route("/{name}", echo()));
    let app = app.layer((CacheLayer::new(cache.clone()), map_request(rewrite)));
    let visit = || get_with(&app, "/public", &[("x-to", "/internal")]);
    visit().await;
    for path in ["/public", "/internal"] {
        assert!(visit().await.is_hit());
        cache.invalidate_path(path).await.unwrap();
        assert_eq!(visit().await.outcome(), STORED, "{path}");
    }
}

/// Its pages are made of the parts `head` and `foot`, which have their names as tags.
fn assembled(cache: &Cache, origin: &Origin) -> Router {
    let origin = origin.clone();
    let part = async move |Path(names): Path<Vec<String>>| {
        format!("{} {}", names.last().unwrap(), origin.call().await.text)
    };
    let parts = axum::routing::get(part).route_layer(hourly().tag("{part}"));
    let parts = Router::new().route("/parts/{part}", parts);
    let page = async move |extensions: Extensions| {
        let mut texts = Vec::new();
        for path in ["/parts/head", "/parts/foot"] {
            let mut request = Request::get(path).body(Body::empty()).unwrap();
            *request.extensions_mut() = extensions.clone();
            texts.push(send(&parts, request).await.text().to_owned());
        }
        texts.join(", ")
    };
    app_on(cache, axum::routing::get(page), hourly())
}

#[tokio::test]
async fn sub_requests_get_their_own_parts_and_their_invalidations() {
    let (cache, origin) = (Cache::memory(), Origin::new());
    let app = assembled(&cache, &origin);
    for is_hit in [false, true] {
        let seen = get(&app, "/1").await;
        assert_eq!((seen.text(), seen.is_hit()), ("head v1, foot v1", is_hit));
    }
    origin.write();
    cache.invalidate_tag("foot").await.unwrap();
    assert_eq!(get(&app, "/1").await.text(), "head v1, foot v2");
}

#[tokio::test]
async fn a_sub_request_does_not_get_the_range_of_its_client() {
    let app = assembled(&Cache::memory(), &Origin::new());
    get_with(&app, "/1", &[("range", "bytes=0-1")]).await;
    assert_eq!(get(&app, "/1").await.text(), "head v1, foot v1");
}

const SPELLINGS: [&str; 11] = [
    "/docs/7",
    "/docs/7/",
    "/docs//7",
    "//docs/7//",
    "/docs/./7",
    "/docs/x/../7",
    "/Docs/7",
    "/%64ocs/7",
    "/docs/007",
    "/docs/7;v=1",
    "/docs/7/index.html",
];

#[tokio::test]
async fn spellings_of_a_path_have_their_own_entries_and_one_invalidation() {
    let cache = Cache::memory();
    let app = Router::new().fallback_service(echo()).layer(CacheLayer::new(cache.clone()));
    let others = ["/docs", "/docs/70", "/docs/7/edit", "/docs7"];
    for other in others {
        get(&app, other).await;
    }
    for invalidated in SPELLINGS {
        for spelling in SPELLINGS {
            let uri = format!("http://site.example{spelling}");
            let seen = get(&app, &uri).await;
            assert_eq!((seen.text(), seen.outcome()), (&*uri, STORED), "before {invalidated}");
            assert!(get(&app, &uri).await.is_hit());
        }
        cache.invalidate_path(invalidated).await.unwrap();
    }
    for other in others {
        assert!(get(&app, other).await.is_hit(), "{other}");
    }
}

#[tokio::test]
async fn a_write_route_covers_the_other_spellings() {
    let origin = Origin::new();
    let app = Router::new()
        .route("/items/{id}/", origin.route().route_layer(hourly()))
        .route("/edit/{id}", origin.route().route_layer(Invalidates::path("/items/{id}")))
        .layer(CacheLayer::new(Cache::memory()));
    get(&app, "/items/07/").await;
    origin.write();
    send(&app, request("PUT", "/edit/7", &[])).await;
    assert_eq!(get(&app, "/items/07/").await.text(), "v2");
}

/// A layer takes a name from a header, and a page gets it from a part, which sees no header.
fn greeting(header: &'static str, page: Option<CachePolicy>, part: CachePolicy) -> Router {
    let name = axum::routing::get(async |Extension(name): Extension<String>| name);
    let parts = Router::new().route("/name", name.route_layer(part));
    let route = axum::routing::get(async move |extensions: Extensions| {
        let mut request = Request::get("/name").body(Body::empty()).unwrap();
        *request.extensions_mut() = extensions;
        ([("cache-control", "max-age=60")], send(&parts, request).await.body)
    });
    let identify = move |mut request: Request| async move {
        let name = request.headers()[header].to_str().unwrap().to_owned();
        request.extensions_mut().insert(name);
        request
    };
    let route = page.into_iter().fold(route, |route, policy| route.route_layer(policy));
    Router::new().route("/", route).layer((map_request(identify), CacheLayer::new(Cache::memory())))
}

#[tokio::test]
async fn a_sub_request_without_headers_still_has_its_clients_host_and_credentials() {
    let pages = [
        ("authorization", None),
        ("cookie", Some(hourly().per_user())),
        ("host", None),
        ("host", Some(hourly())),
    ];
    for (header, page) in pages {
        for part in [hourly(), hourly().per_user().share_anonymous()] {
            let app = greeting(header, page.clone(), part);
            for name in ["ann", "bob"].repeat(2) {
                assert_eq!(get_with(&app, "/", &[(header, name)]).await.text(), name, "{header}");
            }
        }
    }
}

#[tokio::test]
async fn a_page_with_sub_requests_is_cached_under_its_own_policy() {
    let app = greeting("authorization", Some(hourly().per_user()), hourly());
    for is_hit in [false, true] {
        let seen = get_with(&app, "/", &[("authorization", "ann")]).await;
        assert_eq!(
            (seen.is_hit(), seen.header("cache-control").contains("private")),
            (is_hit, true)
        );
    }
}

#[tokio::test]
async fn a_rewritten_write_invalidates_where_it_went() {
    let origin = Origin::new();
    let item = origin.respond(|call| ([("cache-control", "max-age=60")], call.text));
    let inner = Router::new().route("/item", item.route_layer(CachePolicy::from_headers()));
    let app = Router::new().fallback_service(inner);
    let app = app.layer((CacheLayer::new(Cache::memory()), map_request(rewrite)));
    get(&app, "/item").await;
    origin.write();
    send(&app, request("PUT", "/v1/item", &[("x-to", "/item")])).await;
    assert_eq!(get(&app, "/item").await.text(), "v2");
}
