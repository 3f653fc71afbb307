//! What an error from Redis means for the cache.
//!
//! `InvalidInput` and `PermissionDenied` are for what is known to last, and make `connect` fail.
//! Providers and proxies have errors of their own for overload, so any other is taken to pass.

use redis::{ConnectionAddr, ErrorKind as Kind, RedisError, ServerErrorKind as Server};

use crate::store::net::untrusted_certificate;
use crate::{Error, ErrorKind};

pub(super) const PART_OF_A_CLUSTER: &str =
    "the Redis server is part of a Cluster, or has several shards: use `redis+cluster://`";

pub(super) fn classify(error: RedisError) -> Error {
    let text = error.to_string().replace(" - InvalidClientConfig", "");
    let mistake = if matches!(code(&error), Some("CROSSSLOT")) {
        Some(Error::invalid(PART_OF_A_CLUSTER))
    } else if says_it_is_no_cluster(&error) {
        Some(Error::invalid("the Redis server is no Cluster: use `redis://`"))
    } else if server_says(&error, &["db index is out of range", "select is not allowed"]) {
        Some(Error::invalid(format!("this Redis has no such database; use 0 ({text})")))
    } else if lacks_command(&error) {
        let advice = "this Redis, or a proxy in front of it, lacks a command that the cache needs";
        Some(Error::invalid(format!("{advice}; allow it, or connect to Redis itself ({text})")))
    } else {
        untrusted_certificate(&text).filter(|_| error.is_io_error())
    };
    if let Some(mistake) = mistake {
        return mistake.caused_by(error);
    }
    let kind = match (error.kind(), code(&error)) {
        (Kind::AuthenticationFailed, _)
        | (_, Some("NOAUTH" | "WRONGPASS" | "NOPERM" | "DENIED")) => ErrorKind::PermissionDenied,
        (Kind::InvalidClientConfig, _) | (_, Some("NOPROTO")) => ErrorKind::InvalidInput,
        // The server has turned down this client's certificate.
        (Kind::Io, _) if text.contains("alert") && text.contains("Certificate") => {
            ErrorKind::PermissionDenied
        }
        _ if text.contains("max number of clients") => ErrorKind::Unavailable,
        (_, Some("BUSY" | "MISCONF" | "NOREPLICAS")) => ErrorKind::Unavailable,
        _ if is_demotion(&error) => ErrorKind::Unavailable,
        (Kind::Server(Server::ResponseError) | Kind::Extension | Kind::UnexpectedReturnType, _) => {
            ErrorKind::Rejected
        }
        _ => ErrorKind::Unavailable,
    };
    Error::new(kind, format!("Redis: {text}")).caused_by(error)
}

/// The server's own words, in lower case. Envoy's have no code, so their first word is taken for one.
fn server_says(error: &RedisError, any_of: &[&str]) -> bool {
    let Some(code) = error.code() else { return false };
    let words = format!("{code} {}", error.detail().unwrap_or_default()).to_ascii_lowercase();
    any_of.iter().any(|phrase| words.contains(phrase))
}

/// Whether the command is unknown there, or has been turned off.
pub(super) fn lacks_command(error: &RedisError) -> bool {
    let phrases = [
        "unknown command",
        "unknown redis command",
        "unknown subcommand",
        "unsupported command",
        "command is not allowed",
        "command is not available",
    ];
    server_says(error, &phrases)
}

/// In Redis's words, or Dragonfly's.
pub(super) fn says_it_is_no_cluster(error: &RedisError) -> bool {
    server_says(error, &["cluster support disabled", "cluster is disabled"])
}

/// Whether an answer to `AUTH` is about the credentials, and not about the server's state. A word
/// such as "authentication" is not enough: a provider's rate limit on logins has it too.
pub(super) fn refuses_login(error: &RedisError) -> bool {
    let phrases = [
        "wrongpass",
        "noauth",
        "invalid password",
        "invalid username-password",
        "invalid credentials",
        "invalid token",
        "no password is set",
        "without any password configured",
        "wrong number of arguments",
    ];
    server_says(error, &phrases) || lacks_command(error)
}

/// Whether the server is now a replica. A command that was blocked then gets `UNBLOCKED`.
pub(super) fn is_demotion(error: &RedisError) -> bool {
    matches!(code(error), Some("READONLY" | "UNBLOCKED"))
}

/// Whether a script has deleted a key in a slot that is migrating, and then used that key again. The
/// key counts as moved by then, so the script can only be tried again, as after `TRYAGAIN`.
pub(super) fn is_in_moving_slot(error: &RedisError) -> bool {
    error.detail().is_some_and(|detail| detail.contains("non local key"))
}

/// Redis 6.2 reports any failure in a script as `ERR`, with the real code in the text.
fn code(error: &RedisError) -> Option<&str> {
    let wrapped = error.detail().filter(|detail| detail.starts_with("Error running script"));
    wrapped.and_then(|detail| detail.split_once(": -")?.1.split(' ').next()).or(error.code())
}

/// A server that doesn't know `AUTH` repeats the arguments in its error, perhaps cut short.
pub(super) fn hide_password(error: RedisError, password: &str) -> RedisError {
    let start = crate::util::truncated(password, 16);
    let is_echoed =
        !start.is_empty() && error.detail().is_some_and(|detail| detail.contains(start));
    match (is_echoed || lacks_command(&error), refuses_login(&error)) {
        (true, true) => (Kind::AuthenticationFailed, "the server refused the credentials").into(),
        (true, false) => io_error(std::io::ErrorKind::Other, "the server failed during a login"),
        (false, true) => (Kind::AuthenticationFailed, "the login failed", error.to_string()).into(),
        (false, false) => error,
    }
}

/// A setting that no waiting will mend.
pub(super) fn mistake(address: &ConnectionAddr, cure: &'static str) -> RedisError {
    (Kind::InvalidClientConfig, cure, address.to_string()).into()
}

/// Says where a connection failed.
pub(super) fn with_address(error: RedisError, address: &ConnectionAddr) -> RedisError {
    let cause = match error.kind() {
        Kind::Io => error.to_string(),
        Kind::Parse => "its answer is not in Redis's protocol".to_owned(),
        _ => return error,
    };
    io_error(std::io::ErrorKind::Other, format!("{address}: {cause}"))
}

pub(super) fn malformed(what: &str) -> Error {
    Error::new(ErrorKind::Rejected, format!("Redis sent a malformed {what}"))
}

pub(super) fn io_error(kind: std::io::ErrorKind, message: impl Into<String>) -> RedisError {
    std::io::Error::new(kind, message.into()).into()
}
