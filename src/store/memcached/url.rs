//! Memcached URLs.

use percent_encoding::percent_decode_str;

use super::pool::Address;
use crate::Error;

const MAX_SERVERS: usize = 256;
const DEFAULT_PORT: u16 = 11211;

pub(super) fn parse(is_unix: bool, rest: &str) -> Result<Vec<Address>, Error> {
    if is_unix {
        let path = percent_decode_str(rest)
            .decode_utf8()
            .ok()
            .filter(|path| path.starts_with('/') && cfg!(unix));
        let path = path.ok_or_else(|| {
            bad("a socket needs an absolute path, as in `memcached+unix:///run/memcached.sock`")
        })?;
        return Ok(vec![Address::Unix(path.into_owned())]);
    }
    if rest.contains('@') {
        return Err(bad("credentials are not supported"));
    }
    let hosts = rest.trim_end_matches('/');
    if hosts.contains(['/', '?', '#']) {
        return Err(bad("it takes hosts and nothing else"));
    }
    let mut addresses: Vec<Address> =
        hosts.split(',').map(|host| address(host.trim())).collect::<Result<_, _>>()?;
    addresses.sort();
    addresses.dedup();
    if addresses.len() > MAX_SERVERS {
        return Err(bad(&format!("it names more than {MAX_SERVERS} servers")));
    }
    Ok(addresses)
}

fn address(text: &str) -> Result<Address, Error> {
    let (host, port) = match text.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')) {
        Some((host, port)) => {
            (host, port.parse().map_err(|_| bad("a port is not a number from 0 to 65535"))?)
        }
        None => (text, DEFAULT_PORT),
    };
    let in_name = |letter: char| letter.is_ascii_alphanumeric() || "-._".contains(letter);
    let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(host) if host.parse::<std::net::Ipv6Addr>().is_ok() => host,
        None if !host.is_empty() && host.chars().all(in_name) => host,
        _ => return Err(bad("a host is missing or malformed")),
    };
    Ok(Address::Tcp(host.to_ascii_lowercase(), port))
}

fn bad(cause: &str) -> Error {
    Error::invalid(format!("bad Memcached URL: {cause}"))
}
