//! `GET /`: one document, whose policy lets only its own style and script run.

use std::sync::LazyLock;

use axum::response::{Html, IntoResponse};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::{CONTENT_SECURITY_POLICY, REFERRER_POLICY};
use sha2::{Digest, Sha256};

struct Page {
    html: String,
    policy: String,
}

static PAGE: LazyLock<Page> = LazyLock::new(|| {
    // A browser hashes the text with its line ends made plain.
    let [style, script] =
        [include_str!("page.css"), include_str!("page.js")].map(|text| text.replace('\r', ""));
    let hash = |text: &str| STANDARD.encode(Sha256::digest(text));
    Page {
        html: include_str!("page.html")
            .replace("/* page.css */", &style)
            .replace("/* page.js */", &script),
        policy: format!(
            "default-src 'none'; style-src 'sha256-{}'; script-src 'sha256-{}'; connect-src 'self'; img-src data:; \
             base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
            hash(&style),
            hash(&script),
        ),
    }
});

pub(super) async fn page() -> impl IntoResponse {
    let page = &*PAGE;
    (
        [(CONTENT_SECURITY_POLICY, page.policy.as_str()), (REFERRER_POLICY, "no-referrer")],
        Html(page.html.as_str()),
    )
}
