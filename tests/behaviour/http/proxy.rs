//! `examples/proxy.rs`, as a process.

use axum::Router;
use axum::extract::Request;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use crate::http::site::*;
use crate::support::*;

fn proxy(upstream: &str) -> Example {
    Example::start("proxy", &["127.0.0.1:0", upstream], &[])
}

#[tokio::test]
async fn the_proxy_caches_by_headers_until_a_write() {
    let origin = Origin::new();
    let route = origin.respond(|call| ([(CC, "max-age=600")], call.text));
    let upstream = listen(Router::new().route("/1", route).route("/2", origin.route())).await;
    let proxy = proxy(&format!("http://{upstream}"));
    assert_seen(&proxy.send("GET", "/1", &[("range", "bytes=1-")], "").await, 206, "1");
    proxy.send("GET", "/2", &[], "").await;
    origin.write();
    let hit = proxy.send("GET", "/1", &[], "").await;
    assert_seen(&hit, 200, "v1");
    let condition = [("if-none-match", hit.header("etag"))];
    assert_seen(&proxy.send("GET", "/1", &condition, "").await, 304, "");
    assert_seen(&proxy.send("GET", "/2", &[], "").await, 200, "v2");
    proxy.send("PUT", "/1", &[], "new").await;
    assert_seen(&proxy.send("GET", "/1", &[], "").await, 200, "v2");
}

#[tokio::test]
async fn the_proxy_passes_on_the_request_without_its_hop_by_hop_fields() {
    let upstream = listen(Router::new().fallback(async |request: Request| {
        let (head, body) = request.into_parts();
        let mut names: Vec<_> = head.headers.keys().map(|name| name.as_str()).collect();
        names.sort_unstable();
        let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
        let text = format!("{} {} {} {body:?}", head.method, head.uri, names.join(","));
        ([("connection", "x-hop"), ("x-hop", "1"), ("keep-alive", "timeout=5")], text)
    }));
    let proxy = proxy(&format!("http://{}/base/", upstream.await));
    let fields = [("connection", "X-Hop"), ("x-hop", "1"), ("te", "trailers"), ("x-own", "1")];
    let seen = proxy.send("POST", "/a%20b?c=d", &fields, "text").await;
    assert_seen(&seen, 200, "POST /base/a%20b?c=d content-length,host,via,x-own b\"text\"");
    assert_eq!((seen.header("x-hop"), seen.header("keep-alive")), ("", ""));
}

#[tokio::test]
async fn when_the_upstream_fails_the_proxy_serves_stale_if_allowed_and_else_502() {
    let cases = [("stale-if-error=600", 200), ("must-revalidate", 502)];
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let proxy = proxy(&format!("http://{}", listener.local_addr().unwrap()));
    // Answers once for each case, and from then on hangs up.
    tokio::spawn(async move {
        for (directive, _) in cases {
            let (mut stream, _) = listener.accept().await.unwrap();
            let mut head = Vec::new();
            while !head.ends_with(b"\r\n\r\n") {
                head.push(stream.read_u8().await.unwrap());
            }
            let response = format!(
                "HTTP/1.1 200 OK\r\ncache-control: max-age=0, {directive}\r\netag: \"a\"\r\n\
                 connection: close\r\ncontent-length: 2\r\n\r\nv1"
            );
            stream.write_all(response.as_bytes()).await.unwrap();
        }
        while listener.accept().await.is_ok() {}
    });
    for (directive, _) in cases {
        assert_seen(&proxy.send("GET", &format!("/{directive}"), &[], "").await, 200, "v1");
    }
    for (path, status) in cases.into_iter().chain([("new", 502)]) {
        assert_eq!(proxy.send("GET", &format!("/{path}"), &[], "").await.status, status, "{path}");
    }
}
