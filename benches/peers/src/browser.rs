//! A browser's hit on a page of 64 KiB, which has to be sent compressed.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use axum::Router;
use axum::routing::get;
use tower_http::compression::CompressionLayer;
use tower_output_cache::{Cache, CacheLayer, CachePolicy};

use crate::contenders::{Contender, Handler, TTL};
use crate::over_http::Server;
use crate::redis_server::Redis;
use crate::table::{heading, interleave};

const ALL_ENCODINGS: &str = "Accept-Encoding: gzip, deflate, br, zstd";
const ONLY_GZIP: &str = "Accept-Encoding: gzip, deflate";
const OTHER_FIELDS: [&str; 7] = [
    "Accept: text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,*/*;q=0.8",
    "Accept-Language: en-GB,en;q=0.9",
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0",
    "Sec-Fetch-Dest: document",
    "Sec-Fetch-Mode: navigate",
    "Sec-Fetch-Site: none",
    "Upgrade-Insecure-Requests: 1",
];

#[derive(Clone, Copy)]
enum Setup {
    ReadyGzip,
    Precompress { on_redis: bool },
    CompressionInside,
    UnderCompression(Contender),
    Varnish,
}

const ROWS: [(&str, Setup, &str); 12] = [
    ("A bare handler that returns ready gzip", Setup::ReadyGzip, ALL_ENCODINGS),
    ("`precompress`, memory", Setup::Precompress { on_redis: false }, ALL_ENCODINGS),
    ("`precompress`, Redis", Setup::Precompress { on_redis: true }, ALL_ENCODINGS),
    (
        "`precompress`, for a client with only gzip",
        Setup::Precompress { on_redis: false },
        ONLY_GZIP,
    ),
    ("This crate, with compression inside", Setup::CompressionInside, ALL_ENCODINGS),
    ("Varnish, which keeps gzip", Setup::Varnish, ALL_ENCODINGS),
    ("Under the layer: a bare handler", Setup::UnderCompression(Contender::Bare), ALL_ENCODINGS),
    ("Under the layer: this crate", Setup::UnderCompression(Contender::Memory), ALL_ENCODINGS),
    (
        "Under the layer: axum-response-cache",
        Setup::UnderCompression(Contender::AxumResponseCache),
        ALL_ENCODINGS,
    ),
    (
        "Under the layer: tower-http-cache",
        Setup::UnderCompression(Contender::TowerHttpCacheMemory),
        ALL_ENCODINGS,
    ),
    ("Under the layer: hitbox", Setup::UnderCompression(Contender::HitboxMoka), ALL_ENCODINGS),
    (
        "Under the layer: axum-response-cache, with only gzip",
        Setup::UnderCompression(Contender::AxumResponseCache),
        ONLY_GZIP,
    ),
];
/// The rows of the peers, for a browser that accepts every encoding.
const PEERS: std::ops::Range<usize> = 8..11;

pub fn run() {
    let (redis, page) = (Redis::start(), &*page(64 << 10).leak());
    let mut varnishes = Vec::new();
    let servers = ROWS.map(|(_, setup, encodings)| {
        let mut server = start(setup, page, redis.url.clone());
        if let Setup::Varnish = setup {
            varnishes.push(Varnish::before(&mut server.address));
        }
        let body = fetch(server.address, encodings);
        (server, body)
    });
    let rates = interleave(crate::rounds(9), ROWS.len(), |row| {
        servers[row].0.load(1, &[&OTHER_FIELDS[..], &[ROWS[row].2]].concat()).1
    });
    heading(
        "A browser's hit on 64 KiB of HTML, over HTTP",
        &["", "Requests a second", "÷ ready gzip", "÷ the best peer", "Body"],
    );
    for (((name, ..), own), (_, body)) in ROWS.iter().zip(&rates).zip(&servers) {
        let to_peer =
            rates[PEERS].iter().map(|peer| own.ratio_to(peer)).fold(f64::INFINITY, f64::min);
        let to_ready = own.ratio_to(&rates[0]);
        println!("| {name} | {} | {to_ready:.2} | {to_peer:.1} | {body} |", own.summary());
    }
}

