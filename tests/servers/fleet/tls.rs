//! TLS with a private CA, and the mistakes that people make with TLS.

use tower_output_cache::{ErrorKind, RedisServers};
use tracing::Level;

use crate::rig::*;
use crate::support::*;

#[tokio::test]
async fn a_client_with_a_private_ca_and_a_certificate() {
    let authority = Authority::new();
    let (_redis, port) = authority.server();
    assert_caches(&builder().connect_redis(authority.client(port)).await.unwrap()).await;
}

#[tokio::test]
async fn a_url_with_the_ca_in_the_environment() {
    let authority = Authority::new();
    let (redis, port) = authority.server();
    redis.run::<()>(&["CONFIG", "SET", "tls-auth-clients", "no"]);
    let (url, trust) =
        (format!("rediss://127.0.0.1:{port}"), format!("SSL_CERT_FILE={}", authority.path("ca")));
    Process::start(&url, &Origin::new(), &[&trust]).await.await_near_hit().await;
}

#[tokio::test]
async fn memcached_with_the_ca_in_the_environment() {
    let authority = Authority::new();
    let (server, trust) =
        (authority.memcached(), format!("SSL_CERT_FILE={}", authority.path("ca")));
    let url = format!("memcacheds://127.0.0.1:{}", server.server.port);
    let process = Process::start(&url, &Origin::new(), &[&trust]).await;
    eventually("a hit", || async { process.get("/1").await.is_hit() }).await;
}

#[tokio::test]
async fn an_untrusted_certificate_is_an_error_at_connect() {
    let authority = Authority::new();
    let (_redis, port) = authority.server();
    let by_url = builder().connect(format!("rediss://127.0.0.1:{port}")).await;
    let by_client = builder().connect_redis(Authority::new().client(port)).await;
    for error in [by_url.unwrap_err(), by_client.unwrap_err()] {
        assert_eq!(error.kind(), ErrorKind::PermissionDenied, "{error}");
        assert!(error.to_string().contains("certificate"), "{error}");
    }
}

#[tokio::test]
async fn a_cluster_keeps_the_seeds_settings_for_its_nodes() {
    let (authority, port) = (Authority::new(), free_port());
    let _cluster = Cluster::with(1, |_| {
        let announced = ["--cluster-announce-port".to_owned(), port.to_string()];
        authority.arguments(port).into_iter().chain(announced).collect()
    });
    let servers = RedisServers::cluster([authority.client(port)]);
    assert_caches(&builder().connect_redis(servers).await.unwrap()).await;
}

#[tokio::test]
async fn sentinel_and_its_primary() {
    let (authority, port) = (Authority::new(), free_port());
    let (_primary, primary_port) = authority.server();
    let lines = authority.settings(port).map(|(name, value)| format!("{name} {value}\n")).concat();
    let sentinel = Sentinels::watch(primary_port, 1, &(lines + "tls-replication yes"));
    sentinel.run::<()>(&["PING"]);
    let servers = RedisServers::sentinel([authority.client(port)], "shop", authority.client(port));
    assert_caches(&builder().connect_redis(servers).await.unwrap()).await;
}

#[tokio::test]
async fn nodes_that_are_announced_by_address_may_have_a_certificate_for_the_seeds_name() {
    let (authority, port) = (Authority::naming("localhost"), free_port());
    let _cluster = Cluster::with(1, |_| {
        let announced = format!("--cluster-announce-ip 127.0.0.1 --cluster-announce-port {port}");
        authority
            .arguments(port)
            .into_iter()
            .chain(announced.split(' ').map(String::from))
            .collect()
    });
    let servers = RedisServers::cluster([authority.client_of("localhost", port)]);
    assert_caches(&builder().connect_redis(servers).await.unwrap()).await;
}

#[tokio::test]
async fn insecure_accepts_any_certificate_and_warns() {
    let (redis, port) = Authority::naming("other.test").server();
    redis.run::<()>(&["CONFIG", "SET", "tls-auth-clients", "no"]);
    for scheme in ["rediss", "valkeys"] {
        let (logs, url) =
            (Logs::capture(Level::WARN), format!("{scheme}://127.0.0.1:{port}#insecure"));
        assert_caches(&builder().prefix(scheme).connect(url).await.unwrap()).await;
        assert_eq!((logs.count("#insecure"), logs.count("")), (1, 1));
    }
}

#[tokio::test]
async fn each_mistake_is_an_error_that_names_its_cure() {
    let authority = Authority::naming("other.test");
    let (redis, tls) = authority.server();
    let plain = redis.server.port;
    for (url, cure) in [
        (format!("rediss://127.0.0.1:{plain}"), "no TLS: use `redis://`"),
        (format!("rediss+cluster://:secret@127.0.0.1:{plain}"), "no TLS"),
        (format!("redis://127.0.0.1:{tls}"), "needs TLS: use `rediss://`"),
        (format!("redis+cluster://:secret@127.0.0.1:{tls}"), "needs TLS"),
        (format!("redis+sentinel://127.0.0.1:{tls}/shop"), "needs TLS"),
        (format!("rediss://127.0.0.1:{tls}"), "SSL_CERT_FILE"),
        (format!("redis://127.0.0.1:{plain}#insecure"), "is for TLS"),
        (format!("rediss://127.0.0.1:{tls}#unsafe"), "only `#insecure`"),
    ] {
        let error = builder().connect(&url).await.expect_err(&url);
        assert!(error.to_string().contains(cure), "{url}: {error}");
    }
    let error = builder().connect_redis(authority.client(tls)).await.unwrap_err();
    assert!(error.to_string().contains("for another name"), "{error}");
}
