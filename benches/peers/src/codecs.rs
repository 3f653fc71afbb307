//! lz4 beside zstd, on JSON.

use std::hint::black_box;
use std::time::Instant;

use crate::table::{heading, interleave};

/// A list of orders with random ids, prices and times, cut to `length`.
pub fn json(length: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(1);
    let words =
        ["green", "black", "smoked", "tea", "teapot", "mug", "tray", "stoneware", "large", "gift"];
    let mut text = String::from("[");
    while text.len() < length {
        let name = [(); 3].map(|()| words[random.usize(..words.len())]).join(" ");
        text += &format!(
            r#"{{"id":"{:032x}","name":"{name}","price":{{"cents":{},"currency":"EUR"}},"in_stock":{},"updated_at":"2026-{:02}-{:02}T{:02}:{:02}:00Z"}},"#,
            random.u128(..),
            random.u32(100..20_000),
            random.bool(),
            random.u8(1..13),
            random.u8(1..29),
            random.u8(..24),
            random.u8(..60),
        );
    }
    text.as_bytes()[..length].to_vec()
}

pub fn run() {
    heading(
        "Compressing JSON",
        &["Size", "Codec", "Share of the size", "Compress, ns", "Decompress, ns"],
    );
    for length in [4 << 10, 64 << 10] {
        let json = json(length);
        let with_zstd = || zstd::bulk::compress(&json, 1).expect("it compresses");
        let (lz4, zstd) = (lz4_flex::compress(&json), with_zstd());
        let mut decompressor = zstd::bulk::Decompressor::default();
        let times = interleave(crate::rounds(41), 4, |step| {
            let started = Instant::now();
            for _ in 0..100 {
                black_box(match step {
                    0 => lz4_flex::compress(&json),
                    1 => lz4_flex::decompress(&lz4, length).expect("it decompresses"),
                    2 => with_zstd(),
                    _ => decompressor.decompress(&zstd, length).expect("it decompresses"),
                });
            }
            started.elapsed().as_nanos() as f64 / 100.0
        });
        for ((name, compressed), times) in
            [("lz4", &lz4), ("zstd, level 1", &zstd)].into_iter().zip(times.chunks(2))
        {
            let share = compressed.len() as f64 / length as f64;
            println!(
                "| {} KiB | {name} | {share:.2} | {} | {} |",
                length >> 10,
                times[0].summary(),
                times[1].summary()
            );
        }
    }
}
