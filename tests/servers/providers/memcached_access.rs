//! Ways to reach one Memcached, and servers that only resemble it.

use std::collections::HashSet;
use std::sync::Mutex;
use std::time::Duration;

use tower_output_cache::{Cache, ErrorKind, Login};
use tracing::Level;

use crate::providers::assert_works;
use crate::providers::imitation::{Fate, answer, imitate_memcached};
use crate::rig::*;
use crate::support::*;

/// Its password file has to last only until it has started.
fn with_password(line: &str) -> Memcached {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, line).unwrap();
    Memcached::with(&["-Y", file.path().to_str().unwrap()])
}

#[tokio::test]
async fn tls_works_and_its_mistakes_are_errors() {
    let authority = Authority::new();
    let (tls, plain) = (authority.memcached(), Memcached::start());
    let [tls, plain] = [&tls, &plain].map(|one| format!("127.0.0.1:{}", one.server.port));
    let logs = Logs::capture(Level::WARN);
    assert_works(&builder().connect(format!("memcacheds://{tls}#insecure")).await.unwrap()).await;
    assert_eq!((logs.count("#insecure"), logs.count("")), (1, 1));
    for (url, cure) in [
        (format!("memcacheds://{tls}"), "SSL_CERT_FILE"),
        (format!("memcached://{tls}"), "needs TLS"),
        (format!("memcacheds://{plain}"), "no TLS"),
    ] {
        let error = builder().connect(&url).await.expect_err(&url);
        assert!(error.to_string().contains(cure), "{url}: {error}");
    }
}

#[tokio::test]
async fn a_password_works_from_the_url_or_a_provider() {
    let server = with_password("app:p@ss/word\n");
    let host = format!("127.0.0.1:{}", server.server.port);
    let login = || std::future::ready(Ok::<_, &str>(Login::new("app", "p@ss/word")));
    assert_works(
        &builder().connect(format!("memcached://app:p%40ss%2Fword@{host}")).await.unwrap(),
    )
    .await;
    assert_works(
        &builder().login_with(login).connect(format!("memcached://{host}")).await.unwrap(),
    )
    .await;
    for credentials in ["", "app:hunter2@"] {
        let error =
            builder().connect(format!("memcached://{credentials}{host}")).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::PermissionDenied, "{error}");
        assert!(!format!("{error:?}").contains("hunter2"));
    }
}

#[tokio::test]
async fn a_server_that_needs_no_password_is_not_sent_one() {
    let server = Memcached::start();
    let url = format!("memcached://app:hunter2@127.0.0.1:{}", server.server.port);
    assert_works(&builder().connect(url).await.unwrap()).await;
    assert!(server.keys().iter().all(|(key, _)| key.starts_with("toc:")), "{:?}", server.keys());
}

#[tokio::test]
async fn a_server_without_cas_or_the_text_protocol_is_an_error() {
    for (options, cure) in [(&["-C"][..], "without `-C`"), (&["-B", "binary"], "binary protocol")] {
        let servers = [Memcached::with(options)];
        let error = builder().connect(Memcached::url(&servers)).await.unwrap_err();
        assert!(error.to_string().contains(cure), "{error}");
    }
}

#[tokio::test]
async fn one_deadline_gets_over_a_pool_of_silent_connections() {
    let server = Memcached::start();
    let link = Proxy::to(server.server.port);
    let (url, origin) = (format!("memcached://127.0.0.1:{}", link.port), Origin::new());
    let settings = Cache::builder().timeout(Duration::from_secs(3));
    let (cache, app) = instance(settings, &url, &origin).await;
    link.delay(Delay::Answers(Duration::from_millis(5)));
    finish((0..64).map(|id| start(&app, &format!("/{id}"), &[])).collect::<Vec<_>>()).await;
    assert!(server.stat("curr_connections") > 12, "one deadline for each would outlast the test");
    link.silence();
    assert_eq!(get(&app, "/1").await.outcome(), UNCACHED);
    assert_works(&cache).await;
}

/// MySQL's plugin has no `touch`, and won't `add` a key whose expired row is still in its table.
#[tokio::test]
async fn a_store_like_mysqls_plugin_works() {
    let (server, deleted) = (Memcached::start(), Mutex::new(HashSet::new()));
    let plugin = imitate_memcached(server.server.port, move |words| match words[0].as_str() {
        "touch" => answer("ERROR"),
        "add" if !deleted.lock().unwrap().contains(&words[1]) => answer("NOT_STORED"),
        "delete" => (deleted.lock().unwrap().insert(words[1].clone()), Fate::Pass).1,
        _ => Fate::Pass,
    });
    assert_works(&builder().connect(plugin.url_for("memcached")).await.unwrap()).await;
}

#[tokio::test]
async fn a_store_that_cuts_values_short_is_an_error() {
    let server = Memcached::start();
    let plugin = imitate_memcached(server.server.port, |words| match words[0].as_str() {
        "set" => {
            Fate::Replace(format!("set {} 0 60 1024\r\n{}\r\n", words[1], "x".repeat(1024)).into())
        }
        _ => Fate::Pass,
    });
    let error = builder().connect(plugin.url_for("memcached")).await.unwrap_err();
    assert!(error.to_string().contains("MEDIUMBLOB"), "{error}");
}

#[tokio::test]
async fn a_value_that_is_said_to_be_longer_than_any_entry_is_an_outage() {
    let server = Memcached::start();
    let endpoint = imitate_memcached(server.server.port, |words| match words[0].as_str() {
        "get" if words[1].contains(":e:") => answer("VALUE key 0 536870913"),
        _ => Fate::Pass,
    });
    let logs = Logs::capture(Level::WARN);
    let (cache, app) = instance(builder(), &endpoint.url_for("memcached"), &Origin::new()).await;
    available(&cache).await;
    assert_eq!(get(&app, "/1").await.outcome(), UNCACHED);
    assert!(logs.count("over 512 MiB") > 0, "{}", logs.text());
}
