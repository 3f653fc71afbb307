//! Certificates for TLS.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use redis::{Client, ClientTlsConfig, TlsCertificates};
use tempfile::TempDir;

use crate::support::{Memcached, Redis, free_port};

/// A CA, and a certificate from it that servers and clients both use.
pub(crate) struct Authority(TempDir);

impl Authority {
    pub(crate) fn new() -> Self {
        Self::naming("127.0.0.1")
    }

    pub(crate) fn naming(host: &str) -> Self {
        let mut ca = CertificateParams::default();
        ca.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        ca.distinguished_name.push(DnType::CommonName, "test CA");
        let ca = CertifiedIssuer::self_signed(ca, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let leaf = CertificateParams::new([host.to_owned()]).unwrap();
        let leaf = leaf.signed_by(&key, &ca).unwrap();
        let authority = Self(tempfile::tempdir().unwrap());
        for (name, pem) in [("ca", ca.pem()), ("cert", leaf.pem()), ("key", key.serialize_pem())] {
            std::fs::write(authority.path(name), pem).unwrap();
        }
        authority
    }

    pub(crate) fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    /// The settings of a server, as names and values.
    pub(crate) fn settings(&self, port: u16) -> [(&str, String); 4] {
        [
            ("tls-port", port.to_string()),
            ("tls-ca-cert-file", self.path("ca")),
            ("tls-cert-file", self.path("cert")),
            ("tls-key-file", self.path("key")),
        ]
    }

    pub(crate) fn arguments(&self, port: u16) -> Vec<String> {
        self.settings(port)
            .into_iter()
            .flat_map(|(name, value)| [format!("--{name}"), value])
            .collect()
    }

    pub(crate) fn memcached(&self) -> Memcached {
        let files = format!("ssl_chain_cert={},ssl_key={}", self.path("cert"), self.path("key"));
        Memcached::with(&["-Z", "-o", &files])
    }

    /// A server that asks for a client certificate, and its TLS port.
    pub(crate) fn server(&self) -> (Redis, u16) {
        let port = free_port();
        let redis =
            Redis::with(&self.arguments(port).iter().map(String::as_str).collect::<Vec<_>>());
        redis.run::<()>(&["PING"]);
        (redis, port)
    }

    pub(crate) fn client(&self, port: u16) -> Client {
        self.client_of("127.0.0.1", port)
    }

    pub(crate) fn client_of(&self, host: &str, port: u16) -> Client {
        let read = |name| std::fs::read(self.path(name)).unwrap();
        let identity = ClientTlsConfig { client_cert: read("cert"), client_key: read("key") };
        let certificates =
            TlsCertificates { client_tls: Some(identity), root_cert: Some(read("ca")) };
        Client::build_with_tls(format!("rediss://{host}:{port}"), certificates).unwrap()
    }
}
