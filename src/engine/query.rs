//! What one request asks of the engine. None of it changes while the request is answered.

use std::sync::Arc;

use tokio::time::Instant;

use super::Engine;
use super::handler_id::HandlerId;
use super::nested::Reader;
use crate::fill_options::FillOptions;
use crate::store::key::Key;
use crate::store::scope::Scope;

#[derive(Clone)]
pub(crate) struct Query {
    pub(super) engine: Arc<Engine>,
    pub(super) key: Key,
    /// The scopes known from the request.
    pub(super) scopes: Arc<[Scope]>,
    pub(super) options: FillOptions,
    pub(super) handler: HandlerId,
    /// When the request came, by the engine's ticks and by the clock.
    pub(super) arrival: u64,
    pub(super) started: Instant,
    /// The fill whose handler is asking, if any.
    pub(super) reader: Option<Reader>,
}

impl Query {
    pub(crate) fn new(
        engine: &Arc<Engine>,
        key: Key,
        scopes: Arc<[Scope]>,
        options: FillOptions,
        handler: HandlerId,
    ) -> Self {
        let (arrival, started, reader) = (engine.tick(), Instant::now(), Reader::current());
        Self { engine: Arc::clone(engine), key, scopes, options, handler, arrival, started, reader }
    }

    /// The same, as if it came now.
    pub(super) fn anew(&self) -> Self {
        Self { arrival: self.engine.tick(), started: Instant::now(), ..self.clone() }
    }

    /// When it stops waiting in the fill queue.
    pub(super) fn queue_deadline(&self) -> Instant {
        self.started + self.options.max_wait
    }

    pub(super) fn soft_deadline(&self) -> Option<Instant> {
        self.started.checked_add(self.options.soft_timeout?)
    }

    /// The slots of the fills that this request is a part of, innermost first.
    pub(super) fn enclosing_slots(&self) -> Vec<Key> {
        self.reader.iter().flat_map(|reader| reader.slots(self.engine.id())).collect()
    }
}
