//! Comparing encoded values without knowing their type.

use std::fmt;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};

/// A hash of any data, in which the order of a map's or a list's members doesn't count.
#[derive(Default, PartialEq)]
pub(super) struct Unordered {
    hash: u64,
    /// How many numbers, texts and the like it has, beside the keys of maps.
    pub(super) scalars: usize,
}

impl Unordered {
    fn of(kind: &str, data: impl Hash, scalars: usize) -> Self {
        Self { hash: BuildHasherDefault::<DefaultHasher>::new().hash_one((kind, data)), scalars }
    }

    fn add(&mut self, member: Self) {
        self.hash = self.hash.wrapping_add(member.hash);
        self.scalars += member.scalars;
    }
}

impl<'a> Deserialize<'a> for Unordered {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

macro_rules! scalars {
    ($($visit:ident($type:ty) $(.$bits:ident())?,)+) => {$(
        fn $visit<E>(self, data: $type) -> Result<Self, E> {
            Ok(Self::of(stringify!($type), data$(.$bits())?, 1))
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
        Ok(Self::of("nil", (), 0))
    }

    fn visit_seq<A: SeqAccess<'a>>(mut self, mut list: A) -> Result<Self, A::Error> {
        while let Some(item) = list.next_element()? {
            self.add(item);
        }
        Ok(Self::of("list", self.hash, self.scalars))
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((key, value)) = map.next_entry::<Self, Self>()? {
            self.add(Self::of("member", (key.hash, value.hash), value.scalars));
        }
        Ok(Self::of("map", self.hash, self.scalars))
    }
}
