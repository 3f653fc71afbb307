//! What browsers ask for: compressed pages, and parts of pages.

mod compression_inside;
mod fragments;
mod precompress;

use std::io::Read;

use crate::support::Seen;

const AE: &str = "accept-encoding";
const BROWSER: (&str, &str) = (AE, "gzip, deflate, br, zstd");

/// HTML of about this length, which starts with `text`.
fn page(text: &str, length: usize) -> String {
    let mut random = fastrand::Rng::with_seed(1);
    let mut page = text.to_owned();
    while page.len() < length {
        let id = random.u32(..100_000);
        page += &format!("<li><a href=\"/products/{id}\">Teapot {}</a></li>\n", id % 97);
    }
    page
}

/// The body as a client sees it.
fn decoded(seen: &Seen) -> String {
    let body = &seen.body[..];
    let mut reader: Box<dyn Read> = match seen.header("content-encoding") {
        "" => Box::new(body),
        "gzip" => Box::new(flate2::read::GzDecoder::new(body)),
        "br" => Box::new(brotli::Decompressor::new(body, 4096)),
        "zstd" => Box::new(zstd::Decoder::new(body).unwrap()),
        other => panic!("{other}"),
    };
    let mut text = String::new();
    reader.read_to_string(&mut text).unwrap();
    text
}

fn varies_by(seen: &Seen, name: &str) -> bool {
    let lines = seen.headers.get_all("vary").iter().map(|line| line.to_str().unwrap());
    lines.flat_map(|line| line.split(',')).any(|listed| listed.trim() == name)
}
