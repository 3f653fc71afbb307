//! A body far over the limit passes in bounded memory.

use crate::meter;
use crate::support::*;
use axum::body::Body;
use bytes::Bytes;
use futures_util::stream::{self, StreamExt};
use http_body_util::{BodyExt, Empty};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use tower_output_cache::CachePolicy;

const MIB: usize = 1 << 20;

#[tokio::test(flavor = "multi_thread")]
async fn half_a_gibibyte_passes_with_the_process_under_100_mib() {
    meter::alone(pass_the_body()).await;
}

async fn pass_the_body() {
    let chunks =
        || stream::repeat_with(|| Ok::<_, std::io::Error>(vec![7_u8; MIB / 16])).take(512 * 16);
    let address = listen(app(
        Origin::new().respond(move |_| Body::from_stream(chunks())),
        CachePolicy::ttl(HOUR),
    ))
    .await;
    let client = Client::builder(TokioExecutor::new()).build_http::<Empty<Bytes>>();
    let mut body =
        client.get(format!("http://{address}/1").parse().unwrap()).await.unwrap().into_body();
    let (mut received, mut checked) = (0, 0);
    while let Some(frame) = body.frame().await {
        received += frame.unwrap().into_data().unwrap().len();
        if received >= checked + 32 * MIB || received == 512 * MIB {
            checked = received;
            assert!(meter::resident_bytes() < 100 * MIB);
        }
    }
    assert_eq!(received, 512 * MIB);
}
