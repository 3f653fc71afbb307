//! A hash of all that a value tells a serializer: its data, and also what MessagePack leaves out, such
//! as the names of its structs, the widths of its numbers, each `Some`, and the fields that it skips.
//!
//! The hash is stored, so it is the same on every machine and with every compiler.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Error;

use serde::ser::{self, Serialize, Serializer};

use super::reading::{Struct, VARIANT};

/// The fields that are written or skipped, by the name of their struct.
pub(super) type Fields = BTreeMap<&'static str, BTreeSet<&'static str>>;

/// `structs` are those that the value is read through. `None` if it can't be serialized.
pub(super) fn of(value: &impl Serialize, structs: &[Struct]) -> Option<[u8; 8]> {
    // A sum, since a hash map's members are read in any order.
    let readable = structs.iter().map(|read| read.fields.len() as u64).sum();
    Some(mix(value.serialize(Shape::new(None)).ok()?, readable).to_be_bytes())
}

pub(super) fn fields(value: &impl Serialize) -> Fields {
    let fields = RefCell::default();
    let _ = value.serialize(Shape::new(Some(&fields)));
    fields.into_inner()
}

/// The hash of one value or one part of it, so far.
#[derive(Clone, Copy)]
struct Shape<'a> {
    hash: u64,
    /// The hash of the key whose value comes next, in a map.
    key: u64,
    /// The name of the struct, in one.
    name: &'static str,
    fields: Option<&'a RefCell<Fields>>,
}

/// The finalizer of SplitMix64, on the two combined.
fn mix(hash: u64, more: u64) -> u64 {
    let mixed = hash.rotate_left(23) ^ more.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ (mixed >> 31)
}

impl<'a> Shape<'a> {
    fn new(fields: Option<&'a RefCell<Fields>>) -> Self {
        Self { hash: 0, key: 0, name: "", fields }
    }

    fn with(self, bytes: impl AsRef<[u8]>) -> Self {
        let (words, rest) = bytes.as_ref().as_chunks();
        let last = rest.iter().fold(1, |word, byte| word << 8 | u64::from(*byte));
        let words = words.iter().map(|word| u64::from_le_bytes(*word));
        Self { hash: words.chain([last]).fold(self.hash, mix), ..self }
    }

    fn of_part(&self, part: &(impl Serialize + ?Sized)) -> Result<u64, Error> {
        part.serialize(Self::new(self.fields))
    }

    fn around(self, inner: &(impl Serialize + ?Sized)) -> Result<u64, Error> {
        Ok(mix(self.hash, self.of_part(inner)?))
    }

    fn of_struct(self, name: &'static str) -> Self {
        if let Some(fields) = self.fields {
            fields.borrow_mut().entry(name).or_default();
        }
        Self { name, ..self }
    }

    /// `value` is the hash of the field's value, or zero if it is skipped.
    fn add_field(&mut self, field: &'static str, value: u64) -> Result<(), Error> {
        if let Some(fields) = self.fields {
            fields.borrow_mut().entry(self.name).or_default().insert(field);
        }
        self.hash = mix(self.with(field).hash, value);
        Ok(())
    }
}

macro_rules! numbers {
    ($($method:ident($type:ty))+) => {$(
        fn $method(self, number: $type) -> Result<u64, Error> {
            Ok(self.with(stringify!($type)).with(number.to_le_bytes()).hash)
        }
    )+};
}

