//! Several shards behind one address.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::providers::assert_works;
use crate::providers::imitation::{Fate, answer, imitate_redis};
use crate::rig::*;
use crate::support::*;

#[tokio::test]
async fn an_endpoint_with_slots_and_no_list_of_them_works_as_a_cluster() {
    let cluster = Cluster::start(1);
    for refusal in [
        "-ERR unknown command 'CLUSTER'",
        "-ERR command is not allowed",
        "-ERR This instance has cluster support disabled",
    ] {
        let decide = move |words: &[String]| {
            if words[0] == "CLUSTER" { answer(refusal) } else { Fate::Pass }
        };
        let endpoint = imitate_redis(cluster.nodes[0].server.port, decide);
        let error = builder().connect(endpoint.url()).await.unwrap_err();
        assert!(error.to_string().contains("use `redis+cluster://`"), "{error}");
        assert_works(&builder().connect(endpoint.url_for("redis+cluster")).await.unwrap()).await;
    }
}

#[tokio::test]
async fn a_proxy_that_sends_plain_commands_to_other_shards_than_scripts_works() {
    let (with_the_head, other) = (Redis::start(), Redis::start());
    let port = other.server.port;
    let endpoint = imitate_redis(with_the_head.server.port, move |words| {
        let is_by_own_key = ["MGET", "PEXPIRE", "XRANGE", "XREAD"].contains(&words[0].as_str());
        if is_by_own_key { Fate::SendTo(port) } else { Fate::Pass }
    });
    let cache = builder().near_capacity(0).connect(endpoint.url()).await.unwrap();
    assert_works(&cache).await;
    assert_eq!(
        commands(&other).into_iter().filter(|(name, _)| name != "ping").collect::<Vec<_>>(),
        [("mget".to_owned(), 1)]
    );
}

#[tokio::test]
async fn a_passing_error_is_not_taken_for_a_lack_of_slots() {
    let cluster = Cluster::start(1);
    let failures: [fn() -> Fate; 2] = [|| answer("-BUSY Redis is busy"), || Fate::HangUp];
    for failure in failures {
        let is_armed = AtomicBool::new(true);
        let decide = move |words: &[String]| match words[0].as_str() {
            "CLUSTER" => answer("-ERR This instance has cluster support disabled"),
            "EVAL" if is_armed.swap(false, SeqCst) => failure(),
            _ => Fate::Pass,
        };
        let endpoint = imitate_redis(cluster.nodes[0].server.port, decide);
        let cache = builder().connect(endpoint.url_for("redis+cluster")).await.unwrap();
        available(&cache).await;
        assert_works(&cache).await;
    }
}
