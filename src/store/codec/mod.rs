//! Values as MessagePack, with field and variant names, so that serde's untagged enums and
//! `flatten` work.
//!
//! serde forgives a lot: it skips unknown fields, makes up missing ones, and takes the first untagged
//! variant that fits. So a value is followed by its *shape*, a hash of all that serde shows of it. What
//! is read back has to have the same shape, both before it is stored and on every hit.

mod reading;
mod shape;
mod unordered;

use std::mem::discriminant;

use serde::Serialize;
use serde::de::DeserializeOwned;

use self::reading::{Reading, Struct};
use self::unordered::Unordered;
use crate::Error;

/// How `None` and `()` start, and no other value does.
const NIL: u8 = 0xc0;
const SHAPE_LENGTH: usize = 8;
/// Decoding recurses, and stored bytes must not be able to overflow the stack.
const MAX_DEPTH: usize = 128;

/// Fails if the value can't be written, or wouldn't be read back as it is. One whose [`data`] is over
/// `limit` is not stored, and so not read back.
pub(crate) fn encode<T: Serialize + DeserializeOwned>(
    value: &T,
    limit: usize,
) -> Result<Vec<u8>, Error> {
    let fails = |how: &str| {
        Error::invalid(format!("a value of type `{}` {how}", std::any::type_name::<T>()))
    };
    let mut bytes = write(value).map_err(|error| fails("can't be serialized").caused_by(error))?;
    if bytes.len() > limit {
        bytes.extend([0; SHAPE_LENGTH]);
        return Ok(bytes);
    }
    let changes = || fails("doesn't deserialize to what was serialized");
    let (copy, structs) = read_structs::<T>(&bytes).ok_or_else(changes)?;
    let shape = shape::of(value, &structs).ok_or_else(changes)?;
    // Variants of one untagged enum can look the same to serde.
    if shape::of(&copy, &structs) != Some(shape) || discriminant(&copy) != discriminant(value) {
        return Err(changes());
    }
    if let Some(field) = hidden_field(value, &bytes, &structs) {
        return Err(fails(&format!("would lose a field that is never serialized: {field}")));
    }
    bytes.extend(shape);
    Ok(bytes)
}

/// `None` unless the bytes are exactly a `T`.
pub(crate) fn decode<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let (value, structs) = read_structs(bytes)?;
    // Earlier releases store no shape. Their bytes have to be all that the value is written as.
    let is_whole_without_shape = || {
        write(&value).is_ok_and(|again| again.len() == bytes.len() && are_alike(&again, bytes))
            && hidden_field(&value, bytes, &structs).is_none()
    };
    (bytes.ends_with(&shape::of(&value, &structs)?) || is_whole_without_shape()).then_some(value)
}

/// What [`encode`] has made, without the shape.
pub(crate) fn data(encoded: &[u8]) -> &[u8] {
    &encoded[..encoded.len().saturating_sub(SHAPE_LENGTH)]
}

pub(crate) fn is_none(encoded: &[u8]) -> bool {
    encoded.first() == Some(&NIL)
}

/// Whether two encoded values differ at most in order, as hash maps and sets come out in any.
pub(crate) fn are_alike(one: &[u8], other: &[u8]) -> bool {
    one == other || read::<Unordered>(one).is_some_and(|one| Some(one) == read(other))
}

/// Reads by serde's own rules, which skip an unknown field and may make up a missing one.
pub(crate) fn read<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    read_with(bytes, &Reading::default())
}

/// [`read`], and whether the value has all the data of the bytes. It lacks a field that its type doesn't know.
#[cfg(feature = "write-behind")]
pub(crate) fn read_and_check<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Option<(T, bool)> {
    let reading = Reading::default();
    let value = read_with(bytes, &reading)?;
    // Inside a flattened field or a tagged enum, only what is written again shows what was skipped.
    let scalars = |bytes: &[u8]| read::<Unordered>(bytes).map(|data| data.scalars);
    let has_all =
        write(&value).is_ok_and(|again| again == bytes || scalars(&again) >= scalars(bytes));
    Some((value, has_all && !reading.has_skipped_data()))
}

/// With it come the structs that it was read through.
fn read_structs<T: DeserializeOwned>(bytes: &[u8]) -> Option<(T, Vec<Struct>)> {
    let reading = Reading::default();
    Some((read_with(bytes, &reading)?, reading.into_structs()))
}

fn read_with<T: DeserializeOwned>(bytes: &[u8], reading: &Reading) -> Option<T> {
    let mut deserializer = rmp_serde::Deserializer::from_read_ref(bytes).with_human_readable();
    deserializer.set_max_depth(MAX_DEPTH);
    T::deserialize(reading.watch(&mut deserializer)).ok()
}

/// A field that one of the value's `structs` can read and never writes, as with `skip_serializing`.
/// Its name can't be told from an alias, so it comes with the struct's aliases.
fn hidden_field<T: Serialize + DeserializeOwned>(
    value: &T,
    bytes: &[u8],
    structs: &[Struct],
) -> Option<String> {
    let written = if structs.is_empty() { return None } else { shape::fields(value) };
    structs.iter().find_map(|read| {
        let written = written.get(read.name)?;
        let (known, unknown): (Vec<&str>, Vec<&str>) =
            read.fields.iter().partition(|field| written.contains(*field));
        unknown.first()?;
        // The list has aliases too. Only a real field makes the struct take one more than it writes.
        let reading = Reading::asking_for_field(*read, known.len());
        read_with::<T>(bytes, &reading);
        reading.has_found_field().then(|| unknown.join(" or "))
    })
}

fn write<T: Serialize>(value: &T) -> Result<Vec<u8>, rmp_serde::encode::Error> {
    let mut bytes = Vec::with_capacity(128);
    // Inside untagged enums serde takes every format for a readable one, so types that ask, such
    // as `IpAddr`, have to be written that way.
    value.serialize(
        &mut rmp_serde::Serializer::new(&mut bytes).with_struct_map().with_human_readable(),
    )?;
    Ok(bytes)
}
