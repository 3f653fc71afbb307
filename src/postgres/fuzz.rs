//! The fuzzer's target for what is read from the store and from a URL.

use super::bookmark::Bookmark;
use super::url::Settings;

pub(crate) fn text(input: &[u8]) {
    if let Some(bookmark) = Bookmark::decode(input) {
        assert!(!bookmark.applied.to_string().contains(['\'', '\\']));
        assert_eq!(Bookmark::decode(bookmark.encode().as_bytes()), Some(bookmark));
    }
    let (text, secret) =
        (String::from_utf8_lossy(input), format!("secret{:x}", crc32fast::hash(input)));
    for url in [
        format!("postgres://app:{secret}{text}@host/shop"),
        format!("postgres://app:{text}{secret}@host/shop"),
        format!("postgres://app:{secret}@{text}"),
        format!("password={secret}{text}"),
    ] {
        let error = Settings::parse(&url).err();
        assert!(!format!("{error:?}").contains(&secret), "{url} shows {error:?}");
    }
}
