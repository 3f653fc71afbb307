//! The fuzzer's target for what an index reads from Redis.

use super::Item;
use crate::semantic::guard;

/// An item whose vector has as many dimensions as the first byte says.
pub(crate) fn item(input: &[u8]) {
    let Some((dimensions, bytes)) = input.split_first() else { return };
    let Some(item) = Item::from_bytes(bytes, usize::from(*dimensions)) else { return };
    assert_eq!(item.to_bytes(), bytes);
    assert!((item.vector.similarity(&item.vector) - 1.0).abs() < 0.001);
    guard::accepts(&item.words, &guard::Opposites::default(), &item.words);
}
