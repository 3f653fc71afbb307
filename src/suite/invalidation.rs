//! Each kind of invalidation covers what it names, on every instance, and nothing else.

use axum::Router;
use axum::routing::delete;

use super::Fleet;
use super::rig::{HOUR, Origin, get, get_with, request, send};
use crate::{CachePolicy, CacheTags, Invalidates};

super::cases! {
    by_a_tag_from_the_path,
    by_a_tag_from_the_handler,
    by_more_tags_than_fit_in_one_record,
    by_a_namespace_and_those_inside_it,
    by_a_path_on_all_hosts_and_queries,
    of_everything,
    by_a_write_route,
    of_every_variant,
}

/// Caches `uris` on both instances, and returns those that the second then gets anew after
/// `invalidation`.
async fn renewed<'a>(
    origin: &Origin,
    [here, there]: &[Router; 2],
    uris: &[&'a str],
    invalidation: impl Future<Output = ()>,
) -> Vec<&'a str> {
    let mut before = Vec::new();
    for uri in uris {
        before.push(get(here, uri).await.body);
        assert!(get(there, uri).await.is_hit(), "{uri}");
    }
    origin.write();
    invalidation.await;
    let mut renewed = Vec::new();
    for (uri, before) in uris.iter().zip(before) {
        let after = get(there, uri).await.body;
        assert_eq!(get(here, uri).await.body, after, "{uri}");
        renewed.extend((after != before).then_some(*uri));
    }
    renewed
}

async fn by_a_tag_from_the_path(fleet: Fleet) {
    let origin = Origin::new();
    let apps = fleet.route(origin.route(), CachePolicy::ttl(HOUR).tag("product:{id}"));
    let uris = ["/1", "/1?page=2", "/10", "/caf%C3%A9%20*"];
    let invalidation =
        async { fleet.here.invalidate_tags(["product:1", "product:café *"]).await.unwrap() };
    assert_eq!(
        renewed(&origin, &apps, &uris, invalidation).await,
        ["/1", "/1?page=2", "/caf%C3%A9%20*"]
    );
}

async fn by_a_tag_from_the_handler(fleet: Fleet) {
    let origin = Origin::new();
    let tagged = |tags: std::ops::Range<u32>| {
        origin.respond(move |call| {
            (CacheTags::new(tags.clone().map(|id| format!("product:{id}"))), call.text)
        })
    };
    let routes = Router::new().route("/few", tagged(0..3)).route("/many", tagged(3..1000));
    let apps = fleet.serve(routes.layer(CachePolicy::ttl(HOUR)));
    for (tag, covered) in [("product:2", "/few"), ("product:999", "/many")] {
        let invalidation = async { fleet.here.invalidate_tag(tag).await.unwrap() };
        assert_eq!(renewed(&origin, &apps, &["/few", "/many"], invalidation).await, [covered]);
    }
}

async fn by_more_tags_than_fit_in_one_record(fleet: Fleet) {
    let origin = Origin::new();
    let apps = fleet.route(origin.route(), CachePolicy::ttl(HOUR).tag("{id}"));
    let invalidation =
        async { fleet.here.invalidate_tags((0..700).map(|id| id.to_string())).await.unwrap() };
    assert_eq!(
        renewed(&origin, &apps, &["/0", "/699", "/700"], invalidation).await,
        ["/0", "/699"]
    );
}

async fn by_a_namespace_and_those_inside_it(fleet: Fleet) {
    let origin = Origin::new();
    let apps = fleet.route(origin.route(), CachePolicy::ttl(HOUR).namespace("{id}"));
    let uris = ["/shop", "/shop:catalog", "/shop:catalog:new", "/shopping"];
    for (namespace, covered) in
        [("shop:catalog", &uris[1..3]), ("shop", &uris[..3]), ("catalog", &[])]
    {
        let invalidation = async { fleet.here.invalidate_namespace(namespace).await.unwrap() };
        assert_eq!(renewed(&origin, &apps, &uris, invalidation).await, covered);
    }
    let invalidation = async { fleet.here.invalidate_tag("shop").await.unwrap() };
    assert!(
        renewed(&origin, &apps, &uris, invalidation).await.is_empty(),
        "a tag is not a namespace"
    );
}

async fn by_a_path_on_all_hosts_and_queries(fleet: Fleet) {
    let origin = Origin::new();
    let apps = fleet.route(origin.route(), CachePolicy::ttl(HOUR));
    let uris = ["/caf%C3%A9", "/caf%c3%a9?a=1", "http://other.test/caf%C3%A9", "/cafe"];
    let invalidation = async { fleet.here.invalidate_path("/café").await.unwrap() };
    assert_eq!(renewed(&origin, &apps, &uris, invalidation).await, uris[..3]);
}

async fn of_everything(fleet: Fleet) {
    let origin = Origin::new();
    let apps = fleet.route(origin.route(), CachePolicy::ttl(HOUR));
    let uris: Vec<String> = (0..40).map(|id| format!("/{id}")).collect();
    let uris: Vec<&str> = uris.iter().map(String::as_str).collect();
    assert_eq!(
        renewed(&origin, &apps, &uris, async { fleet.here.clear().await.unwrap() }).await,
        uris
    );
}

async fn by_a_write_route(fleet: Fleet) {
    let origin = Origin::new();
    let read = origin.route().route_layer(CachePolicy::ttl(HOUR).tag("product:{id}"));
    let write = delete(|| async {}).route_layer(Invalidates::tag("product:{id}"));
    let apps = fleet.serve(Router::new().route("/{id}", read).route("/admin/{id}", write));
    let invalidation = async { _ = send(&apps[0], request("DELETE", "/admin/1", &[])).await };
    assert_eq!(renewed(&origin, &apps, &["/1", "/2"], invalidation).await, ["/1"]);
}

async fn of_every_variant(fleet: Fleet) {
    let origin = Origin::new();
    let route = origin.respond(|call| (CacheTags::new(["tag"]), [("vary", "x-theme")], call.text));
    let [here, there] = fleet.route(route, CachePolicy::ttl(HOUR));
    for version in ["v1", "v2"] {
        for (app, theme) in [(&here, "dark"), (&there, "light"), (&there, "dark"), (&here, "light")]
        {
            assert_eq!(get_with(app, "/1", &[("x-theme", theme)]).await.text(), version);
        }
        origin.write();
        fleet.here.invalidate_tag("tag").await.unwrap();
    }
    assert_eq!(origin.calls(), 4);
}
