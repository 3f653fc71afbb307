//! One spelling for JSON bodies that differ only in spacing and in the order of keys.
//!
//! Numbers and strings keep the text they were sent with: two numbers that round to the same
//! float are still different numbers.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

/// Each level is parsed once for every level above it.
const MAX_DEPTH: usize = 32;

/// `None` if `body` isn't JSON, or is nested too deeply.
pub(crate) fn canonical(body: &[u8]) -> Option<Vec<u8>> {
    let mut output = Vec::with_capacity(body.len());
    write(serde_json::from_slice(body).ok()?, MAX_DEPTH, &mut output)?;
    Some(output)
}

fn write(value: &RawValue, depth: usize, output: &mut Vec<u8>) -> Option<()> {
    let text = value.get();
    match text.as_bytes().first()? {
        b'{' => {
            let Object(mut members) = serde_json::from_str(text).ok()?;
            // Stable, since parsers differ on which of a repeated key counts.
            members.sort_by(|a, b| a.0.cmp(&b.0));
            output.push(b'{');
            for (key, value) in members {
                serde_json::to_writer(&mut *output, &key).ok()?;
                output.push(b':');
                write(value, depth.checked_sub(1)?, output)?;
                output.push(b',');
            }
            output.push(b'}');
        }
        b'[' => {
            output.push(b'[');
            for item in serde_json::from_str::<Vec<&RawValue>>(text).ok()? {
                write(item, depth.checked_sub(1)?, output)?;
                output.push(b',');
            }
            output.push(b']');
        }
        _ => output.extend_from_slice(text.as_bytes()),
    }
    Some(())
}

/// An object's members, repeated keys included.
struct Object<'a>(Vec<(String, &'a RawValue)>);

impl<'a> Deserialize<'a> for Object<'a> {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'a> Visitor<'a> for Object<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut map: M) -> Result<Self, M::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
