//! The chart in the docs, as SVG.

use std::fmt::Write;

const LEFT: f64 = 200.0;
const FULL: f64 = 400.0;
const ROW: usize = 38;

/// Two bars for each contender: its share of the bare handler's rate at 1 KiB and at 64 KiB.
pub fn draw(bars: &[(&str, [f64; 2])]) -> String {
    let (height, end) = (60 + ROW * bars.len(), LEFT + FULL);
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 680 {height}" width="680" font-family="sans-serif" font-size="13" fill="#1b1f26">
<rect width="680" height="{height}" fill="#fff"/>
<text x="12" y="24" font-weight="bold">A hot hit over HTTP, as a share of a bare handler's rate</text>
<path d="M{end} 46V{height}" stroke="#b9c0ca" stroke-dasharray="3 3"/>
<text x="{end}" y="42" text-anchor="middle" font-size="11" fill="#576070">bare</text>
"##
    );
    for (row, (name, shares)) in bars.iter().enumerate() {
        let top = 52 + ROW * row;
        let colours = if name.starts_with("this crate") {
            ["#1560c4", "#75b0ff"]
        } else {
            ["#576070", "#b9c0ca"]
        };
        let _ = writeln!(
            svg,
            r#"<text x="{}" y="{}" text-anchor="end">{name}</text>"#,
            LEFT - 10.0,
            top + 19
        );
        for (bar, size) in ["1 KiB", "64 KiB"].iter().enumerate() {
            let (y, width, share, colour) =
                (top + 15 * bar, FULL * shares[bar], shares[bar], colours[bar]);
            let _ = writeln!(
                svg,
                r#"<rect x="{LEFT}" y="{y}" width="{width:.0}" height="13" fill="{colour}"/>"#
            );
            let _ = writeln!(
                svg,
                r#"<text x="{:.0}" y="{}" font-size="11">{share:.2}, {size}</text>"#,
                LEFT + width + 5.0,
                y + 11
            );
        }
    }
    svg + "</svg>\n"
}
