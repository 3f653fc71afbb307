//! Running one of an index's scripts on Redis.

use crate::engine::Engine;
use crate::store::key::Key;
use crate::store::script::ScriptCall;
use crate::{Error, ErrorKind};

/// The text of a script in `lua/`, made to answer `ok` and its strings, or `error` and a message. A
/// command that is forbidden or refused must cost a miss, and not open the breaker for every route.
macro_rules! script {
    ($name:literal) => {
        concat!(
            "local is_ok, answer = pcall(function()\n",
            include_str!(concat!("lua/", $name, ".lua")),
            "end)\n",
            "if is_ok then table.insert(answer, 1, 'ok') return answer end\n",
            "return {'error', type(answer) == 'table' and answer.err or tostring(answer)}\n",
        )
    };
}
pub(super) use script;

/// The part of the store that holds one index.
#[derive(Clone, Copy)]
pub(super) struct Redis<'a> {
    engine: &'a Engine,
    index: Key,
}

impl<'a> Redis<'a> {
    pub(super) fn new(engine: &'a Engine, index: Key) -> Self {
        Self { engine, index }
    }

    pub(super) fn is_the_store(self) -> bool {
        self.engine.additions().can_run_scripts()
    }

    /// Each of `keys` ends the name of one of the index's keys.
    pub(super) async fn run(
        self,
        source: &'static str,
        keys: &[&str],
        arguments: Vec<Vec<u8>>,
    ) -> Result<Vec<Vec<u8>>, Error> {
        let name = |key: &&str| format!("v:{:016x}:{key}", self.index.short());
        let keys = keys.iter().map(name).collect();
        let call = ScriptCall { source, keys, arguments, answer_size: 0, took_effect: None };
        let mut answer = self.engine.additions().run_script(&self.index, call).await?.into_iter();
        if answer.next().is_some_and(|status| status == b"ok") {
            return Ok(answer.collect());
        }
        let message = answer.next().unwrap_or_default();
        Err(Error::new(
            ErrorKind::Rejected,
            format!("Redis: {}", String::from_utf8_lossy(&message)),
        ))
    }
}

/// A number as an argument.
pub(super) fn text(number: impl ToString) -> Vec<u8> {
    number.to_string().into_bytes()
}