impl Serializer for Shape<'_> {
    type Ok = u64;
    type Error = Error;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    numbers! {
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64) serialize_i128(i128)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64) serialize_u128(u128)
        serialize_f32(f32) serialize_f64(f64)
    }

    fn serialize_bool(self, is_true: bool) -> Result<u64, Error> {
        Ok(self.with(if is_true { "true" } else { "false" }).hash)
    }

    fn serialize_char(self, character: char) -> Result<u64, Error> {
        Ok(self.with("char").with(u32::from(character).to_le_bytes()).hash)
    }

    fn serialize_str(self, text: &str) -> Result<u64, Error> {
        Ok(self.with("str").with(text).hash)
    }

    fn serialize_bytes(self, bytes: &[u8]) -> Result<u64, Error> {
        Ok(self.with("bytes").with(bytes).hash)
    }

    fn serialize_none(self) -> Result<u64, Error> {
        Ok(self.with("none").hash)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, inner: &T) -> Result<u64, Error> {
        self.with("some").around(inner)
    }

    fn serialize_unit(self) -> Result<u64, Error> {
        Ok(self.with("unit").hash)
    }

    fn serialize_unit_struct(self, name: &str) -> Result<u64, Error> {
        self.with(name).serialize_unit()
    }

    fn serialize_unit_variant(self, name: &str, _: u32, variant: &str) -> Result<u64, Error> {
        self.with(name).with(variant).serialize_unit()
    }

    fn serialize_newtype_struct<T>(self, name: &str, inner: &T) -> Result<u64, Error>
    where
        T: Serialize + ?Sized,
    {
        self.with(name).around(inner)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: &str,
        _: u32,
        variant: &str,
        inner: &T,
    ) -> Result<u64, Error> {
        self.with(name).with(variant).around(inner)
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Self, Error> {
        Ok(self.with("list"))
    }

    fn serialize_tuple(self, _: usize) -> Result<Self, Error> {
        Ok(self.with("tuple"))
    }

    fn serialize_tuple_struct(self, name: &str, _: usize) -> Result<Self, Error> {
        Ok(self.with(name))
    }

    fn serialize_tuple_variant(
        self,
        name: &str,
        _: u32,
        variant: &str,
        _: usize,
    ) -> Result<Self, Error> {
        Ok(self.with(name).with(variant))
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Self, Error> {
        Ok(self.with("map"))
    }

    fn serialize_struct(self, name: &'static str, _: usize) -> Result<Self, Error> {
        Ok(self.with(name).of_struct(name))
    }

    fn serialize_struct_variant(
        self,
        name: &str,
        _: u32,
        variant: &str,
        _: usize,
    ) -> Result<Self, Error> {
        Ok(self.with(name).with(variant).of_struct(VARIANT))
    }
}

/// The order of the members doesn't count, since a set is written as a list.
impl ser::SerializeSeq for Shape<'_> {
    type Ok = u64;
    type Error = Error;

    fn serialize_element<T: Serialize + ?Sized>(&mut self, member: &T) -> Result<(), Error> {
        self.hash = self.hash.wrapping_add(self.of_part(member)?);
        Ok(())
    }

    fn end(self) -> Result<u64, Error> {
        Ok(mix(self.hash, 0))
    }
}

impl ser::SerializeMap for Shape<'_> {
    type Ok = u64;
    type Error = Error;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Error> {
        self.key = self.of_part(key)?;
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        self.hash = self.hash.wrapping_add(mix(self.key, self.of_part(value)?));
        Ok(())
    }

    fn end(self) -> Result<u64, Error> {
        Ok(mix(self.hash, 0))
    }
}

macro_rules! tuples {
    ($($kind:ident::$method:ident),+) => {$(
        impl ser::$kind for Shape<'_> {
            type Ok = u64;
            type Error = Error;

            fn $method<T: Serialize + ?Sized>(&mut self, member: &T) -> Result<(), Error> {
                self.hash = self.around(member)?;
                Ok(())
            }

            fn end(self) -> Result<u64, Error> {
                Ok(self.hash)
            }
        }
    )+};
}

tuples!(
    SerializeTuple::serialize_element,
    SerializeTupleStruct::serialize_field,
    SerializeTupleVariant::serialize_field
);

macro_rules! structs {
    ($($kind:ident),+) => {$(
        impl ser::$kind for Shape<'_> {
            type Ok = u64;
            type Error = Error;

            fn serialize_field<T>(&mut self, field: &'static str, value: &T) -> Result<(), Error>
            where
                T: Serialize + ?Sized,
            {
                self.add_field(field, self.of_part(value)?)
            }

            fn skip_field(&mut self, field: &'static str) -> Result<(), Error> {
                self.add_field(field, 0)
            }

            fn end(self) -> Result<u64, Error> {
                Ok(self.hash)
            }
        }
    )+};
}

structs!(SerializeStruct, SerializeStructVariant);
