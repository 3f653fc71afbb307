//! What an error from Redis means for the cache.

use redis::{ConnectionAddr, ErrorKind as Kind, RedisError, ServerErrorKind as Server};

use crate::{Error, ErrorKind};

pub(super) const PART_OF_A_CLUSTER: &str =
    "the Redis server is part of a Cluster: use `redis+cluster://`";

pub(super) fn classify(error: RedisError) -> Error {
    if matches!(code(&error), Some("CROSSSLOT")) {
        return Error::invalid(PART_OF_A_CLUSTER).caused_by(error);
    }
    let says = |words: &str| error.to_string().contains(words);
    if says("cluster support disabled") {
        return Error::invalid("the Redis server is no Cluster: use `redis://`").caused_by(error);
    }
    let kind = match (error.kind(), code(&error)) {
        (Kind::AuthenticationFailed, _)
        | (_, Some("NOAUTH" | "WRONGPASS" | "NOPERM" | "DENIED")) => ErrorKind::PermissionDenied,
        (Kind::InvalidClientConfig | Kind::RESP3NotSupported, _) => ErrorKind::InvalidInput,
        _ if says("DB index is out of range") => ErrorKind::InvalidInput,
        // rustls reports a certificate that it won't trust as an I/O error.
        (Kind::Io, _) if says(" certificate") => ErrorKind::PermissionDenied,
        (Kind::Server(Server::ResponseError), _) if says("max number of clients") => {
            ErrorKind::Unavailable
        }
        (_, Some("BUSY" | "MISCONF" | "NOREPLICAS")) => ErrorKind::Unavailable,
        _ if is_demotion(&error) => ErrorKind::Unavailable,
        (Kind::Server(Server::ResponseError) | Kind::Extension | Kind::UnexpectedReturnType, _) => {
            ErrorKind::Rejected
        }
        _ => ErrorKind::Unavailable,
    };
    Error::new(kind, format!("Redis: {error}")).caused_by(error)
}

/// Whether the server is now a replica. A command that was blocked then gets `UNBLOCKED`.
pub(super) fn is_demotion(error: &RedisError) -> bool {
    matches!(code(error), Some("READONLY" | "UNBLOCKED"))
}

/// Redis 6.2 reports any failure in a script as `ERR`, with the real code in the text.
fn code(error: &RedisError) -> Option<&str> {
    let wrapped = error.detail().filter(|detail| detail.starts_with("Error running script"));
    wrapped.and_then(|detail| detail.split_once(": -")?.1.split(' ').next()).or(error.code())
}

/// A server that doesn't know `AUTH` or `HELLO` repeats the arguments in its error.
pub(super) fn hide_password(error: RedisError, password: Option<&str>) -> RedisError {
    let echoed = |password: &str| error.detail().is_some_and(|detail| detail.contains(password));
    match password.filter(|password| !password.is_empty() && echoed(password)) {
        Some(_) => (error.kind(), "the server refused the credentials").into(),
        None => error,
    }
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
