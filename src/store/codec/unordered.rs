//! Comparing encoded values without knowing their type.

use std::fmt;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};

/// A hash of any data, in which the order of a map's or a list's members doesn't count.
#[derive(PartialEq, Hash)]
pub(super) struct Unordered(u64);

impl Unordered {
    fn of(kind: &str, data: impl Hash) -> Self {
        Self(BuildHasherDefault::<DefaultHasher>::new().hash_one((kind, data)))
    }
}

impl<'a> Deserialize<'a> for Unordered {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self(0))
    }
}

macro_rules! scalars {
    ($($visit:ident($type:ty) $(.$bits:ident())?,)+) => {$(
        fn $visit<E>(self, data: $type) -> Result<Self, E> {
            Ok(Self::of(stringify!($type), data$(.$bits())?))
        }
    )+};
}

impl<'a> Visitor<'a> for Unordered {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("anything")
    }

    scalars! {
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_f64(f64).to_bits(),
        visit_str(&str),
        visit_bytes(&[u8]),
    }

    fn visit_unit<E>(self) -> Result<Self, E> {
        Ok(Self::of("nil", ()))
    }

    fn visit_seq<A: SeqAccess<'a>>(mut self, mut list: A) -> Result<Self, A::Error> {
        while let Some(Self(item)) = list.next_element()? {
            self.0 = self.0.wrapping_add(item);
        }
        Ok(Self::of("list", self))
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry::<Self, Self>()? {
            self.0 = self.0.wrapping_add(Self::of("member", member).0);
        }
        Ok(Self::of("map", self))
    }
}
