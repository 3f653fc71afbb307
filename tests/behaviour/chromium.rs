//! Headless Chromium, driven by its DevTools protocol over a pipe.

use std::process::Stdio;

use base64::Engine;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStdout, Command};

use crate::support::PATIENCE;

pub(crate) struct Browser {
    child: Child,
    answers: BufReader<ChildStdout>,
    session: Option<String>,
    calls: u64,
    /// Exceptions, and violations of the page's security policy.
    pub(crate) complaints: Vec<Value>,
    _profile: tempfile::TempDir,
}

impl Browser {
    pub(crate) async fn open(url: &str) -> Self {
        let profile = tempfile::tempdir().unwrap();
        // The protocol is on descriptors 3 and 4. Only root has to go without the sandbox.
        let launch = r#"[ "$(id -u)" != 0 ] || set -- "$@" --no-sandbox; exec "${CHROMIUM:-chromium}" "$@" 3<&0 4>&1 >/dev/null 2>&1"#;
        let flags = "--headless --remote-debugging-pipe --disable-gpu --disable-quic --no-first-run --no-proxy-server \
                     --disable-background-networking --disable-component-update --disable-sync --hide-scrollbars";
        let mut command = Command::new("sh");
        command.args(["-c", launch, "sh"]).args(flags.split_whitespace());
        command.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
        command.arg(format!("--user-data-dir={}", profile.path().display()));
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let answers = BufReader::new(child.stdout.take().unwrap());
        let mut browser = Self {
            child,
            answers,
            session: None,
            calls: 0,
            complaints: Vec::new(),
            _profile: profile,
        };

        let target = browser.call("Target.createTarget", json!({ "url": "about:blank" })).await;
        let attached = browser
            .call(
                "Target.attachToTarget",
                json!({ "targetId": target["targetId"], "flatten": true }),
            )
            .await;
        browser.session = attached["sessionId"].as_str().map(str::to_owned);
        browser.call("Runtime.enable", json!({})).await;
        browser.call("Log.enable", json!({})).await;
        browser.call("Emulation.setFocusEmulationEnabled", json!({ "enabled": true })).await;
        browser.call("Page.navigate", json!({ "url": url })).await;
        browser
    }

    async fn call(&mut self, method: &str, params: Value) -> Value {
        self.calls += 1;
        let mut message = json!({ "id": self.calls, "method": method, "params": params });
        if let Some(session) = &self.session {
            message["sessionId"] = json!(session);
        }
        self.child
            .stdin
            .as_mut()
            .unwrap()
            .write_all(format!("{message}\0").as_bytes())
            .await
            .unwrap();
        loop {
            let mut bytes = Vec::new();
            tokio::time::timeout(4 * PATIENCE, self.answers.read_until(0, &mut bytes))
                .await
                .unwrap()
                .unwrap();
            assert_eq!(bytes.pop(), Some(0), "Chromium is not running; scripts/test installs it");
            let mut answer: Value = serde_json::from_slice(&bytes).unwrap();
            if answer["id"] == self.calls {
                assert!(answer["error"].is_null(), "{method}: {answer}");
                return answer["result"].take();
            } else if answer["method"] == "Runtime.exceptionThrown"
                || answer["params"]["entry"]["source"] == "security"
            {
                self.complaints.push(answer);
            }
        }
    }

    pub(crate) async fn evaluate(&mut self, script: &str) -> Value {
        self.call("Runtime.evaluate", json!({ "expression": script, "returnByValue": true })).await
            ["result"]["value"]
            .take()
    }

    pub(crate) async fn until(&mut self, condition: &str) {
        let deadline = tokio::time::Instant::now() + PATIENCE;
        while self.evaluate(condition).await != true {
            assert!(
                tokio::time::Instant::now() < deadline,
                "never {condition}\n{}",
                self.evaluate("document.body.innerText").await
            );
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
    }

    /// Waits until a person could read `text` on the page.
    pub(crate) async fn shows(&mut self, text: &str) {
        self.until(&format!("document.body.innerText.includes({})", json!(text))).await;
    }

    /// Presses Enter, Tab, Escape or End.
    pub(crate) async fn press(&mut self, key: &str) {
        let code = [("Tab", 9), ("Enter", 13), ("Escape", 27), ("End", 35)]
            .into_iter()
            .find(|(name, _)| *name == key)
            .unwrap()
            .1;
        let text = if key == "Enter" { "\r" } else { "" };
        for kind in ["keyDown", "keyUp"] {
            self.call(
                "Input.dispatchKeyEvent",
                json!({ "type": kind, "key": key, "windowsVirtualKeyCode": code, "text": text }),
            )
            .await;
        }
    }

    /// Presses Tab until the element with this id has the focus.
    pub(crate) async fn tab_to(&mut self, id: &str) {
        for _ in 0..30 {
            if self.evaluate("document.activeElement.id").await == id {
                return;
            }
            self.press("Tab").await;
        }
        panic!("Tab doesn't reach {id}");
    }

    /// Types into the field that has the focus, and presses Enter.
    pub(crate) async fn submit(&mut self, text: &str) {
        self.call("Input.insertText", json!({ "text": text })).await;
        self.press("Enter").await;
    }

    pub(crate) async fn emulate(&mut self, width: u32, scheme: &str) {
        let screen =
            json!({ "width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false });
        self.call("Emulation.setDeviceMetricsOverride", screen).await;
        self.call(
            "Emulation.setEmulatedMedia",
            json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] }),
        )
        .await;
    }

    /// Saves the whole page under `target/tmp`.
    pub(crate) async fn screenshot(&mut self, name: &str) {
        let shot =
            self.call("Page.captureScreenshot", json!({ "captureBeyondViewport": true })).await;
        let png = base64::engine::general_purpose::STANDARD
            .decode(shot["data"].as_str().unwrap())
            .unwrap();
        std::fs::write(format!("{}/{name}.png", env!("CARGO_TARGET_TMPDIR")), png).unwrap();
    }

    /// Closing its pipe ends it, with the processes that it started.
    pub(crate) async fn close(mut self) {
        drop(self.child.stdin.take());
        let _ = tokio::time::timeout(PATIENCE, self.child.wait()).await;
    }
}
