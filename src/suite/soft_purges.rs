//! A soft purge makes entries stale, and never undoes an invalidation.

use std::time::Duration;

use axum::Router;
use http::StatusCode;

use super::Fleet;
use super::rig::{HOUR, Origin, eventually, finish, get, start};
use crate::{CachePolicy, CacheTags};

super::cases! {
    each_kind_of_soft_purge_leaves_a_stale_entry_and_one_refresh,
    a_purged_entry_without_a_window_is_a_miss,
    a_purged_entry_stands_in_for_a_failure,
    a_window_opens_at_the_first_purge,
    no_order_of_purges_undoes_an_invalidation,
    a_soft_purge_covers_a_running_fill,
    many_purges_at_once_leave_the_entry_stale,
    a_refreshed_page_is_not_built_from_a_purged_value,
}

const STALE: &str = "hit; detail=stale-while-revalidate";

fn with_window(window: Duration) -> CachePolicy {
    CachePolicy::ttl(HOUR).stale_while_revalidate(window).tag("tag").max_wait(HOUR)
}

/// An answer can leave before its entry's commit, and a soft purge that passes that commit leaves no
/// entry. The other instance's hit shows that it has landed.
async fn fill([here, there]: &[Router; 2], path: &str) {
    get(here, path).await;
    assert!(get(there, path).await.is_hit());
}

async fn each_kind_of_soft_purge_leaves_a_stale_entry_and_one_refresh(fleet: Fleet) {
    let origin = Origin::gated();
    let route = origin.respond(|call| (CacheTags::new(["declared"]), call.text));
    let apps = fleet.route(route, with_window(HOUR).namespace("shop:pages"));
    origin.allow(1);
    fill(&apps, "/1").await;
    for version in 1..=5 {
        origin.write();
        match version {
            1 => fleet.there.expire_tag("tag").await,
            2 => fleet.there.expire_tag("declared").await,
            3 => fleet.there.expire_namespace("shop").await,
            4 => fleet.there.expire_path("/1/").await,
            _ => fleet.there.expire_all().await,
        }
        .unwrap();
        for app in apps.iter().cycle().take(4) {
            let seen = get(app, "/1").await;
            assert_eq!((seen.text(), seen.outcome()), (&*format!("v{version}"), STALE));
        }
        origin.allow(version + 1);
        for app in &apps {
            eventually("the refresh is served", || async {
                get(app, "/1").await.outcome() != STALE
            })
            .await;
        }
        assert_eq!(origin.calls(), version + 1);
    }
}

async fn a_purged_entry_without_a_window_is_a_miss(fleet: Fleet) {
    let origin = Origin::new();
    let [here, _] = fleet.route(origin.route(), CachePolicy::ttl(HOUR).tag("item:{id}"));
    for path in ["/1", "/2"] {
        get(&here, path).await;
    }
    origin.write();
    fleet.there.expire_tag("item:1").await.unwrap();
    assert_eq!([get(&here, "/1").await.text(), get(&here, "/2").await.text()], ["v2", "v1"]);
}

async fn a_purged_entry_stands_in_for_a_failure(fleet: Fleet) {
    let origin = Origin::new();
    let route = origin.respond(|call| {
        (if call.number == 1 { StatusCode::OK } else { StatusCode::BAD_GATEWAY }, call.text)
    });
    let apps = fleet.route(route, CachePolicy::ttl(HOUR).stale_if_error(HOUR).tag("tag"));
    fill(&apps, "/1").await;
    fleet.here.expire_tag("tag").await.unwrap();
    assert_eq!(get(&apps[1], "/1").await.outcome(), "hit; detail=stale-if-error");
    assert_eq!(origin.calls(), 2);
}

async fn a_window_opens_at_the_first_purge(fleet: Fleet) {
    let (origin, window) = (Origin::new(), Duration::from_millis(200));
    let [here, _] = fleet.route(origin.route(), with_window(window));
    get(&here, "/1").await;
    origin.write();
    fleet.there.expire_tag("tag").await.unwrap();
    tokio::time::sleep(window + Duration::from_millis(10)).await;
    fleet.there.expire_tag("tag").await.unwrap();
    assert_eq!(get(&here, "/1").await.text(), "v2");
}

/// Between the steps, another entry takes the tag's new stamp.
async fn no_order_of_purges_undoes_an_invalidation(fleet: Fleet) {
    let origin = Origin::new();
    let [here, there] = fleet.route(origin.route(), with_window(HOUR).namespace("shop"));
    for (id, steps) in
        ["ie", "ei", "eie", "ifee", "efife", "efeifef", "ne", "en"].into_iter().enumerate()
    {
        let (path, mut fills) = (format!("/{id}"), 0);
        let old = get(&here, &path).await;
        origin.write();
        for step in steps.chars() {
            fills += 1;
            match step {
                'i' => fleet.there.invalidate_tag("tag").await.unwrap(),
                'n' => fleet.there.invalidate_namespace("shop").await.unwrap(),
                'e' => fleet.there.expire_tag("tag").await.unwrap(),
                _ => _ = get(&there, &format!("{path}?{fills}")).await,
            }
        }
        assert_ne!(get(&here, &path).await.text(), old.text(), "after {steps}");
    }
}

async fn a_soft_purge_covers_a_running_fill(fleet: Fleet) {
    let origin = Origin::gated();
    let route = origin.respond(|call| (CacheTags::new(["declared"]), call.text));
    let [here, _] = fleet.route(route, with_window(HOUR));
    for (id, tag) in ["tag", "declared"].into_iter().enumerate() {
        let (path, calls) = (format!("/{id}"), origin.calls());
        origin.allow(calls);
        let running = start(&here, &path, &[]);
        origin.called(calls + 1).await;
        origin.write();
        fleet.there.expire_tag(tag).await.unwrap();
        origin.open();
        let old = running.await.unwrap();
        assert_ne!(get(&here, &path).await.text(), old.text(), "{tag}");
    }
}

async fn many_purges_at_once_leave_the_entry_stale(fleet: Fleet) {
    let origin = Origin::new();
    let apps = fleet.route(origin.route(), with_window(HOUR));
    fill(&apps, "/1").await;
    let purge = |cache: crate::Cache| async move {
        for _ in 0..35 {
            cache.expire_tags(["tag", "tag", "unused"]).await.unwrap();
        }
    };
    finish([&fleet.here, &fleet.there].map(|cache| tokio::spawn(purge(cache.clone())))).await;
    assert_eq!(get(&apps[0], "/1").await.outcome(), STALE);
}

async fn a_refreshed_page_is_not_built_from_a_purged_value(fleet: Fleet) {
    let origin = Origin::new();
    let loader = origin.clone();
    let page = axum::routing::get(async move |cache: crate::Cache| {
        let value = cache.value("price").ttl(HOUR).tag("price").stale_while_revalidate(HOUR);
        value.get_or_insert_with(async move || loader.call().await.text).await
    });
    let [here, there] = fleet.route(page, with_window(HOUR));
    get(&here, "/1").await;
    assert!(get(&there, "/1").await.is_hit());
    origin.write();
    fleet.there.expire_tag("price").await.unwrap();
    assert_eq!(get(&here, "/1").await.outcome(), STALE);
    eventually("the page is refreshed", || async { get(&here, "/1").await.outcome() != STALE })
        .await;
    assert_eq!(get(&here, "/1").await.text(), "v2");
}
