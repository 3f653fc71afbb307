//! What a policy makes of a whole response, once its head has passed.

use http::HeaderMap;
use http::response::Parts;

use super::response::fields_fit;
use super::rules::Rules;
use crate::Reason;
use crate::http::{csp, grpc};
use crate::store::entry::Lifetime;
use crate::store::reuse::Failure;

/// A whole response that is not to be stored.
#[derive(Clone, Copy)]
pub(crate) struct Refusal {
    pub(crate) reason: Reason,
    /// Set if it is as good as a 5xx.
    pub(crate) failure: Option<Failure>,
}

/// `Some` if its body calls for another lifetime than its head did.
pub(crate) fn judge(
    rules: &Rules,
    head: &Parts,
    body: &[u8],
    trailers: Option<&HeaderMap>,
) -> Result<Option<Lifetime>, Refusal> {
    let mut lifetime = None;
    if grpc::is_grpc(&head.headers) {
        let status = grpc::status(&head.headers, body, trailers);
        if status != Some(grpc::OK) {
            let failure = status.is_some_and(grpc::is_server_error).then_some(Failure::BadOrLate);
            let refusal = Refusal { reason: Reason::GrpcStatus, failure };
            let ttl = status.and_then(|status| rules.grpc_status_ttl(status)).ok_or(refusal)?;
            lifetime = Some(rules.ageing.lifetime(ttl, false));
        }
        if grpc::is_stream(body) {
            return Err(Refusal { reason: Reason::Trailers, failure: None });
        }
    }
    if trailers.is_some_and(|trailers| !fields_fit(trailers)) {
        return Err(Refusal { reason: Reason::TooLarge, failure: None });
    }
    if !rules.replay_csp_nonces && csp::page_has_nonce(&head.headers, body) {
        return Err(Refusal { reason: Reason::CspNonce, failure: None });
    }
    if !rules.vetoes.responses.iter().all(|stores| stores(head, body)) {
        return Err(Refusal { reason: Reason::StoreIf, failure: None });
    }
    Ok(lifetime)
}
