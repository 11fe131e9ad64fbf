//! Asking the state machine about a key, and joining or beginning a flight if it says so.

use std::borrow::Borrow;
use std::hash::Hash;
use std::mem;
use std::sync::Arc;

use larder_freshness::{Decision, State};
use larder_store::Version;

use super::launch::Begun;
use super::look::{Doubt, Seen, is_hit};
use super::reader::{Reader, Step, Waiter};
use super::{Engine, Fault, Key, Value};
use crate::error::{Error, contain};
use crate::flight::{Flight, Identity, depend_on, needing_the_caller};
use crate::reading::{Reading, Source};
use crate::stats::Count;

/// A loader that loses its own seed more often than this is taken to be beating itself.
const LOST_SEEDS: u32 = 8;

/// A read's next step, and the flight that has to be launched before it.
pub(super) enum Plan<'e, K: Key, V: Value, E: Fault> {
    Step(Step<K, V, E>),
    Refresh(Begun<'e, K, V, E>, Reading<V>),
    Lead(Begun<'e, K, V, E>, Waiter),
}

/// What the visit to the gate has left the read with.
enum Part<'e, K: Key, V: Value, E: Fault> {
    None,
    Joined(Flight<K, V, E>),
    Begun(Begun<'e, K, V, E>),
}

impl<K: Key, V: Value, E: Fault> Engine<K, V, E> {
    #[inline(always)]
    pub(super) fn plan<Q>(
        self: &Arc<Self>,
        key: &Q,
        reader: &mut Reader,
        new_load: impl FnOnce() -> Identity,
    ) -> Plan<'_, K, V, E>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        if reader.doubt != Doubt::Absent
            && let Some(step) = self.plan_without_a_flight(key, reader)
        {
            return Plan::Step(step);
        }

        // Under the gate, the entry and the flight are seen together: a load cannot land between
        // the two looks, so a miss never starts a second one.
        let (seen, part);
        let mut gate = self.flights.gate(key);
        seen = self.see(key);
        // With nothing else to offer, a flight whose tag is invalidated is not worth waiting for.
        let running = gate.current().filter(|flight| seen.is_some() || !flight.state().is_beaten());
        let decision = match &seen {
            Some(seen) if reader.trusts(&seen.standing) => seen.standing.decide(running.is_some()),
            Some(seen) => match version_to_confirm(seen, running, reader) {
                Some(version) => return Plan::Step(Step::Confirm(version)),
                None => Decision::Load,
            },
            None => Decision::Load,
        };
        part = match running {
            _ if matches!(decision, Decision::Serve | Decision::BackOff) => Part::None,
            Some(flight) => Part::Joined(flight.clone()),
            None if !is_hit(decision) && self.would_call_itself(gate.running()) => {
                drop(gate);
                let stale = seen.filter(|_| matches!(decision, Decision::Wait(_)));
                return Plan::Step(stale.map_or(Step::Answer(Err(Error::Cycle {})), serve));
            }
            None => {
                let ticket = self.ticket(new_load());
                let has_entry = seen.is_some();
                Part::Begun(self.begin(&mut gate, key.to_owned(), ticket, has_entry))
            }
        };
        let expects_copy = match &part {
            Part::Joined(flight) | Part::Begun(Begun { flight: Some(flight), .. })
                if !is_hit(decision) =>
            {
                flight.state().is_awaited.set();
                !flight.state().has_copied()
            }
            _ => false,
        };
        drop(gate);

        let joined = matches!(part, Part::Joined(_)).then(|| self.now());
        self.count_read(reader, seen.as_ref(), decision, joined.is_some());
        let waiter = |_dependency| Waiter { joined, decision, expects_copy, _dependency };
        match (part, seen) {
            (Part::None, Some(seen)) => Plan::Step(serve(seen)),
            (Part::None, None) => unreachable!("an absent entry is always loaded"),
            (Part::Begun(begun), Some(seen)) if is_hit(decision) => {
                Plan::Refresh(begun, seen.into_reading(Source::Local))
            }
            (Part::Begun(begun), seen) => {
                contain(|| drop(seen));
                // A load that has not begun waits for nothing, so it can be in no cycle.
                let waiter = waiter(depend_on(begun.flight()).ok().flatten());
                Plan::Lead(begun, waiter)
            }
            (Part::Joined(flight), seen) => match (depend_on(&flight), seen) {
                (Err(_), Some(seen)) if matches!(decision, Decision::Wait(_)) => {
                    Plan::Step(serve(seen))
                }
                (dependency, seen) => {
                    contain(|| drop(seen));
                    Plan::Step(match dependency {
                        Ok(dependency) => Step::Wait(flight, waiter(dependency)),
                        Err(cycle) => Step::Answer(Err(cycle)),
                    })
                }
            },
        }
    }

    /// A loader whose flight can no longer be joined would otherwise begin one after another. One
    /// that only lost its seed to a write needs just the next, which seeds the key again.
    fn would_call_itself<'a>(&self, running: impl Iterator<Item = &'a Flight<K, V, E>>) -> bool {
        let may_try_again =
            |flight: &Flight<K, V, E>| flight.state().seeds_own_key.is_set() && self.is_enabled();
        needing_the_caller(running)
            .zip(1..)
            .any(|(flight, tries)| tries > LOST_SEEDS || !may_try_again(flight))
    }

    /// Settles the hits that need no gate: those that are tagged, watched or backing off.
    #[inline(never)]
    fn plan_without_a_flight<Q>(&self, key: &Q, reader: &mut Reader) -> Option<Step<K, V, E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        if reader.doubt == Doubt::Unseen {
            self.entries.read(key, |_| ())?;
        }
        let mut is_sampled = false;
        let seen = self.see_if(key, |standing| {
            let decision = standing.decide(false);
            let is_hit = reader.trusts(standing) && is_hit(decision);
            is_sampled = self.config.sampler.as_ref().is_some_and(|sampler| {
                is_hit && mem::take(&mut reader.may_sample) && sampler.picks_hit()
            });
            is_hit && (is_sampled || decision != Decision::ServeAndRefresh)
        })?;
        if is_sampled {
            return Some(Step::Sample(Box::new(seen)));
        }
        self.count_read(reader, Some(&seen), Decision::Serve, false);
        Some(serve(seen))
    }

    #[inline(always)]
    fn count_read(
        &self,
        reader: &mut Reader,
        seen: Option<&Seen<V>>,
        decision: Decision,
        has_joined: bool,
    ) {
        if self.config.counters.is_none() || mem::replace(&mut reader.is_counted, true) {
            return;
        }
        let is_miss = matches!(decision, Decision::Load | Decision::LoadOrStandIn);
        match seen.filter(|_| !is_miss).map(|seen| seen.standing.state()) {
            Some(State::Fresh) => self.count(Count::Hits),
            Some(_) => self.count(Count::StaleHits),
            None => self.count(Count::Misses),
        }
        if is_miss && has_joined {
            self.count(Count::SharedWaits);
        }
    }
}

fn serve<K, V, E>(seen: Seen<V>) -> Step<K, V, E> {
    Step::Answer(Ok(seen.into_reading(Source::Local)))
}

/// A flight normally asks the store about an untrusted copy. The reader has to ask when the flight
/// has already done so and is now loading, or when none may start.
fn version_to_confirm<K, V, E>(
    seen: &Seen<V>,
    running: Option<&Flight<K, V, E>>,
    reader: &Reader,
) -> Option<Version> {
    let is_backing_off = || seen.standing.decide(false) == Decision::BackOff;
    let must_ask = running.map_or_else(is_backing_off, |flight| flight.state().has_copied());
    seen.standing.version.filter(|_| must_ask && reader.vouched.is_none())
}
