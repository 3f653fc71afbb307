//! TLS with a private CA.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use redis::{Client, ClientTlsConfig, TlsCertificates};
use tempfile::TempDir;
use tower_output_cache::{ErrorKind, RedisServers};

use crate::rig::*;
use crate::support::*;

/// A CA, and a certificate from it for 127.0.0.1 that servers and clients both use.
struct Authority(TempDir);

impl Authority {
    fn new() -> Self {
        let mut ca = CertificateParams::default();
        ca.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        ca.distinguished_name.push(DnType::CommonName, "test CA");
        let ca = CertifiedIssuer::self_signed(ca, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let leaf = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
        let leaf = leaf.signed_by(&key, &ca).unwrap();
        let authority = Self(tempfile::tempdir().unwrap());
        for (name, pem) in [("ca", ca.pem()), ("cert", leaf.pem()), ("key", key.serialize_pem())] {
            std::fs::write(authority.path(name), pem).unwrap();
        }
        authority
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    /// The settings of a server, as names and values.
    fn settings(&self, port: u16) -> [(&str, String); 4] {
        [
            ("tls-port", port.to_string()),
            ("tls-ca-cert-file", self.path("ca")),
            ("tls-cert-file", self.path("cert")),
            ("tls-key-file", self.path("key")),
        ]
    }

    fn arguments(&self, port: u16) -> Vec<String> {
        self.settings(port)
            .into_iter()
            .flat_map(|(name, value)| [format!("--{name}"), value])
            .collect()
    }

    /// A server that asks for a client certificate, and its TLS port.
    fn server(&self) -> (Redis, u16) {
        let port = free_port();
        let redis =
            Redis::with(&self.arguments(port).iter().map(String::as_str).collect::<Vec<_>>());
        redis.run::<()>(&["PING"]);
        (redis, port)
    }

    fn client(&self, port: u16) -> Client {
        let read = |name| std::fs::read(self.path(name)).unwrap();
        let identity = ClientTlsConfig { client_cert: read("cert"), client_key: read("key") };
        let certificates =
            TlsCertificates { client_tls: Some(identity), root_cert: Some(read("ca")) };
        Client::build_with_tls(format!("rediss://127.0.0.1:{port}"), certificates).unwrap()
    }
}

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
