//! The shop's one HTML page.

use crate::db::{Details, Product};

pub fn catalog(products: &[Product]) -> String {
    let rows: String = products.iter().map(row).collect();
    include_str!("page.html").replace("<!-- products -->", &rows)
}

fn row(Product { id, details: Details { name, cents } }: &Product) -> String {
    let name = name.replace('&', "&amp;").replace('<', "&lt;");
    let price = format!("{}.{:02}", cents / 100, cents % 100);
    format!("<tr><td><a href=\"/products/{id}\">{name}</a></td><td>{price}</td></tr>\n")
}
