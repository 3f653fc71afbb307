//! A Lua script of an addition that keeps data of its own in Redis.

pub(crate) type AnswerTest = fn(&[Vec<u8>]) -> bool;

#[cfg_attr(not(feature = "redis"), expect(dead_code, reason = "no other store runs scripts"))]
pub(crate) struct ScriptCall {
    /// It returns a list of strings. Its first key is the partition's head, and `keys` follow.
    pub(crate) source: &'static str,
    /// Without the partition's prefix.
    pub(crate) keys: Vec<String>,
    pub(crate) arguments: Vec<Vec<u8>>,
    /// How many bytes the answer is expected to have, if that is many.
    pub(crate) answer_size: usize,
    /// Says from the answer whether the call has changed something that a failover must not lose. Under
    /// `wait_for_replicas`, they then have to confirm it.
    pub(crate) took_effect: Option<AnswerTest>,
}
