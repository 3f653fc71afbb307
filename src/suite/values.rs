//! Values keep the promises of responses, and share their tags.

use std::time::Duration;

use tokio::task::JoinHandle;

use super::Fleet;
use super::rig::{HOUR, Origin, eventually, finish, get};
use crate::{Cache, CachePolicy};

super::cases! {
    a_burst_on_two_instances_runs_one_loader,
    one_invalidation_drops_a_value_and_the_page_built_from_it,
    set_and_remove_reach_every_instance,
    a_slower_loader_does_not_undo_a_set,
    a_declared_tag_invalidated_during_the_load_keeps_the_value_out,
    many_keys_are_read_at_once_in_order,
    a_stale_value_is_refreshed_once_for_the_fleet,
    a_sliding_value_ends_when_it_is_idle_or_too_old,
}

/// A read in a task of its own. Its loader declares the tag `declared`.
fn load(cache: &Cache, origin: &Origin) -> JoinHandle<String> {
    let value = cache.value("key").ttl(HOUR).max_wait(HOUR).tag("given").namespace("shop:catalog");
    let value = value.declare(|_: &String, entry| _ = entry.tag("declared"));
    let origin = origin.clone();
    tokio::spawn(
        async move { value.get_or_insert_with(|| async { origin.call().await.text }).await },
    )
}

async fn a_burst_on_two_instances_runs_one_loader(fleet: Fleet) {
    let origin = Origin::gated();
    let mut reads: Vec<_> = (0..100).map(|_| load(&fleet.here, &origin)).collect();
    fleet.waiting(99).await;
    origin.called(1).await;
    reads.extend((0..100).map(|_| load(&fleet.there, &origin)));
    origin.open();
    assert!(finish(reads).await.iter().all(|text| text == "v1"));
    assert_eq!(origin.calls(), 1);
}

async fn one_invalidation_drops_a_value_and_the_page_built_from_it(fleet: Fleet) {
    let (data, page) = (Origin::new(), Origin::new());
    let [app, _] = fleet
        .route(page.route(), CachePolicy::ttl(HOUR).tag("given").tag("declared").namespace("shop"));
    for round in 1..=5 {
        for _ in 0..2 {
            assert_eq!(load(&fleet.here, &data).await.unwrap(), format!("v{round}"));
            assert_eq!(get(&app, "/1").await.text(), format!("v{round}"));
        }
        assert_eq!((data.calls(), page.calls()), (round, round));
        data.write();
        page.write();
        match round {
            1 => fleet.there.invalidate_tag("given").await.unwrap(),
            2 => fleet.there.invalidate_tag("declared").await.unwrap(),
            3 => fleet.there.invalidate_namespace("shop").await.unwrap(),
            _ => fleet.there.clear().await.unwrap(),
        }
    }
}

async fn set_and_remove_reach_every_instance(fleet: Fleet) {
    for number in 1..4_u32 {
        fleet.here.value("key").set(&number).await.unwrap();
        for cache in [&fleet.there, &fleet.there, &fleet.here] {
            assert_eq!(cache.value("key").get().await, Some(number));
        }
    }
    fleet.here.value("key").remove().await.unwrap();
    assert_eq!(fleet.there.value("key").get::<u32>().await, None);
}

async fn a_slower_loader_does_not_undo_a_set(fleet: Fleet) {
    let origin = Origin::gated();
    let slow = load(&fleet.here, &origin);
    origin.called(1).await;
    fleet
        .there
        .value("key")
        .tag("given")
        .namespace("shop:catalog")
        .set(&"new".to_owned())
        .await
        .unwrap();
    origin.open();
    assert_eq!(slow.await.unwrap(), "v1");
    for cache in [&fleet.here, &fleet.there] {
        assert_eq!(load(cache, &origin).await.unwrap(), "new");
    }
}

async fn a_declared_tag_invalidated_during_the_load_keeps_the_value_out(fleet: Fleet) {
    let origin = Origin::gated();
    let slow = load(&fleet.here, &origin);
    origin.called(1).await;
    origin.write();
    fleet.there.invalidate_tag("declared").await.unwrap();
    origin.open();
    slow.await.unwrap();
    assert_eq!(load(&fleet.here, &origin).await.unwrap(), "v2");
}

async fn many_keys_are_read_at_once_in_order(fleet: Fleet) {
    for id in (0..40_u32).filter(|id| id % 4 != 0) {
        fleet.here.value(("item", id)).tag(format!("group:{}", id % 4)).set(&id).await.unwrap();
    }
    let keys = || (0..40).chain([1]).map(|id| ("item", id));
    let expected =
        |least| keys().map(|(_, id)| (id % 4 >= least).then_some(id)).collect::<Vec<Option<u32>>>();
    assert_eq!(fleet.there.get_values(keys()).await, expected(1));
    fleet.here.invalidate_tag("group:1").await.unwrap();
    assert_eq!(fleet.there.get_values(keys()).await, expected(2));
}

async fn a_stale_value_is_refreshed_once_for_the_fleet(fleet: Fleet) {
    let origin = Origin::gated();
    let read = async |cache: &Cache| {
        let value = cache.value("key").max_wait(HOUR).stale_while_revalidate(HOUR);
        let value = value.declare(|text: &String, entry| {
            _ = entry.ttl(if text == "v1" { Duration::from_millis(1) } else { HOUR })
        });
        let origin = origin.clone();
        value.get_or_insert_with(|| async move { origin.call().await.text }).await
    };
    origin.allow(1);
    read(&fleet.here).await;
    tokio::time::sleep(Duration::from_millis(5)).await;
    origin.write();
    assert_eq!([read(&fleet.here).await, read(&fleet.there).await], ["v1", "v1"]);
    origin.open();
    for cache in [&fleet.here, &fleet.there] {
        eventually("the refresh is read", || async { read(cache).await == "v2" }).await;
    }
    assert_eq!(origin.calls(), 2);
}

async fn a_sliding_value_ends_when_it_is_idle_or_too_old(fleet: Fleet) {
    const BRIEF: Duration = Duration::from_millis(40);
    fleet.here.value("busy").ttl(HOUR).sliding(BRIEF).set(&1).await.unwrap();
    eventually("it gets too old", || async {
        fleet.there.value("busy").get::<i32>().await.is_none()
    })
    .await;

    fleet.here.value("idle").ttl(BRIEF).sliding(HOUR).set(&1).await.unwrap();
    // Each read renews it, so the pauses grow until one is long enough for the store's clock.
    let mut pause = 2 * BRIEF;
    while fleet.there.value("idle").get::<i32>().await.is_some() {
        assert!(pause < Duration::from_secs(20), "it never idles out");
        tokio::time::sleep(pause).await;
        pause *= 5;
    }
}
