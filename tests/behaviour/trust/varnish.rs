//! The recipe of `examples/varnish`, through a real Varnish with xkey.

#[path = "../../../examples/varnish/purge.rs"]
mod purge;

use axum::Router;
use axum::middleware::map_response;
use axum::response::Response;
use axum::routing::get as get_route;
use futures_util::future::BoxFuture;
use tower_output_cache::{Cache, CachePolicy, TagHeader};

use crate::support::*;
use crate::trust::hourly;

/// Varnish on `port`, in front of the app at `app_port`.
fn varnish(port: u16, app_port: &str) -> Varnish {
    let files = tempfile::tempdir().unwrap();
    let [vcl, work] =
        ["default.vcl", "work"].map(|name| format!("{}/{name}", files.path().display()));
    let recipe = include_str!("../../../examples/varnish/default.vcl");
    std::fs::write(&vcl, recipe.replace("3000", app_port)).unwrap();
    let address = format!("127.0.0.1:{port}");
    let places = ["-a", &address, "-f", &vcl, "-n", &work];
    let settings = "-j none -F -T none -s malloc,16m -p thread_pool_min=10 -p cli_timeout=600";
    let arguments: Vec<&str> = settings.split(' ').chain(places).collect();
    let mut server = Server::new("varnishd", port, &arguments);
    server.start();
    Varnish { _server: server, _files: files }
}

struct Varnish {
    _server: Server,
    _files: tempfile::TempDir,
}

struct Site {
    cache: Cache,
    url: String,
    _varnish: Varnish,
}

impl Site {
    async fn start(app: impl FnOnce(&Cache) -> Router) -> Self {
        let port = free_port();
        let url = format!("http://127.0.0.1:{port}");
        let client = purge::Varnish::at(&url);
        let cache = builder()
            .purge_with(move |batch| client.clone().purge(batch))
            .connect("memory:")
            .await
            .unwrap();
        let app_port = listen(app(&cache)).await.port().to_string();
        Self { cache, url, _varnish: varnish(port, &app_port) }
    }

    /// The page, and whether Varnish had it.
    async fn visit(&self, path: &str) -> (String, bool) {
        let seen = fetch(request("GET", &format!("{}{path}", self.url), &[])).await;
        assert_eq!((seen.status.as_u16(), seen.header("surrogate-key")), (200, ""));
        (seen.text().to_owned(), seen.header("x-varnish").contains(' '))
    }

    async fn visit_until_varnish_has(&self, path: &str, text: &str) {
        eventually("Varnish has it", || async {
            self.visit(path).await == (text.to_owned(), true)
        })
        .await;
    }
}

fn offered() -> CachePolicy {
    hourly()
        .cache_control("no-cache")
        .surrogate_control("max-age=3600")
        .send_purge_keys(TagHeader::SurrogateKey)
}

#[tokio::test]
#[ignore = "needs Varnish: scripts/test --all"]
async fn each_kind_of_invalidation_ends_varnishs_copy_and_an_unrelated_one_does_not() {
    let origin = Origin::new();
    let loader = origin.clone();
    let page = get_route(async move |cache: Cache| {
        cache.value("price").tag("green tea, 100%").get_or_insert_with(async || ()).await;
        loader.call().await.text
    });
    let site = Site::start(|cache| app_on(cache, page, offered().namespace("shop:pages"))).await;
    let cache = &site.cache;
    let invalidations: Vec<BoxFuture<_>> = vec![
        Box::pin(cache.invalidate_tag("tag")),
        Box::pin(cache.invalidate_tag("green tea, 100%")),
        Box::pin(cache.invalidate_namespace("shop")),
        Box::pin(cache.invalidate_path("/007")),
        Box::pin(cache.value("price").remove()),
        Box::pin(cache.clear()),
    ];
    for (invalidation, version) in invalidations.into_iter().zip(1..) {
        site.visit_until_varnish_has("/7?page=2", &format!("v{version}")).await;
        origin.write();
        cache.invalidate_tag("unrelated").await.unwrap();
        cache.purged().await.unwrap();
        assert_eq!(site.visit("/7?page=2").await, (format!("v{version}"), true));
        invalidation.await.unwrap();
        cache.purged().await.unwrap();
        assert_eq!(site.visit("/7?page=2").await, (format!("v{}", version + 1), false));
    }
}

#[tokio::test]
#[ignore = "needs Varnish: scripts/test --all"]
async fn after_a_soft_purge_varnish_does_not_keep_the_stale_page_that_it_fetches() {
    let origin = Origin::gated();
    let policy = offered().stale_while_revalidate(HOUR).max_wait(HOUR);
    let site = Site::start(|cache| app_on(cache, origin.route(), policy)).await;
    origin.allow(1);
    site.visit_until_varnish_has("/1", "v1").await;
    origin.write();
    site.cache.expire_tag("tag").await.unwrap();
    site.cache.purged().await.unwrap();
    assert_eq!(site.visit("/1").await.0, "v1");
    origin.called(2).await;
    origin.open();
    site.visit_until_varnish_has("/1", "v2").await;
}

/// The race that docs/recipes/http.md states, and its cure.
#[tokio::test]
#[ignore = "needs Varnish: scripts/test --all"]
async fn a_response_that_is_on_its_way_outlives_the_purge_until_the_next_one() {
    let (origin, network) = (Origin::new(), Origin::gated());
    let on_the_way = network.clone();
    let delay = map_response(move |response: Response| {
        let network = on_the_way.clone();
        async move { (network.call().await, response).1 }
    });
    let site = Site::start(|cache| app_on(cache, origin.route(), offered()).layer(delay)).await;
    tokio::join!(site.visit("/1"), async {
        network.called(1).await;
        origin.write();
        site.cache.invalidate_tag("tag").await.unwrap();
        site.cache.purged().await.unwrap();
        network.open();
    });
    site.visit_until_varnish_has("/1", "v1").await;
    site.cache.invalidate_tag("tag").await.unwrap();
    site.cache.purged().await.unwrap();
    assert_eq!(site.visit("/1").await.0, "v2");
}

#[tokio::test]
#[ignore = "needs Varnish: scripts/test --all"]
async fn in_the_example_a_client_reads_its_own_write_through_varnish() {
    let port = free_port();
    let url = format!("http://127.0.0.1:{port}");
    let example = Example::start("varnish", &[], &[("PORT", "0"), ("VARNISH_URL", &url)]);
    let _varnish = varnish(port, example.base.rsplit(':').next().unwrap());
    let ask = async |method| fetch(request(method, &format!("{url}/stock/7"), &[])).await;
    for stock in 0..3 {
        assert_eq!(ask("GET").await.text(), format!("{stock} in stock\n"));
        eventually("Varnish has it", || async {
            ask("GET").await.header("x-varnish").contains(' ')
        })
        .await;
        ask("POST").await;
    }
}
