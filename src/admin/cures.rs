//! What an operator can do about each reason for not caching.

use crate::Reason;

/// `None` if it is as the app wants it, or will pass.
pub(super) fn of(reason: Reason) -> Option<&'static str> {
    Some(match reason {
        Reason::Credentials => {
            "Any cookie counts as one, even a cookie for analytics. List those that name a user in `credential_cookies`, or use `public()` or `per_user()`."
        }
        Reason::NoUser => {
            "For visitors, add `share_anonymous()`. For `per_user_by`, put the layer that finds the user outside the policy."
        }
        Reason::Method => "For a POST that only reads, use `key_body()`.",
        Reason::ClientDirective => "Remove `client_directives()`.",
        Reason::RequestBody => "Raise `max_request_body_size`.",
        Reason::Misconfigured | Reason::Encoding | Reason::StoreError => "The log has the cause.",
        Reason::Status => "Allow it with `status_ttl`.",
        Reason::SetCookie => "Set the cookie on another route.",
        Reason::NoStore | Reason::NoCache => {
            "Remove that, and instruct browsers with `cache_control`."
        }
        Reason::Private => "Use `per_user()`.",
        Reason::Vary => "Name the headers in `Vary`.",
        Reason::NoLifetime => "Give it a TTL, or send `max-age`.",
        Reason::EventStream => "If the stream ends, use `event_streams()`.",
        Reason::TooLarge | Reason::Range => "Raise `max_body_size`.",
        Reason::TooManyTags => "Use a coarser tag, and read values inside `untracked`.",
        Reason::SlowBody => "Raise `max_wait`.",
        Reason::ServiceError => "Use `stale_if_error`.",
        Reason::Invalidated => {
            "If this keeps happening, see who invalidates it below, and use finer tags."
        }
        Reason::Overloaded => "Raise `max_concurrent_fills`, or add `stale_if_error`.",
        Reason::GrpcStatus => "Allow it with `grpc_status_ttl`.",
        Reason::CspNonce => "Use hashes in the content security policy.",
        Reason::Extension => "Use `keep_extension` or `ignore_extensions()`.",
        Reason::ReadNotInvalidating => "If the route writes, add `on_reads()`.",
        Reason::ContentEncoding => "Use `precompress`.",
        Reason::Paused => "Resume it below.",
        _ => return None,
    })
}
