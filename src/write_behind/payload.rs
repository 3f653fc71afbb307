//! A write as it is stored: a byte for its kind, and then the value, if it has one.

use std::panic::{AssertUnwindSafe, catch_unwind};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Error;
use crate::store::codec;

const REMOVAL: u8 = 1;
const VALUE: u8 = 2;

pub(super) fn removal() -> Vec<u8> {
    vec![REMOVAL]
}

pub(super) fn encode<T: Serialize + DeserializeOwned>(
    value: &T,
    max_size: usize,
) -> Result<Vec<u8>, Error> {
    let encoded = codec::encode(value, max_size)?;
    let data = codec::data(&encoded);
    if data.len() > max_size {
        let size = data.len();
        return Err(Error::invalid(format!(
            "the value has {size} bytes, and the queue's `max_size` is {max_size}"
        )));
    }
    Ok([&[VALUE], data].concat())
}

/// `None` is a removal. A cached value of an earlier shape can be loaded again, and a write can't.
/// So this takes whatever serde does, such as a new field that has a default.
pub(super) fn decode<T: DeserializeOwned>(payload: &[u8]) -> Result<Option<T>, Error> {
    decode_with::<T, T>(payload, codec::read)
}

/// [`decode`], and whether the result has all the payload's data.
pub(super) fn decode_and_check<T: Serialize + DeserializeOwned>(
    payload: &[u8],
) -> Result<(Option<T>, bool), Error> {
    let (value, is_whole) = decode_with::<T, (T, bool)>(payload, codec::read_and_check)?.unzip();
    Ok((value, is_whole.unwrap_or(true)))
}

fn decode_with<T, R>(payload: &[u8], read: fn(&[u8]) -> Option<R>) -> Result<Option<R>, Error> {
    let value = match payload {
        [REMOVAL] => return Ok(None),
        [VALUE, bytes @ ..] => catch_unwind(AssertUnwindSafe(|| read(bytes))).ok().flatten(),
        _ => None,
    };
    // serde's own message may quote the value.
    let name = std::any::type_name::<T>();
    let error = || Error::invalid(format!("a queued write doesn't decode as `{name}`"));
    value.map(Some).ok_or_else(error)
}

/// The value's MessagePack.
pub(super) fn encoded_value(payload: &[u8]) -> &[u8] {
    payload.get(1..).unwrap_or_default()
}
