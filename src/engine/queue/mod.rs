//! The fill queue: how a cold cache warms under more load than its handlers can bear.
//!
//! Left alone, misses queue first in, first out, inside the handler's pool or the runtime. Each
//! client hangs up just before it is served, its fill is dropped, and nothing is ever stored. So
//! they queue here instead, in an order in which the fills that start also finish.
//!
//! A fill passes up to two [`Gate`]s. The first is the user's cap for a policy, and can refuse it.
//! The second belongs to its route, finds its own [`limit`] and [`pace`], and only reorders.

mod gate;
mod limit;
mod line;
mod pace;
mod permit;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use quick_cache::DefaultHashBuilder;

use self::gate::{Gate, GatePermit};
use self::permit::Cap;
pub(super) use self::permit::Permit;
#[cfg(feature = "values")]
pub(super) use self::permit::in_enclosing_fills;
use super::query::Query;
use crate::Reason;
use crate::store::key::Key;
use crate::util::lock;

/// Past this many gates, those that no fill is using are forgotten.
const MAX_IDLE_GATES: usize = 4096;

#[derive(Default)]
pub(super) struct FillQueue {
    gates: Mutex<HashMap<GateId, Arc<Gate>, DefaultHashBuilder>>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum GateId {
    Cap(Cap),
    Route(u64),
}

impl FillQueue {
    /// Waits until a fill of `slot` may run, and calls `on_wait` before each wait. Only a cap refuses.
    pub(super) async fn admit(
        &self,
        query: &Query,
        slot: Key,
        mut on_wait: impl FnMut(),
    ) -> Result<Permit, Reason> {
        let mut queued = None;
        let mut permits: [Option<GatePermit>; 2] = [None, None];
        for (id, held) in gate_ids(query).into_iter().zip(&mut permits) {
            let Some(id) = id else { continue };
            let permit = held.insert(self.gate(id).enter(slot, query.arrival));
            if !permit.is_through() {
                queued.get_or_insert_with(|| {
                    query.engine.counters().fill_queued(query.handler.route)
                });
                on_wait();
            }
            if !permit.wait(query.queue_deadline()).await {
                match id {
                    GateId::Cap(_) => return Err(Reason::Overloaded),
                    GateId::Route(_) => permit.force(),
                }
            }
        }
        Ok(permit_from(query, permits))
    }

    /// [`Self::admit`] for a fill that may turn out to be needless. `None` if its gates have no room,
    /// or have had to hold fills back.
    pub(super) fn admit_if_free(&self, query: &Query) -> Option<Permit> {
        let mut permits: [Option<GatePermit>; 2] = [None, None];
        for (id, held) in gate_ids(query).into_iter().zip(&mut permits) {
            if let Some(id) = id {
                *held = Some(self.gate(id).enter_if_calm()?);
            }
        }
        Some(permit_from(query, permits))
    }

    /// Runs a handler that no request is waiting for. `None` if its fills are overloaded or have no
    /// place left under their cap. It is dropped as soon as one of them has to queue.
    pub(super) async fn run_in_spare_room<F: Future>(
        &self,
        query: &Query,
        handler: F,
    ) -> Option<F::Output> {
        let route = self.gate(GateId::Route(query.handler.number));
        let cap = cap_of(query).map(|cap| (cap, self.gate(GateId::Cap(cap))));
        let route_is_wanted = route.line_joined();
        let cap_is_wanted = cap.as_ref().map_or(&route, |(_, gate)| gate).line_joined();
        let place = match &cap {
            _ if !route.is_calm() => return None,
            Some((cap, gate)) => Some((*cap, Arc::clone(gate).enter_if_calm()?)),
            None => None,
        };
        let mut permit = Permit::new(place, None);
        tokio::select! {
            biased;
            () = route_is_wanted => None,
            () = cap_is_wanted => None,
            output = permit.start().run(Box::pin(handler)) => Some(output),
        }
    }

    /// One more request waits for a fill that is queued, which moves that up.
    pub(super) fn promote(&self, query: &Query, slot: Key) {
        for id in gate_ids(query).into_iter().flatten() {
            self.gate(id).promote(&slot, query.arrival);
        }
    }

    fn gate(&self, id: GateId) -> Arc<Gate> {
        let mut gates = lock(&self.gates);
        if gates.len() >= MAX_IDLE_GATES && !gates.contains_key(&id) {
            gates.retain(|_, gate| Arc::strong_count(gate) > 1);
        }
        let cap = if let GateId::Cap(cap) = id { cap.fills } else { usize::MAX };
        Arc::clone(gates.entry(id).or_insert_with(|| Gate::new(cap)))
    }
}

fn permit_from(query: &Query, [cap, route]: [Option<GatePermit>; 2]) -> Permit {
    let route_limit = route.as_ref().and_then(|permit| permit.gate().limit());
    let limit = query.options.max_concurrent_fills.into_iter().chain(route_limit).min();
    query.engine.counters().fill_limit(query.handler.route, limit);
    Permit::new(cap_of(query).zip(cap), route)
}

fn cap_of(query: &Query) -> Option<Cap> {
    query.options.max_concurrent_fills.map(|fills| Cap { id: query.handler.cap, fills })
}

/// Whether the caller is inside a fill that has a place under this request's cap.
pub(super) fn holds_cap(query: &Query) -> bool {
    permit::enclosing_fills(cap_of(query)).1
}

/// The gates that a fill passes, in order.
fn gate_ids(query: &Query) -> [Option<GateId>; 2] {
    let (is_inside_queued_fill, holds_cap) = permit::enclosing_fills(cap_of(query));
    let queues = query.options.fill_queue && !is_inside_queued_fill;
    [
        cap_of(query).filter(|_| !holds_cap).map(GateId::Cap),
        queues.then_some(GateId::Route(query.handler.number)),
    ]
}
