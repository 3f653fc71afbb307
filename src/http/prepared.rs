//! A response that one thread keeps ready to send.

use bytes::Bytes;
use http::header::AGE;
use http::{HeaderMap, HeaderName, HeaderValue};

/// Its parts share their bytes with the originals, but have reference counts of their own. So a
/// thread that clones them writes to no memory that other threads use.
pub(crate) struct PreparedResponse {
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
}

impl PreparedResponse {
    pub(crate) fn new(headers: &HeaderMap, body: &Bytes) -> Self {
        let mut headers = headers.clone();
        for value in headers.values_mut() {
            if let Ok(own) = HeaderValue::from_maybe_shared(Bytes::from_owner(value.clone())) {
                *value = own;
            }
        }
        Self { headers, body: Bytes::from_owner(body.clone()) }
    }

    /// Takes `Age` from a later response, and the `lifetimes`, which may follow from it.
    pub(crate) fn copy_age_from<'a>(
        &mut self,
        later: &HeaderMap,
        lifetimes: impl Iterator<Item = &'a HeaderName>,
    ) {
        for name in lifetimes.cloned().chain([AGE]) {
            let value = later.get(&name).cloned();
            self.headers.extend(value.map(|value| (Some(name), value)));
        }
    }
}
