//! The examples as real processes, and an HTTP client for them.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, ChildStdout, Command, Stdio};

use axum::body::Body;
use http::Request;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;

use super::{PATIENCE, Seen};

/// A running example, stopped when it is dropped.
pub(crate) struct Example {
    /// The first URL that it printed.
    pub(crate) base: String,
    child: Child,
    output: BufReader<ChildStdout>,
}

impl Example {
    pub(crate) fn start(name: &str, arguments: &[&str], environment: &[(&str, &str)]) -> Self {
        let directory =
            std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join("examples");
        let mut command = Command::new(directory.join(name));
        let child = command
            .args(arguments)
            .env_remove("CACHE_URL")
            .envs(environment.iter().copied())
            .stdout(Stdio::piped())
            .spawn();
        let mut child = child.expect("the example is built; `cargo build --examples` does that");
        let output = BufReader::new(child.stdout.take().unwrap());
        let mut example = Self { base: String::new(), child, output };
        let line = example.line_with("http://");
        let url = line[line.find("http://").unwrap()..].split_whitespace().next().unwrap();
        example.base = url.trim_end_matches(['.', ',']).to_owned();
        example
    }

    /// The next line of its output that contains `words`.
    pub(crate) fn line_with(&mut self, words: &str) -> String {
        let mut lines = self.output.by_ref().lines().map(Result::unwrap);
        lines.find(|line| line.contains(words)).expect("the example prints it before it ends")
    }

    pub(crate) async fn send(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &str,
    ) -> Seen {
        fetch(
            super::request(method, &format!("{}{path}", self.base), headers)
                .map(|_| Body::from(body.to_owned())),
        )
        .await
    }
}

impl Drop for Example {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Sends a request over a new connection.
pub(crate) async fn fetch(request: Request<Body>) -> Seen {
    let response = Client::builder(TokioExecutor::new()).build_http().request(request);
    Seen::read(tokio::time::timeout(PATIENCE, response).await.unwrap().unwrap().map(Body::new))
        .await
}
