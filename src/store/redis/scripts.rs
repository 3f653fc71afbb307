//! The Lua scripts, and how one is called.

use std::sync::LazyLock;

use redis::aio::MultiplexedConnection;
use redis::{Cmd, ErrorKind, FromRedisValue, RedisResult, ServerErrorKind};

/// Room for a fill's script, which spares the command from growing step by step.
const USUAL_ARGUMENTS: usize = 28;
const USUAL_BYTES: usize = 512;

pub(super) struct Script {
    source: &'static str,
    hash: String,
}

macro_rules! scripts {
    ($($name:ident = $($file:literal)+;)+) => {
        $(pub(super) static $name: LazyLock<Script> =
            LazyLock::new(|| Script::new(concat!($(include_str!(concat!("lua/", $file, ".lua"))),+)));)+

        static ALL: &[&LazyLock<Script>] = &[$(&$name),+];
    };
}

scripts! {
    GREET = "prelude" "greet";
    BEGIN = "prelude" "stamps" "begin";
    COMMIT = "prelude" "records" "stamps" "commit";
    INVALIDATE = "prelude" "invalidate" "append";
    EXPIRE = "prelude" "expire" "append";
    FOLLOW = "prelude" "records" "follow";
    RENEW = "prelude" "records" "term" "tail" "renew";
    ACKNOWLEDGE = "acknowledge";
    TALLY = "prelude" "tally";
    READ = "prelude" "read";
    RELAY = "relay";
    SAMPLE = "sample";
    LEAVE = "term" "leave";
    FORGET = "forget";
    REPLACE = "replace";
}

impl Script {
    fn new(source: &'static str) -> Self {
        Self { source, hash: redis::Script::new(source).get_hash().to_owned() }
    }

    /// Each source is hashed only once.
    pub(super) fn of_addition(source: &'static str) -> std::sync::Arc<Self> {
        use std::sync::{Arc, Mutex};
        static KNOWN: Mutex<Vec<Arc<Script>>> = Mutex::new(Vec::new());
        let mut known = crate::util::lock(&KNOWN);
        known.iter().find(|script| script.source == source).cloned().unwrap_or_else(|| {
            let script = Arc::new(Self::new(source));
            known.push(Arc::clone(&script));
            script
        })
    }

    /// The start of a command that runs it whether or not the server knows it.
    pub(super) fn by_text(&self) -> Cmd {
        let mut command = redis::cmd("EVAL");
        command.arg(self.source);
        command
    }

    /// Runs the script by its hash, or by its text if the server has forgotten it. `arguments`
    /// adds the number of keys, the keys and the rest.
    pub(super) async fn call<T: FromRedisValue>(
        &self,
        connection: &mut MultiplexedConnection,
        arguments: impl Fn(&mut Cmd),
    ) -> RedisResult<T> {
        let command = |name: &str, script: &str| {
            let mut command = Cmd::with_capacity(USUAL_ARGUMENTS, USUAL_BYTES);
            arguments(command.arg(name).arg(script));
            command
        };
        match command("EVALSHA", &self.hash).query_async(connection).await {
            Err(error) if error.kind() == ErrorKind::Server(ServerErrorKind::NoScript) => {
                command("EVAL", self.source).query_async(connection).await
            }
            result => result,
        }
    }
}

/// Adds commands that load every script, so that no request pays a round trip for that.
pub(super) fn load_all(pipeline: &mut redis::Pipeline) {
    for script in ALL {
        pipeline.cmd("SCRIPT").arg("LOAD").arg(script.source);
    }
}
