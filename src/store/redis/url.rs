//! Redis URLs. No error repeats any part of one that could be a password.

use percent_encoding::percent_decode_str;
use redis::{Client, IntoConnectionInfo};

use super::servers::RedisServers;
use crate::Error;

const MAX_HOSTS: usize = 64;
const SENTINEL_PORT: u16 = 26379;

/// Parses `scheme://rest`. `scheme` is lower case, and one that starts with `redis`.
pub(crate) fn parse_url(scheme: &str, rest: &str) -> Result<RedisServers, Error> {
    let (transport, topology) = scheme.split_once('+').unwrap_or((scheme, ""));
    if transport == "rediss" && !cfg!(feature = "redis-tls") {
        return Err(Error::invalid(format!(
            "`{scheme}://` needs the `redis-tls` feature of tower-output-cache"
        )));
    }
    if topology == "unix" {
        if rest.split('?').next().is_some_and(|path| path.contains('=')) {
            return Err(bad("the socket's path has `=` in it; options follow a `?`"));
        }
        check_options(rest, &["db", "user", "pass", "protocol"])?;
        return client(&format!("redis+unix://{rest}")).map(RedisServers::from);
    }
    let url = Url::split(transport, rest)?;
    match (transport, url.fragment()) {
        (_, "") | ("rediss", "#insecure") => {}
        (_, "#insecure") => return Err(bad("`#insecure` is for TLS, which is `rediss://`")),
        _ => return Err(bad("only `#insecure` may end it; percent-encode `#` in a password")),
    }
    let known = ["protocol", "sentinel_username", "sentinel_password"];
    check_options(url.options, if topology == "sentinel" { &known } else { &known[..1] })?;
    match topology {
        "cluster" if !matches!(url.path, "" | "0") => Err(bad("a Cluster has only database 0")),
        "cluster" => Ok(RedisServers::cluster(url.each_host(|host| url.client(host, ""))?)),
        "sentinel" => url.sentinel(),
        _ if url.hosts.len() > 1 => {
            Err(bad("several hosts need `redis+cluster://` or `redis+sentinel://`"))
        }
        _ => url.client(url.hosts[0], url.path).map(RedisServers::from),
    }
}

struct Url<'a> {
    transport: &'a str,
    /// With its `@`, or empty.
    user: &'a str,
    /// At least one.
    hosts: Vec<&'a str>,
    path: &'a str,
    /// The query and fragment, with their `?` or `#`.
    options: &'a str,
}

impl<'a> Url<'a> {
    fn split(transport: &'a str, rest: &'a str) -> Result<Self, Error> {
        let (location, options) = rest.split_at(rest.find(['?', '#']).unwrap_or(rest.len()));
        let (authority, path) = location.split_once('/').unwrap_or((location, ""));
        if rest[authority.len()..].contains('@') {
            return Err(bad("percent-encode `/`, `?`, `#` and `@` in a user name or password"));
        }
        let (user, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
        let hosts: Vec<&str> = hosts.split(',').map(str::trim).collect();
        if hosts.iter().any(|host| host.is_empty() || host.starts_with(':')) {
            return Err(bad("a host is missing"));
        }
        // A host is named in logs, and this may be a password.
        if hosts.iter().any(|host| host.contains(['=', '&', ';'])) {
            return Err(bad(
                "a host has `=`, `&` or `;` in it; write `redis://:password@host:port`",
            ));
        }
        if hosts.len() > MAX_HOSTS {
            return Err(bad(&format!("it names more than {MAX_HOSTS} hosts")));
        }
        if hosts.iter().filter_map(|host| port(host)).any(|port| port.parse::<u16>().is_err()) {
            return Err(bad("a port is not a number from 0 to 65535"));
        }
        Ok(Self { transport, user, hosts, path: path.trim_end_matches('/'), options })
    }

    fn fragment(&self) -> &'a str {
        self.options.find('#').map_or("", |at| &self.options[at..])
    }

    fn client(&self, host: &str, database: &str) -> Result<Client, Error> {
        if !database.is_empty() && database.parse::<u32>().is_err() {
            return Err(bad("the database is not a number"));
        }
        client(&format!("{}://{}{host}/{database}{}", self.transport, self.user, self.options))
    }

    fn each_host(
        &self,
        client: impl Fn(&str) -> Result<Client, Error>,
    ) -> Result<Vec<Client>, Error> {
        self.hosts.iter().map(|host| client(host)).collect()
    }

    fn sentinel(&self) -> Result<RedisServers, Error> {
        let (service, database) = self.path.split_once('/').unwrap_or((self.path, ""));
        if service.is_empty() {
            return Err(bad("the service name is missing, as in `redis+sentinel://host/service`"));
        }
        let option = |name: &str| {
            let mut pairs = self
                .options
                .trim_end_matches(self.fragment())
                .trim_start_matches('?')
                .split('&')
                .filter_map(|pair| pair.split_once('='));
            pairs.find_map(|(key, value)| (key == name).then_some(value)).unwrap_or("")
        };
        let user = match option("sentinel_password") {
            "" => String::new(),
            password => format!("{}:{password}@", option("sentinel_username")),
        };
        let sentinels = self.each_host(|host| {
            let port =
                if port(host).is_some() { String::new() } else { format!(":{SENTINEL_PORT}") };
            client(&format!("{}://{user}{host}{port}/{}", self.transport, self.fragment()))
        })?;
        let service = percent_decode_str(service).decode_utf8_lossy();
        Ok(RedisServers::sentinel(sentinels, &service, self.client(self.hosts[0], database)?))
    }
}

/// The client would ignore an option that it doesn't know.
fn check_options(url: &str, known: &[&str]) -> Result<(), Error> {
    let query =
        url.split('#').next().and_then(|url| url.split_once('?')).map_or("", |(_, query)| query);
    let mut names =
        query.split('&').filter(|pair| !pair.is_empty()).filter_map(|pair| pair.split('=').next());
    if names.all(|name| known.contains(&name)) {
        return Ok(());
    }
    let known = known.join("`, `");
    Err(bad(&format!(
        "it has an unknown option; it may have `{known}`, and other settings go on `Cache::builder()`"
    )))
}

/// The text after the last colon, unless that colon is inside an IPv6 address.
fn port(host: &str) -> Option<&str> {
    host.rsplit_once(':').map(|(_, port)| port).filter(|port| !port.ends_with(']'))
}

fn client(url: &str) -> Result<Client, Error> {
    // The client's errors are fixed sentences, with any piece of the URL in the detail.
    url.into_connection_info().and_then(Client::open).map_err(|error| {
        let text = error.to_string();
        bad(text.split([':', '-']).next().unwrap_or("").trim())
    })
}

fn bad(cause: &str) -> Error {
    Error::invalid(format!("bad Redis URL: {cause}"))
}
