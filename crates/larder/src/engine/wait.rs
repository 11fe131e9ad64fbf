//! A caller's wait for a flight.

use std::future::pending;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use larder_freshness::{Decision, State};

use super::read::{Answer, Reader, is_hit};
use super::{Engine, Fault, Key, Value};
use crate::cycle::Dependency;
use crate::error::Error;
use crate::flight::{Flight, Outcome, depend_on};
use crate::reading::Source;
use crate::runtime::sleep;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Leader,
    Joiner,
}

pub(super) struct Waiter<K, V, E> {
    pub(super) flight: Flight<K, V, E>,
    role: Role,
    /// What the state machine said, which tells how long to wait and what a failure means.
    decision: Decision,
    /// Whether the flight has yet to bring an old value from the shared store.
    expects_copy: bool,
    dependency: Option<Dependency>,
}

impl<K: Key, V: Value, E: Fault> Waiter<K, V, E> {
    /// Call under the flight's gate.
    #[inline]
    pub(super) fn new(
        flight: Flight<K, V, E>,
        role: Role,
        decision: Decision,
        waits: bool,
    ) -> Self {
        if waits {
            flight.state().note_waiter();
        }
        Self {
            expects_copy: !flight.state().has_copied(),
            flight,
            role,
            decision,
            dependency: None,
        }
    }

    /// Fails if the caller is a loader that the flight is itself waiting for.
    #[inline]
    pub(super) fn depend(&mut self) -> Result<(), Error<E>> {
        self.dependency = depend_on(&self.flight)?;
        Ok(())
    }

    /// `None` if the read has to start over.
    pub(super) async fn wait(
        mut self,
        engine: &Arc<Engine<K, V, E>>,
        reader: &mut Reader<K, V, E>,
    ) -> Option<Answer<V, E>> {
        // The load has a timer of its own, but on a runtime that may have stalled.
        let mut give_up = pin!(sleep(engine.longest_flight()));
        let mut source = Source::Local;
        let outcome = loop {
            let patience =
                if let Decision::Wait(time) = self.decision { time } else { Duration::MAX };
            tokio::select! {
                biased;
                outcome = self.flight.outcome() => break outcome.clone(),
                () = copied(&self.flight), if self.expects_copy => {
                    (self.expects_copy, reader.vouched, source) = (false, Some(true), Source::Store);
                    let Some(seen) = engine.see(self.flight.key()) else { continue };
                    self.decision = seen.standing.decide(true);
                    if is_hit(self.decision) {
                        return Some(Ok(seen.into_reading(source)));
                    }
                }
                () = sleep(patience) => {
                    self.decision = Decision::LoadOrStandIn;
                    if let Some(seen) = engine.see(self.flight.key())
                        && seen.standing.state() != State::Expired
                    {
                        return Some(Ok(seen.into_reading(source)));
                    }
                }
                () = &mut give_up => break engine.land(&self.flight, Err(engine.timeout())),
            }
        };
        // The next flight begins after this read did, so one retry is enough.
        let must_retry = outcome.beaten && self.role == Role::Joiner && reader.may_retry;
        if must_retry {
            reader.vouched = None;
        }
        (!must_retry).then(|| self.conclude(engine, outcome))
    }

    /// The old value is looked up afresh, so one that was invalidated meanwhile never stands in.
    #[inline]
    pub(super) fn conclude(
        &self,
        engine: &Engine<K, V, E>,
        outcome: Outcome<K, V, E>,
    ) -> Answer<V, E> {
        if outcome.result.is_err()
            && (self.decision != Decision::Load
                || self.expects_copy && self.flight.state().has_copied())
            && let Some(seen) = engine.see(self.flight.key())
        {
            return Ok(seen.into_reading(Source::Local));
        }
        outcome.receive()
    }
}

async fn copied<K, V, E>(flight: &Flight<K, V, E>) {
    match &flight.state().copied {
        Some(copied) => *copied.wait().await,
        None => pending().await,
    }
}
