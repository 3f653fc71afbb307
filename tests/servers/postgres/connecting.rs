//! URLs, TLS, a pooler, and what `connect` says of a mistake.

use tower_output_cache::ErrorKind::{InvalidInput, PermissionDenied};

use super::*;
use crate::rig::Authority;

async fn connect(url: &str) -> Result<Cache, tower_output_cache::Error> {
    builder().follow(Postgres::new(url)).connect("memory:").await
}

async fn assert_follows(url: &str) {
    let cache = connect(url).await.unwrap_or_else(|error| panic!("{url}: {error}"));
    cache.catch_up().await.unwrap_or_else(|error| panic!("{url}: {error}"));
}

async fn assert_refused(url: &str, kind: tower_output_cache::ErrorKind, cure: &str) {
    let error = connect(url).await.err().unwrap_or_else(|| panic!("{url} is accepted"));
    let text = format!("{error} {error:?} {:?}", builder().follow(Postgres::new(url)));
    assert!(error.kind() == kind && text.contains(cure), "{url}: {text}");
    assert!(!["p@ss", "p%40ss", "hunter2"].iter().any(|secret| text.contains(secret)), "{text}");
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn urls_as_providers_and_people_write_them_work_and_a_mistake_gets_its_cure() {
    let server = database();
    let (url, port) = (server.url(), server.port);
    for url in [
        format!(" {}\n", url.replace("postgres:", "PostgreSQL:")),
        format!("\"{}\"", url.replace("postgres:", "postgresql+asyncpg:")),
        format!("jdbc:postgresql://127.0.0.1:{port}/shop?user=app&password=p@ss&ssl=false"),
        format!(
            "{url}?pgbouncer=true&schema=public&connection_limit=1&supa=base-pooler.x&SSLMode=Disable"
        ),
        format!("{url}?options=-c%20work_mem%3D1MB&statement-cache-capacity=0&connect_timeout=10&"),
        format!("host=127.0.0.1 port={port} user=app password=p@ss dbname=shop"),
    ] {
        assert_follows(&url).await;
    }

    let standby = server.standby(free_port());
    for (url, kind, cure) in [
        (server.url_of("app:hunter2", "shop"), PermissionDenied, "check the user, the password"),
        (server.url_of("app", "shop"), PermissionDenied, "check the user, the password"),
        (server.url_of("app:p%40ss", "shed"), InvalidInput, "check the database"),
        (server.url_of("app:p%40ss", "postgres"), InvalidInput, "run `Postgres::SCHEMA`"),
        (standby.url(), InvalidInput, "follow the primary"),
        (format!("{url}?sslmode=require"), InvalidInput, "does not support TLS"),
        (format!("{url}?sslmode=yes"), InvalidInput, "sslmode must be"),
        (format!("{url}?sslmod=require"), InvalidInput, "unknown TLS parameter"),
        (format!("{url}?sslrootcert=/nowhere"), InvalidInput, "sslrootcert"),
        ("mysql://app:hunter2@127.0.0.1/shop".to_owned(), InvalidInput, "must start with"),
        ("postgres://app:hunter2@127.0.0.1:port/shop".to_owned(), InvalidInput, "malformed"),
        (String::new(), InvalidInput, "malformed"),
    ] {
        assert_refused(&url, kind, cure).await;
    }
    let wrong_standby = Postgres::new(&url).replica(standby.url_of("app:hunter2", "shop"));
    assert!(
        builder()
            .follow(wrong_standby)
            .connect("memory:")
            .await
            .unwrap_err()
            .to_string()
            .contains("standby 1")
    );
}

#[tokio::test]
async fn a_cache_follows_one_database_or_none() {
    let twice = builder().follow(Postgres::new("a")).follow(Postgres::new("b"));
    assert!(twice.connect("memory:").await.unwrap_err().to_string().contains("only one"));
    assert_eq!(Cache::memory().catch_up().await.unwrap_err().kind(), InvalidInput);
    let off = builder().follow(Postgres::new("unused")).connect("off:").await.unwrap();
    assert!(off.catch_up().await.is_ok() && off.stats().postgres.is_none());
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn each_sslmode_checks_what_libpq_checks() {
    let (mut server, authority, stranger) =
        (database(), Authority::naming("db.test"), Authority::new());
    for (file, name) in [("server.crt", "cert"), ("server.key", "key"), ("root.crt", "ca")] {
        server.write(
            &format!("data/{file}"),
            &std::fs::read_to_string(authority.path(name)).unwrap(),
        );
    }
    server.as_admin("create role carded login password 'x' in role app");
    server.write("data/postgresql.auto.conf", "ssl = on\nssl_ca_file = 'root.crt'\n");
    server.write(
        "data/pg_hba.conf",
        "host all postgres 127.0.0.1/32 trust
         hostssl all carded 127.0.0.1/32 scram-sha-256 clientcert=verify-ca
         hostssl all app 127.0.0.1/32 scram-sha-256\n",
    );
    server.restart();

    let (url, ca, other_ca) = (server.url(), authority.path("ca"), stranger.path("ca"));
    let by_name = url.replace("127.0.0.1", "db.test") + "?hostaddr=127.0.0.1";
    let carded = server.url_of("carded:x", "shop") + "?sslmode=require";
    for url in [
        url.clone(),
        format!("{url}?sslmode=require&channel_binding=require"),
        format!("{url}?ssl-mode=VERIFY_CA&ssl-root-cert={ca}"),
        format!("{by_name}&sslmode=verify-full&sslrootcert={ca}"),
        format!("{carded}&sslcert={}&sslkey={}", authority.path("cert"), authority.path("key")),
    ] {
        assert_follows(&url).await;
    }
    for (url, cure) in [
        (format!("{url}?sslmode=disable"), "sslmode"),
        (format!("{url}?sslmode=verify-full&sslrootcert={ca}"), "the name in its certificate"),
        (format!("{url}?sslmode=require&sslrootcert={other_ca}"), "sslrootcert"),
        (format!("{by_name}&sslmode=verify-full"), "sslrootcert"),
        (carded, "client certificate"),
    ] {
        assert_refused(&url, PermissionDenied, cure).await;
    }
}

struct Pooler(std::process::Child);

impl Drop for Pooler {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn it_works_through_pgbouncer_in_transaction_mode() {
    let (server, port) = (database(), free_port());
    server.write("users", "\"app\" \"p@ss\"\n");
    // Each transaction gets another of the connections, and finds no state there.
    let settings = format!(
        "[databases]\nshop = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
         unix_socket_dir =\nauth_type = scram-sha-256\nauth_file = users\npool_mode = transaction\n\
         default_pool_size = 2\nserver_round_robin = 1\nserver_reset_query_always = 1\n",
        server.port
    );
    server.write("pgbouncer.ini", &settings);
    let _pooler =
        Pooler(server.command("pgbouncer").args(["-q", "pgbouncer.ini"]).spawn().unwrap());
    let url = server.url().replace(&server.port.to_string(), &port.to_string());
    crate::rig::wait_until("PgBouncer is up", || server.try_sql(&url, Postgres::SCHEMA).is_ok());

    let witnesses = [Witness::of(url.clone()).await, Witness::of(url.clone()).await];
    for id in 1..10 {
        server.try_sql(&url, &raise(id)).unwrap();
        for witness in &witnesses {
            assert_eq!(witness.take().await, format!("item:{id}"));
        }
    }
    assert_refused(&url.replace("p%40ss", "hunter2"), PermissionDenied, "the password").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn a_database_with_no_watch_gets_one_warning() {
    let (server, logs) = (database(), Logs::capture(tracing::Level::WARN));
    let warnings = || logs.count("no table in PostgreSQL is watched");
    let cache = connect(&server.url()).await.unwrap();
    assert_eq!(warnings(), 0);
    server.sql("select output_cache.unwatch('items')");
    for _ in 0..2 {
        cache.catch_up().await.unwrap();
        assert_eq!(warnings(), 1);
    }
    assert!(cache.stats().postgres.unwrap().problems.is_empty());
}
