//! A port that takes both TLS and plain connections, on which neither kind of URL is a mistake.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use tower_output_cache::{CacheBuilder, Login};

use crate::providers::assert_works;
use crate::rig::*;
use crate::support::*;

/// Leads to one server or the other, and holds up its first connection.
fn either(tls: u16, plain: u16) -> Proxy {
    let proxy = Proxy::to(plain);
    proxy.send_tls_to(tls);
    proxy.delay(Delay::First(Duration::from_millis(1200)));
    proxy
}

/// Its provider fails the first time that it is called.
fn with_failing_provider() -> CacheBuilder {
    let is_first = AtomicBool::new(true);
    builder().login_with(move || {
        let fails = is_first.swap(false, SeqCst);
        std::future::ready(if fails { Err("no token yet") } else { Ok(Login::password("secret")) })
    })
}

#[tokio::test]
async fn redis_is_not_refused_for_a_slow_start_or_a_failed_provider() {
    let (authority, tls) = (Authority::new(), free_port());
    let arguments = authority.arguments(tls);
    let mut arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    arguments.extend(["--tls-auth-clients", "no", "--requirepass", "secret"]);
    let redis = Redis::with(&arguments);
    for (scheme, end) in [("redis", ""), ("rediss", "/#insecure")] {
        let proxy = either(tls, redis.server.port);
        let port = proxy.port;
        let url = format!("{scheme}://:secret@127.0.0.1:{port}{end}");
        assert_works(&builder().connect(url).await.unwrap()).await;
        let url = format!("{scheme}://127.0.0.1:{port}{end}");
        assert_works(&with_failing_provider().connect(url).await.unwrap()).await;
    }
}

#[tokio::test]
async fn memcached_is_not_refused_for_a_slow_start() {
    let authority = Authority::new();
    let (tls, plain) = (authority.memcached(), Memcached::start());
    for (scheme, end) in [("memcached", ""), ("memcacheds", "#insecure")] {
        let proxy = either(tls.server.port, plain.server.port);
        let url = proxy.url_for(scheme) + end;
        assert_works(&builder().connect(url).await.unwrap()).await;
    }
}
