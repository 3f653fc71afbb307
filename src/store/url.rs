//! Which store a URL names.

#[cfg(feature = "memcached")]
use super::memcached::MemcachedUrl;
#[cfg(feature = "redis")]
use super::redis::{self, RedisServers};
use crate::Error;

const SCHEMES: &str = "memory:, off:, redis://, rediss://, valkey://, valkeys://, redis+unix://, \
    redis+cluster://, redis+sentinel://, memcached://, memcacheds:// or memcached+unix://";

pub(crate) enum StoreUrl {
    Memory,
    Off,
    #[cfg(feature = "redis")]
    Redis(Box<RedisServers>),
    #[cfg(feature = "memcached")]
    Memcached(MemcachedUrl),
}

impl StoreUrl {
    pub(crate) fn parse(url: &str) -> Result<Self, Error> {
        let (scheme, rest) = url.trim().split_once(':').unwrap_or_default();
        let scheme = scheme.to_ascii_lowercase();
        let scheme = match scheme.strip_prefix("valkey") {
            Some(end) if end.is_empty() || end.starts_with(['s', '+']) => format!("redis{end}"),
            _ => scheme,
        };
        let (transport, topology) = scheme.split_once('+').unwrap_or((&scheme, ""));
        match (transport, topology, rest.strip_prefix("//")) {
            ("memory", "", _) if matches!(rest, "" | "//") => Ok(Self::Memory),
            ("off", "", _) if matches!(rest, "" | "//") => Ok(Self::Off),
            #[cfg(feature = "redis")]
            ("redis", "unix", Some(rest))
            | ("redis" | "rediss", "" | "cluster" | "sentinel", Some(rest)) => {
                Ok(Self::Redis(Box::new(redis::parse_url(&scheme, rest)?)))
            }
            #[cfg(not(feature = "redis"))]
            ("redis" | "rediss", _, Some(_)) => {
                Err(Error::invalid("a Redis URL needs the `redis` feature of tower-output-cache"))
            }
            #[cfg(feature = "memcached")]
            ("memcached", "" | "unix", Some(rest)) | ("memcacheds", "", Some(rest)) => {
                MemcachedUrl::parse(&scheme, rest).map(Self::Memcached)
            }
            #[cfg(not(feature = "memcached"))]
            ("memcached" | "memcacheds", _, Some(_)) => Err(Error::invalid(
                "a Memcached URL needs the `memcached` feature of tower-output-cache",
            )),
            ("redis" | "rediss" | "memcached" | "memcacheds", _, None) => {
                Err(Error::invalid(format!("the cache URL needs `//` after its scheme: {SCHEMES}")))
            }
            // Without `://`, what precedes the colon may be a user name or a password.
            (_, _, Some(_))
                if scheme.len() <= 24
                    && scheme.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'+') =>
            {
                Err(Error::invalid(format!(
                    "unknown scheme `{scheme}` in the cache URL; use {SCHEMES}"
                )))
            }
            _ => Err(Error::invalid(format!("the cache URL must start with a scheme: {SCHEMES}"))),
        }
    }
}
