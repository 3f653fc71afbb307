//! A connection's settings, from the URLs that providers and other drivers use.

use std::fmt::Display;

use percent_encoding::percent_decode_str;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use tokio_postgres::Config;
use tokio_postgres::config::{SslMode, SslNegotiation, TargetSessionAttrs};

use crate::Error;
use crate::util::tls::{self, Check};

/// The parameters that go to `tokio-postgres`. It refuses any that it doesn't know, and providers add
/// some for other drivers.
const PASSED_ON: [&str; 11] = [
    "application_name",
    "channel_binding",
    "dbname",
    "host",
    "hostaddr",
    "load_balance_hosts",
    "options",
    "password",
    "port",
    "target_session_attrs",
    "user",
];

pub(super) struct Settings {
    pub(super) config: Config,
    tls: TlsParameters,
}

#[derive(Default)]
struct TlsParameters {
    mode: Option<String>,
    negotiation: Option<String>,
    roots: Option<String>,
    certificate: Option<String>,
    key: Option<String>,
}

impl Settings {
    /// No error repeats any of `url`, since a password with a stray sign can end up in any part of it.
    pub(super) fn parse(url: &str) -> Result<Self, Error> {
        let mut tls = TlsParameters::default();
        let plain = match url.trim().trim_matches(['"', '\'']).split_once("://") {
            Some((scheme, rest)) if !scheme.contains('=') => {
                // As in `jdbc:postgresql` and `postgresql+asyncpg`.
                let is_ours = |word: &str| word.to_ascii_lowercase().starts_with("postgres");
                if !scheme.split([':', '+']).any(is_ours) {
                    return Err(Error::invalid("a PostgreSQL URL must start with `postgres://`"));
                }
                format!("postgres://{}", tls.take_from(rest)?)
            }
            _ => url.to_owned(),
        };
        let config = plain.parse().ok().filter(|config: &Config| {
            !config.get_hosts().is_empty() || !config.get_hostaddrs().is_empty()
        });
        let mut config = config.ok_or_else(|| {
            Error::invalid(
                "a PostgreSQL URL is malformed; write postgres://user:password@host:port/database, \
                 and percent-encode any `@` or `%` in the password",
            )
        })?;
        tls.apply_to(&mut config)?;
        if config.get_application_name().is_none() {
            config.application_name("tower-output-cache");
        }
        Ok(Self { config, tls })
    }

    /// Of several hosts, only the primary will do.
    pub(super) fn seek_primary(&mut self) {
        if self.config.get_hosts().len() > 1 {
            self.config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        }
    }

    /// Reads the files that the URL names.
    pub(super) fn tls(&self) -> Result<ClientConfig, Error> {
        let TlsParameters { mode, roots, certificate, key, .. } = &self.tls;
        let trusted = || match roots.as_deref() {
            None | Some("system") => Ok(tls::system_roots()),
            Some(path) => {
                let mut trusted = RootCertStore::empty();
                trusted.add_parsable_certificates(certificates("sslrootcert", path)?);
                Ok::<_, Error>(trusted)
            }
        };
        let check = match (mode.as_deref(), roots.as_deref()) {
            (Some("disable"), _)
            | (None | Some("allow" | "prefer" | "require" | "no-verify"), None) => Check::Nothing,
            // Anyone can get a certificate from one of the system's authorities.
            (Some("verify-full"), _) | (_, None | Some("system")) => {
                Check::AuthorityAndName(trusted()?)
            }
            _ => Check::Authority(trusted()?),
        };
        let client = tls::client(check).map_err(|error| unusable("TLS provider", error))?;
        let mut config = match certificate {
            None => client.with_no_client_auth(),
            Some(certificate) => {
                let key = PrivateKeyDer::from_pem_file(key.as_ref().unwrap_or(certificate));
                let key = key.map_err(|error| unusable("sslkey", error))?;
                let client =
                    client.with_client_auth_cert(certificates("sslcert", certificate)?, key);
                client.map_err(|error| unusable("sslcert", error))?
            }
        };
        // From PostgreSQL 17, `sslnegotiation=direct` needs it.
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        Ok(config)
    }
}

impl TlsParameters {
    /// Takes them out of a URL that has no scheme, and returns what `tokio-postgres` knows of the rest.
    fn take_from(&mut self, url: &str) -> Result<String, Error> {
        // A password before the host may have a `?`, and a user in the query may have an `@`.
        let is_in_query = |before: &str| before.contains('/') && before.contains('?');
        let host_at = url.find('@').filter(|at| !is_in_query(&url[..*at])).unwrap_or(0);
        let Some(query_at) = url[host_at..].find('?') else { return Ok(url.to_owned()) };
        let (address, query) = url.split_at(host_at + query_at + 1);
        let mut passed_on = Vec::new();
        for (name, value) in query.split('&').filter_map(|pair| pair.split_once('=')) {
            let (name, text) =
                (name.trim().to_ascii_lowercase(), percent_decode_str(value).decode_utf8_lossy());
            let word = text.trim().to_ascii_lowercase().replace('_', "-");
            match &*name.replace(['-', '_'], "") {
                "sslmode" => self.mode = Some(word),
                "ssl" if matches!(&*word, "true" | "1") => {
                    _ = self.mode.get_or_insert("require".to_owned())
                }
                "ssl" if matches!(&*word, "false" | "0") => {
                    _ = self.mode.get_or_insert("disable".to_owned())
                }
                "ssl" => self.mode = Some(word),
                "sslnegotiation" => self.negotiation = Some(word),
                "sslrootcert" | "sslca" => self.roots = Some(text.into()),
                "sslcert" => self.certificate = Some(text.into()),
                "sslkey" => self.key = Some(text.into()),
                "sslsni" | "sslcompression" => {}
                // To ignore a misspelt one would be to connect with less care than was asked for.
                name if name.starts_with("ssl") => {
                    return Err(Error::invalid(
                        "a PostgreSQL URL has an unknown TLS parameter; it may have sslmode, \
                         sslrootcert, sslcert, sslkey and sslnegotiation",
                    ));
                }
                _ if PASSED_ON.contains(&&*name) => {
                    passed_on.push(format!("{name}={}", value.replace('@', "%40")))
                }
                _ => {}
            }
        }
        Ok(format!("{address}{}", passed_on.join("&")))
    }

    fn apply_to(&self, config: &mut Config) -> Result<(), Error> {
        config.ssl_mode(match self.mode.as_deref() {
            None if self.roots.is_none() => config.get_ssl_mode(),
            Some("disable") => SslMode::Disable,
            Some("allow" | "prefer") => SslMode::Prefer,
            None | Some("require" | "no-verify" | "verify-ca" | "verify-full") => SslMode::Require,
            Some(_) => {
                let rule =
                    "sslmode must be disable, allow, prefer, require, verify-ca or verify-full";
                return Err(Error::invalid(rule));
            }
        });
        if self.negotiation.as_deref() == Some("direct") {
            config.ssl_negotiation(SslNegotiation::Direct);
        }
        Ok(())
    }
}

fn certificates(parameter: &str, path: &str) -> Result<Vec<CertificateDer<'static>>, Error> {
    let all = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
    all.map_err(|error| unusable(parameter, error))
}

fn unusable(what: &str, cause: impl Display) -> Error {
    Error::invalid(format!("the {what} for PostgreSQL is of no use: {cause}"))
}
