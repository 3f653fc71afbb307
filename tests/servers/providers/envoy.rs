//! A real Envoy. `scripts/test-other-servers` installs it, and names it in `ENVOY`.

use serde_json::json;
use tower_output_cache::suite;

use crate::providers::assert_works;
use crate::rig::wait_until;
use crate::support::*;

fn envoy(servers: &[Redis]) -> Server {
    let address =
        |port: u16| json!({ "socket_address": { "address": "127.0.0.1", "port_value": port } });
    let endpoint = |redis: &Redis| json!({ "endpoint": { "address": address(redis.server.port) } });
    let port = free_port();
    let configuration = json!({ "static_resources": {
        "listeners": [{ "address": address(port), "filter_chains": [{ "filters": [{
            "name": "envoy.filters.network.redis_proxy",
            "typed_config": {
                "@type": "type.googleapis.com/envoy.extensions.filters.network.redis_proxy.v3.RedisProxy",
                "stat_prefix": "redis",
                "settings": { "op_timeout": "30s" },
                "prefix_routes": { "catch_all_route": { "cluster": "redis" } },
            },
        }] }] }],
        "clusters": [{
            "name": "redis",
            "lb_policy": "MAGLEV",
            "load_assignment": {
                "cluster_name": "redis",
                "endpoints": [{ "lb_endpoints": servers.iter().map(endpoint).collect::<Vec<_>>() }],
            },
        }],
    } });
    let program = std::env::var("ENVOY").expect("ENVOY names the program");
    let arguments = ["-c", "envoy.json", "--concurrency", "1", "--disable-hot-restart"];
    let mut envoy = Server::new(&program, port, &arguments);
    std::fs::write(envoy.directory().join("envoy.json"), configuration.to_string()).unwrap();
    envoy.start();
    envoy
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "scripts/test-other-servers runs it"]
async fn the_behaviour_suite_on_one_server_and_on_three() {
    for count in [1, 3] {
        let servers: Vec<Redis> = (0..count).map(|_| Redis::start()).collect();
        let envoy = envoy(&servers);
        let url = format!("redis://127.0.0.1:{}", envoy.port);
        suite::run(async |builder| {
            let connect = || builder.clone().connect(&url);
            [connect().await.unwrap(), connect().await.unwrap()]
        })
        .await;
    }
}

#[tokio::test]
#[ignore = "scripts/test-other-servers runs it"]
async fn the_app_starts_while_envoy_has_no_server() {
    let mut servers = [Redis::start()];
    let envoy = envoy(&servers);
    servers[0].server.kill();
    let cache = builder().connect(format!("redis://127.0.0.1:{}", envoy.port)).await.unwrap();
    servers[0].server.start();
    wait_until("it is back", || cache.stats().store_available);
    assert_works(&cache).await;
}
