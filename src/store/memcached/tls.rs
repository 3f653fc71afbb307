//! TLS for Memcached, with the system's root certificates.

use std::io;
use std::sync::Arc;

use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::Error;
use crate::store::net::warn_of_insecure_tls;
use crate::util::tls::{self, Check};

pub(super) struct Tls(TlsConnector);

impl Tls {
    pub(super) fn new(accepts_any_certificate: bool) -> Result<Self, Error> {
        let check = if accepts_any_certificate {
            warn_of_insecure_tls();
            Check::Nothing
        } else {
            Check::AuthorityAndName(tls::system_roots())
        };
        let config = tls::client(check)
            .map_err(|error| Error::invalid(format!("the TLS provider is of no use: {error}")))?;
        Ok(Self(Arc::new(config.with_no_client_auth()).into()))
    }

    pub(super) async fn start(
        &self,
        name: &str,
        stream: TcpStream,
    ) -> io::Result<TlsStream<TcpStream>> {
        let name = ServerName::try_from(name.to_owned()).map_err(io::Error::other)?;
        self.0.connect(name, stream).await
    }
}
