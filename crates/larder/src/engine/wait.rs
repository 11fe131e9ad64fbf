//! A caller's wait for a flight.

use std::future::pending;
use std::mem;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use larder_clock::Tick;
use larder_freshness::{Decision, State};

use super::look::is_hit;
use super::reader::{Answer, Reader, Waiter};
use super::{Engine, Fault, Key, Value};
use crate::flight::{Flight, Outcome};
use crate::reading::Source;
use crate::runtime::sleep;

impl Waiter {
    /// `None` if the read has to start over.
    pub(super) async fn wait<K: Key, V: Value, E: Fault>(
        mut self,
        engine: &Arc<Engine<K, V, E>>,
        flight: &Flight<K, V, E>,
        reader: &mut Reader,
    ) -> Option<Answer<V, E>> {
        // The load has a timer of its own, but on a runtime that may have stalled.
        let mut give_up = pin!(sleep(engine.longest_flight()));
        let mut source = Source::Local;
        let outcome = loop {
            let patience =
                if let Decision::Wait(time) = self.decision { time } else { Duration::MAX };
            tokio::select! {
                biased;
                outcome = flight.outcome() => break outcome.clone(),
                good_until = copied(flight), if self.expects_copy => {
                    // The next attempt finds the copy untrusted, and asks the store about it.
                    if self.came_after(good_until) && mem::take(&mut reader.may_doubt_a_copy) {
                        return None;
                    }
                    (self.expects_copy, source) = (false, Source::Store);
                    let Some(seen) = engine.see(flight.key()) else { continue };
                    self.decision = seen.standing.decide(true);
                    if is_hit(self.decision) {
                        return Some(Ok(seen.into_reading(source)));
                    }
                }
                () = sleep(patience) => {
                    self.decision = Decision::LoadOrStandIn;
                    if let Some(seen) = engine.see(flight.key())
                        && seen.standing.state() != State::Expired
                    {
                        return Some(Ok(seen.into_reading(source)));
                    }
                }
                () = &mut give_up => break engine.land_error(flight, engine.timeout()),
            }
        };
        let stand_in = flight
            .state()
            .copied
            .as_ref()
            .and_then(|copied| copied.get())
            .filter(|_| self.expects_copy && outcome.result.is_err());
        let good_until = stand_in.map_or(outcome.good_until, |copy| outcome.good_until.min(*copy));
        // The next flight begins after this read did, so one retry is enough.
        if self.came_after(good_until) && mem::take(&mut reader.may_retry) {
            reader.vouched = None;
            return None;
        }
        Some(self.conclude(engine, flight, outcome))
    }

    fn came_after(&self, good_until: Tick) -> bool {
        self.joined.is_some_and(|joined| joined >= good_until)
    }

    /// The old value is looked up afresh, so one that was invalidated meanwhile never stands in.
    #[inline(always)]
    pub(super) fn conclude<K: Key, V: Value, E: Fault>(
        &self,
        engine: &Engine<K, V, E>,
        flight: &Flight<K, V, E>,
        outcome: Outcome<K, V, E>,
    ) -> Answer<V, E> {
        if outcome.result.is_err()
            && (self.decision != Decision::Load || self.expects_copy && flight.state().has_copied())
            && let Some(seen) = engine.see(flight.key())
        {
            return Ok(seen.into_reading(Source::Local));
        }
        outcome.receive()
    }
}

async fn copied<K, V, E>(flight: &Flight<K, V, E>) -> Tick {
    match &flight.state().copied {
        Some(copied) => *copied.wait().await,
        None => pending().await,
    }
}
