//! Values as MessagePack, with field and variant names, so that serde's untagged enums and
//! `flatten` work.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Error;

/// How `None` and `()` are encoded.
pub(super) const NIL: &[u8] = &[0xc0];
/// Decoding recurses, and stored bytes must not be able to overflow the stack.
const MAX_DEPTH: usize = 128;

/// Fails if the value can't be written, or wouldn't be read back as it is.
pub(super) fn encode<T: Serialize + DeserializeOwned>(value: &T) -> Result<Vec<u8>, Error> {
    let fails = |how: &str| {
        Error::invalid(format!("a value of type `{}` {how}", std::any::type_name::<T>()))
    };
    let bytes = write(value, 128).map_err(|error| fails("can't be serialized").caused_by(error))?;
    decode::<T>(&bytes).ok_or_else(|| fails("doesn't deserialize to what was serialized"))?;
    Ok(bytes)
}

/// `None` unless the bytes are exactly a `T`.
///
/// serde skips fields that a type has lost and makes up those that it has gained, so bytes from
/// an earlier shape of `T` may well deserialize. Written out again, they then differ.
pub(super) fn decode<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let mut deserializer = rmp_serde::Deserializer::from_read_ref(bytes).with_human_readable();
    deserializer.set_max_depth(MAX_DEPTH);
    let value = T::deserialize(&mut deserializer).ok()?;
    let again = write(&value, bytes.len()).ok()?;
    // Hash maps and sets come out in any order.
    (again == bytes || census(&again) == census(bytes)).then_some(value)
}

fn write<T: Serialize>(value: &T, capacity: usize) -> Result<Vec<u8>, rmp_serde::encode::Error> {
    let mut bytes = Vec::with_capacity(capacity);
    // Inside untagged enums serde takes every format for a readable one, so types that ask, such
    // as `IpAddr`, have to be written that way.
    value.serialize(
        &mut rmp_serde::Serializer::new(&mut bytes).with_struct_map().with_human_readable(),
    )?;
    Ok(bytes)
}

/// How often each byte occurs.
fn census(bytes: &[u8]) -> [usize; 256] {
    let mut counts = [0; 256];
    bytes.iter().for_each(|&byte| counts[usize::from(byte)] += 1);
    counts
}
