//! Watching a value being deserialized, to learn which fields its structs can read.
//!
//! serde buffers the content of untagged and internally tagged enums and of flattened fields, so the
//! structs inside those can't be seen.

use std::any::type_name;
use std::cell::{Cell, RefCell};
use std::fmt;
use std::marker::PhantomData;

use serde::de::value::U64Deserializer;
use serde::de::{
    DeserializeSeed, Deserializer, EnumAccess, Error, IgnoredAny, MapAccess, SeqAccess,
    VariantAccess, Visitor,
};

/// In place of the name of a struct, for an enum's variant with fields.
pub(super) const VARIANT: &str = "";

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Struct {
    pub(super) name: &'static str,
    /// With their aliases.
    pub(super) fields: &'static [&'static str],
}

/// What one deserialization has shown.
#[derive(Default)]
pub(super) struct Reading {
    structs: RefCell<Vec<Struct>>,
    /// A struct, and the index of the field that it is asked about in place of being read.
    question: Option<(Struct, usize)>,
    has_found_field: Cell<bool>,
    has_skipped_data: Cell<bool>,
}

impl Reading {
    /// One that stops at `asked`, to find out whether that has a field with this index.
    pub(super) fn asking_for_field(asked: Struct, index: usize) -> Self {
        Self { question: Some((asked, index)), ..Self::default() }
    }

    pub(super) fn has_found_field(&self) -> bool {
        self.has_found_field.get()
    }

    #[cfg(feature = "write-behind")]
    pub(super) fn has_skipped_data(&self) -> bool {
        self.has_skipped_data.get()
    }

    pub(super) fn into_structs(self) -> Vec<Struct> {
        self.structs.into_inner()
    }

    pub(super) fn watch<X>(&self, inner: X) -> Watched<'_, X> {
        Watched { inner, reading: self }
    }

    /// Returns the question for this struct, if there is one.
    fn meet<E>(&self, met: Struct) -> Option<Question<'_, E>> {
        let mut structs = self.structs.borrow_mut();
        // Comparing addresses is quicker, and nearly always enough.
        let is_same =
            |known: &Struct| std::ptr::eq(known.fields, met.fields) || known.fields == met.fields;
        if !structs.iter().any(|known| known.name == met.name && is_same(known)) {
            structs.push(met);
        }
        let (_, index) = self.question.filter(|(asked, _)| *asked == met)?;
        Some(Question { index, is_found: &self.has_found_field, error: PhantomData })
    }
}

/// Offers a struct one field by its index, which serde's derived code accepts, and then fails.
struct Question<'a, E> {
    index: usize,
    is_found: &'a Cell<bool>,
    error: PhantomData<E>,
}

impl<'de, E: Error> MapAccess<'de> for Question<'_, E> {
    type Error = E;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, key: K) -> Result<Option<K::Value>, E> {
        // Other code may list fields that it can do without, as that of an adjacently tagged enum does.
        if !type_name::<K::Value>().ends_with("__Field") {
            return Err(E::custom("not a derived struct"));
        }
        key.deserialize(U64Deserializer::new(self.index as u64)).map(Some)
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, _: V) -> Result<V::Value, E> {
        self.is_found.set(type_name::<V::Value>() != type_name::<IgnoredAny>());
        Err(E::custom("answered"))
    }
}

/// Any of serde's helpers. It does what `inner` does, and watches each helper that it passes on.
pub(super) struct Watched<'a, X> {
    inner: X,
    reading: &'a Reading,
}

macro_rules! pass_on_hints {
    ($($method:ident($($name:ident: $type:ty),*))+) => {$(
        fn $method<V: Visitor<'de>>(self, $($name: $type,)* visitor: V) -> Result<V::Value, X::Error> {
            self.inner.$method($($name,)* self.reading.watch(visitor))
        }
    )+};
}

impl<'de, X: Deserializer<'de>> Deserializer<'de> for Watched<'_, X> {
    type Error = X::Error;