fn start(setup: Setup, page: &'static str, redis_url: String) -> Server {
    let contender = match setup {
        Setup::UnderCompression(contender) => contender,
        _ => Contender::Memory,
    };
    let handler = Handler::new(0, contender).with_html(page);
    let (routed, policy) =
        (|route| Router::new().route("/items/{id}", route), CachePolicy::ttl(TTL).tag("item:{id}"));
    Server::of(handler, async move || {
        let app = match setup {
            Setup::ReadyGzip => {
                let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
                encoder.write_all(page.as_bytes()).expect("it compresses");
                let gzip = &*encoder.finish().expect("it compresses").leak();
                let fields = [
                    (
                        http::header::CONTENT_TYPE,
                        http::HeaderValue::from_static("text/html; charset=utf-8"),
                    ),
                    (http::header::CONTENT_ENCODING, http::HeaderValue::from_static("gzip")),
                ];
                routed(get(async move || (fields, gzip)))
            }
            Setup::Precompress { on_redis } => {
                let cache = Cache::connect(if on_redis { &redis_url } else { "memory:" }).await;
                let layer = CacheLayer::new(cache.expect("it connects")).precompress();
                routed(handler.route().route_layer(policy)).layer(layer)
            }
            Setup::CompressionInside => {
                routed(handler.route().route_layer((policy, CompressionLayer::new())))
                    .layer(CacheLayer::new(Cache::memory()))
            }
            Setup::UnderCompression(_) => {
                contender.app(handler, &redis_url, 0).await.layer(CompressionLayer::new())
            }
            Setup::Varnish => routed(handler.route()),
        };
        app.with_state(())
    })
}

/// Fills the cache, and describes the body. Over HTTP/1.0 that has no chunks.
fn fetch(address: SocketAddr, encodings: &str) -> String {
    let mut stream = TcpStream::connect(address).expect("it listens");
    write!(stream, "GET /items/0 HTTP/1.0\r\nHost: shop.test\r\n{encodings}\r\n\r\n")
        .expect("it reads");
    let mut response = Vec::new();
    stream.read_to_end(&mut response).expect("it answers");
    let end = response.windows(4).position(|bytes| bytes == b"\r\n\r\n").expect("a head");
    let head = String::from_utf8_lossy(&response[..end]).to_lowercase();
    let encoding = head.lines().find_map(|line| line.strip_prefix("content-encoding: "));
    format!("{} B of {}", response.len() - end - 4, encoding.expect("it is encoded"))
}

/// A catalog, with random ids, names and prices.
fn page(length: usize) -> String {
    let mut random = fastrand::Rng::with_seed(1);
    let words: Vec<String> =
        (0..400).map(|_| (0..random.usize(3..10)).map(|_| random.lowercase()).collect()).collect();
    let mut page = String::from("<!doctype html>\n<title>Catalog</title>\n");
    while page.len() < length {
        let (id, cents) = (random.u32(..1_000_000), random.u32(100..20_000));
        let mut text =
            |count| Vec::from_iter((0..count).map(|_| &*words[random.usize(..400)])).join(" ");
        let (name, description) = (text(3), text(12));
        page += &format!(
            "<article class=\"product\">\n  <h2><a href=\"/products/{id}\">{name}</a></h2>\n  \
             <p>{description}</p>\n  <p class=\"price\">{cents}</p>\n</article>\n"
        );
    }
    page
}

struct Varnish {
    process: Child,
    _files: tempfile::TempDir,
}

impl Varnish {
    /// Starts it in front of `address`, and puts its own there.
    fn before(address: &mut SocketAddr) -> Self {
        let files = tempfile::tempdir().expect("a directory");
        let vcl = format!(
            "vcl 4.1; backend app {{ .host = \"127.0.0.1\"; .port = \"{}\"; }}
             sub vcl_backend_response {{ set beresp.do_gzip = true; set beresp.ttl = 1h; }}",
            address.port()
        );
        std::fs::write(files.path().join("vcl"), vcl).expect("it can be written");
        *address =
            TcpListener::bind("127.0.0.1:0").and_then(|free| free.local_addr()).expect("a port");
        let mut command = Command::new("varnishd");
        command.args(["-F", "-j", "none", "-T", "none", "-a", &address.to_string()]);
        command.arg("-f").arg(files.path().join("vcl")).arg("-n").arg(files.path().join("work"));
        let process = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let varnish = Self { process: process.expect("varnishd is installed"), _files: files };
        let is_up = (0..300).any(|_| {
            std::thread::sleep(Duration::from_millis(100));
            TcpStream::connect(*address).is_ok()
        });
        assert!(is_up, "Varnish did not start");
        varnish
    }
}

impl Drop for Varnish {
    fn drop(&mut self) {
        // It stops its own child on SIGTERM.
        let id = rustix::process::Pid::from_child(&self.process);
        let _ = rustix::process::kill_process(id, rustix::process::Signal::TERM);
        let _ = self.process.wait();
    }
}
