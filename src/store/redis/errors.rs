//! What an error from Redis means for the cache.

use redis::{ErrorKind as Kind, RedisError, ServerErrorKind as Server};

use crate::{Error, ErrorKind};

pub(super) fn classify(error: RedisError) -> Error {
    let kind = match (error.kind(), error.code()) {
        (Kind::AuthenticationFailed, _)
        | (_, Some("NOAUTH" | "WRONGPASS" | "NOPERM" | "DENIED")) => ErrorKind::Denied,
        (Kind::InvalidClientConfig | Kind::RESP3NotSupported, _) => ErrorKind::InvalidInput,
        // rustls reports a certificate that it won't trust as an I/O error.
        (Kind::Io, _) if error.to_string().contains("certificate") => ErrorKind::Denied,
        (Kind::Server(Server::ResponseError), _)
            if error.to_string().contains("max number of clients") =>
        {
            ErrorKind::Unavailable
        }
        (_, Some("BUSY")) => ErrorKind::Unavailable,
        (Kind::Server(Server::ResponseError) | Kind::Extension | Kind::UnexpectedReturnType, _) => {
            ErrorKind::Refused
        }
        _ => ErrorKind::Unavailable,
    };
    Error::new(kind, format!("Redis: {error}")).caused_by(error)
}

/// A server that doesn't know `AUTH` or `HELLO` repeats the arguments in its error.
pub(super) fn hide_password(error: RedisError, password: Option<&str>) -> RedisError {
    let echoed = |password: &str| error.detail().is_some_and(|detail| detail.contains(password));
    match password.filter(|password| !password.is_empty() && echoed(password)) {
        Some(_) => (error.kind(), "the server refused the credentials").into(),
        None => error,
    }
}

pub(super) fn malformed(what: &str) -> Error {
    Error::new(ErrorKind::Refused, format!("Redis sent a malformed {what}"))
}

pub(super) fn io_error(kind: std::io::ErrorKind, message: impl Into<String>) -> RedisError {
    std::io::Error::new(kind, message.into()).into()
}
