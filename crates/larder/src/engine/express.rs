//! The common miss: no entry, no flight, a loader that is ready at once, and a value with nothing
//! special about it. It takes the same steps under the same gate as `plan`, `launch` and `land`,
//! without the state that they carry for every other case, which would more than double its cost.
//! Whatever turns out not to be that case is handed back to them.

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use larder_clock::Tick;
use larder_freshness::Decision;

use super::call::{Origin, Returned};
use super::reader::{Step, Waiter};
use super::{Config, Engine, Fault, Key, Value};
use crate::cycle::LoadId;
use crate::error::{catch, contain};
use crate::flight::{Flight, Outcome};
use crate::reading::Reading;
use crate::stats::Count;
use crate::stored::Stored;

/// How a read goes on that the express did not answer: with this step, or else from the start.
pub(super) type Detour<K, V, E> = Option<Box<Step<K, V, E>>>;

/// The ages at which every loaded value falls due and reaches its limit.
#[derive(Clone, Copy)]
pub(super) struct Express {
    due_after: Duration,
    limit: Duration,
}

impl Express {
    /// `None` if some setting has a say in how each load runs or is kept.
    pub(super) fn of<K, V, E>(config: &Config<K, V, E>) -> Option<Self> {
        let Config { lifetimes, limit, sampler, tier, hooks, .. } = config;
        let is_plain = limit.is_none() && sampler.is_none() && tier.is_none() && hooks.is_empty();
        let policy = lifetimes.uniform().filter(|policy| is_plain && !policy.limit().is_zero())?;
        Some(Self { due_after: policy.due_after(), limit: policy.limit() })
    }
}

impl<K: Key, V: Value, E: Fault> Engine<K, V, E> {
    #[inline(always)]
    pub(super) fn express<Q>(
        self: &Arc<Self>,
        key: &Q,
        origin: &mut Origin<'_, K, V, E>,
    ) -> Result<V, Detour<K, V, E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let Some(express) = self.express.as_ref().filter(|_| LoadId::current().is_none()) else {
            return Err(None);
        };
        let begun;
        let mut gate = self.flights.gate(key);
        if gate.current().is_some()
            || !self.is_enabled()
            || self.entries.peek(key, |_| ()).is_some()
        {
            return Err(None);
        }
        begun = self.begin(&mut gate, key.to_owned(), self.ticket(self.new_load()), false);
        begun.flight().state().is_awaited.set();
        drop(gate);
        self.count(Count::Misses);

        let outcome = begun.poll_once(origin.take(), |flight, call, returned| match returned {
            Returned::One(Some(value)) if !call.has_context() => {
                let now = call.finish(self, false);
                self.land_plainly(flight, value, now, express)
            }
            returned => Err(Box::new(self.land_call(flight, call, returned))),
        });
        let waiter = Waiter {
            joined: None,
            decision: Decision::Load,
            expects_copy: false,
            _dependency: None,
        };
        let flight = begun.into_flight();
        match outcome {
            Some(Ok(value)) => Ok(value),
            Some(Err(outcome)) => Err(Some(Box::new(Step::Answer(outcome.receive())))),
            None => Err(Some(Box::new(Step::Wait(flight, waiter)))),
        }
    }

    #[inline(always)]
    fn land_plainly(
        self: &Arc<Self>,
        flight: &Flight<K, V, E>,
        value: V,
        now: Tick,
        express: &Express,
    ) -> Result<V, Box<Outcome<K, V, E>>> {
        let mut copy = match catch(|| (flight.key().clone(), value.clone())) {
            Ok(copy) => Some(copy),
            Err(panic) => return Err(Box::new(self.land_error(flight, panic))),
        };
        let (calm_until, deadline) = (now.plus(express.due_after), now.plus(express.limit));

        let mut gate = self.flights.gate_of(flight);
        let is_first = flight.state().claim_landing();
        let is_current = is_first && gate.remove(flight);
        let mut displaced = copy.take_if(|_| is_current).map(|(key, value)| {
            self.entries.insert(key, Stored { value, calm_until, extras: None }, deadline, 1)
        });
        drop(gate);

        match &mut displaced {
            Some(displaced) => self.settle(displaced, Some((deadline, now))),
            None => contain(|| drop(copy)),
        }
        if is_first && flight.is_shared() {
            self.publish_outcome(flight, || Outcome::of(Reading::loaded(value.clone())));
        }
        Ok(value)
    }
}