    pass_on_hints! {
        deserialize_any() deserialize_bool() deserialize_char() deserialize_f32() deserialize_f64()
        deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_i128()
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64() deserialize_u128()
        deserialize_str() deserialize_string() deserialize_bytes() deserialize_byte_buf()
        deserialize_option() deserialize_unit() deserialize_seq() deserialize_map()
        deserialize_identifier() deserialize_tuple(length: usize)
        deserialize_unit_struct(name: &'static str) deserialize_newtype_struct(name: &'static str)
        deserialize_tuple_struct(name: &'static str, length: usize)
        deserialize_enum(name: &'static str, variants: &'static [&'static str])
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, X::Error> {
        match self.reading.meet(Struct { name, fields }) {
            Some(question) => visitor.visit_map(question),
            None => self.inner.deserialize_struct(name, fields, self.reading.watch(visitor)),
        }
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, X::Error> {
        self.reading.has_skipped_data.set(true);
        self.inner.deserialize_ignored_any(visitor)
    }

    fn is_human_readable(&self) -> bool {
        self.inner.is_human_readable()
    }
}

macro_rules! pass_on_data {
    ($($method:ident($($data:ident: $type:ty)?))+) => {$(
        fn $method<E: Error>(self $(, $data: $type)?) -> Result<X::Value, E> {
            self.inner.$method($($data)?)
        }
    )+};
}

macro_rules! pass_on_helpers {
    ($($method:ident($helper:ident))+) => {$(
        fn $method<H: $helper<'de>>(self, helper: H) -> Result<X::Value, H::Error> {
            self.inner.$method(self.reading.watch(helper))
        }
    )+};
}

impl<'de, X: Visitor<'de>> Visitor<'de> for Watched<'_, X> {
    type Value = X::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.expecting(f)
    }

    pass_on_data! {
        visit_none() visit_unit() visit_bool(it: bool) visit_char(it: char)
        visit_i8(it: i8) visit_i16(it: i16) visit_i32(it: i32) visit_i64(it: i64) visit_i128(it: i128)
        visit_u8(it: u8) visit_u16(it: u16) visit_u32(it: u32) visit_u64(it: u64) visit_u128(it: u128)
        visit_f32(it: f32) visit_f64(it: f64)
        visit_str(it: &str) visit_borrowed_str(it: &'de str) visit_string(it: String)
        visit_bytes(it: &[u8]) visit_borrowed_bytes(it: &'de [u8]) visit_byte_buf(it: Vec<u8>)
    }

    pass_on_helpers! {
        visit_some(Deserializer) visit_newtype_struct(Deserializer)
        visit_seq(SeqAccess) visit_map(MapAccess) visit_enum(EnumAccess)
    }
}

impl<'de, X: DeserializeSeed<'de>> DeserializeSeed<'de> for Watched<'_, X> {
    type Value = X::Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<X::Value, D::Error> {
        self.inner.deserialize(self.reading.watch(deserializer))
    }
}

macro_rules! pass_on_seed {
    ($method:ident -> $result:ty) => {
        fn $method<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<$result, X::Error> {
            self.inner.$method(self.reading.watch(seed))
        }
    };
}

impl<'de, X: SeqAccess<'de>> SeqAccess<'de> for Watched<'_, X> {
    type Error = X::Error;

    pass_on_seed!(next_element_seed -> Option<S::Value>);

    fn size_hint(&self) -> Option<usize> {
        self.inner.size_hint()
    }
}

impl<'de, X: MapAccess<'de>> MapAccess<'de> for Watched<'_, X> {
    type Error = X::Error;

    pass_on_seed!(next_key_seed -> Option<S::Value>);
    pass_on_seed!(next_value_seed -> S::Value);

    fn size_hint(&self) -> Option<usize> {
        self.inner.size_hint()
    }
}

impl<'a, 'de, X: EnumAccess<'de>> EnumAccess<'de> for Watched<'a, X> {
    type Error = X::Error;
    type Variant = Watched<'a, X::Variant>;

    fn variant_seed<S>(self, seed: S) -> Result<(S::Value, Self::Variant), X::Error>
    where
        S: DeserializeSeed<'de>,
    {
        let (name, content) = self.inner.variant_seed(seed)?;
        Ok((name, self.reading.watch(content)))
    }
}

impl<'de, X: VariantAccess<'de>> VariantAccess<'de> for Watched<'_, X> {
    type Error = X::Error;

    pass_on_hints!(tuple_variant(length: usize));

    fn unit_variant(self) -> Result<(), X::Error> {
        self.inner.unit_variant()
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, X::Error> {
        self.inner.newtype_variant_seed(self.reading.watch(seed))
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, X::Error> {
        match self.reading.meet(Struct { name: VARIANT, fields }) {
            Some(question) => visitor.visit_map(question),
            None => self.inner.struct_variant(fields, self.reading.watch(visitor)),
        }
    }
}
