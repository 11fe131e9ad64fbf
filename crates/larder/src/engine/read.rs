//! The one read path: look up, ask the state machine, then return, refresh or load.

use std::borrow::Borrow;
use std::future::{Ready, ready};
use std::hash::Hash;
use std::sync::Arc;

use futures_util::future::{BoxFuture, Either};
use larder_freshness::{Decision, State};
use larder_store::Version;

use super::call::Origin;
use super::launch::Purpose;
use super::look::{Doubt, Seen};
use super::tier::{Confirmation, Write};
use super::wait::{Role, Waiter};
use super::{Engine, Fault, Key, Value};
use crate::cycle::LoadId;
use crate::error::Error;
use crate::flight::{Flight, Identity};
use crate::hooks::RemovalCause;
use crate::reading::{Reading, Source};
use crate::sampler::Verdict;
use crate::stats::Count;

pub(super) type Answer<V, E> = Result<Reading<V>, Error<E>>;

/// Boxed only if it has to wait, which keeps the future of `get` small and a quick miss cheap.
pub(crate) type Read<'a, V, E> = Either<Ready<Answer<V, E>>, BoxFuture<'a, Answer<V, E>>>;

/// What one read remembers between its attempts.
pub(super) struct Reader<K, V, E> {
    /// Taken by the first flight that this read begins, which is also its last.
    origin: Origin<K, V, E>,
    doubt: Doubt,
    is_counted: bool,
    may_sample: bool,
    pub(super) may_retry: bool,
    /// What the shared store has said of the local copy since this read began.
    pub(super) vouched: Option<bool>,
}

impl<K, V, E> Reader<K, V, E> {
    #[inline]
    pub(super) fn new(origin: Origin<K, V, E>, doubt: Doubt) -> Self {
        Self { origin, doubt, is_counted: false, may_sample: true, may_retry: true, vouched: None }
    }

    pub(super) fn trusts(&self, seen: &Seen<V>) -> bool {
        seen.standing.trusted || self.vouched == Some(true)
    }
}

/// What a read does next.
pub(super) enum Step<K, V, E> {
    Answer(Answer<V, E>),
    Wait(Waiter<K, V, E>),
    Sample(Seen<V>),
    Confirm(Version),
}

/// A step, and the flight that has to be launched before it.
pub(super) enum Plan<K, V, E> {
    Step(Step<K, V, E>),
    Refresh(Reading<V>, Flight<K, V, E>),
    Lead(Waiter<K, V, E>),
}

impl<K: Key, V: Value, E: Fault> Engine<K, V, E> {
    /// Everything about a read that [`glance`](Self::glance) left open.
    #[inline(never)]
    pub(crate) fn read<Q>(
        self: &Arc<Self>,
        key: &Q,
        doubt: Doubt,
        origin: Origin<K, V, E>,
    ) -> Read<'_, V, E>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let mut reader = Reader::new(origin, doubt);
        match self.attempt(key, &mut reader) {
            Step::Answer(answer) => Either::Left(ready(answer)),
            step => Either::Right(Box::pin(self.follow(key.to_owned(), reader, step))),
        }
    }

    /// Each kind of step is taken at most twice, so this ends.
    pub(super) async fn follow(
        self: &Arc<Self>,
        key: K,
        mut reader: Reader<K, V, E>,
        mut step: Step<K, V, E>,
    ) -> Answer<V, E> {
        loop {
            match step {
                Step::Answer(answer) => return answer,
                Step::Wait(waiter) => match waiter.wait(self, &mut reader).await {
                    Some(answer) => return answer,
                    None => reader.may_retry = false,
                },
                Step::Sample(seen) => self.sample(&key, seen).await?,
                Step::Confirm(version) => reader.vouched = Some(self.confirm(&key, version).await),
            }
            reader.doubt = Doubt::Unjudged;
            step = self.attempt::<K>(&key, &mut reader);
        }
    }

    #[inline]
    pub(super) fn attempt<Q>(
        self: &Arc<Self>,
        key: &Q,
        reader: &mut Reader<K, V, E>,
    ) -> Step<K, V, E>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        match self.plan(key, reader, || self.new_load()) {
            Plan::Step(step) => step,
            Plan::Refresh(reading, flight) => {
                self.launch(vec![flight], reader.origin.take(), Purpose::Background);
                Step::Answer(Ok(reading))
            }
            Plan::Lead(waiter) => match self.lead(&waiter.flight, reader.origin.take()) {
                Some(outcome) => Step::Answer(waiter.conclude(self, outcome)),
                None => Step::Wait(waiter),
            },
        }
    }

    #[inline]
    pub(super) fn plan<Q>(
        &self,
        key: &Q,
        reader: &mut Reader<K, V, E>,
        new_load: impl FnOnce() -> Identity,
    ) -> Plan<K, V, E>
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
        let seen;
        let mut gate = self.flights.gate(key);
        seen = self.see(key);
        let running = gate.current();
        let decision = match &seen {
            Some(seen) if reader.trusts(seen) => seen.standing.decide(running.is_some()),
            Some(seen) => {
                match version_to_confirm(seen, running).filter(|_| reader.vouched.is_none()) {
                    Some(version) => return Plan::Step(Step::Confirm(version)),
                    None => Decision::Load,
                }
            }
            None => Decision::Load,
        };
        let (flight, role) = match (decision, running) {
            (Decision::Serve | Decision::BackOff, _) => (None, Role::Joiner),
            (_, Some(flight)) => (Some(flight.clone()), Role::Joiner),
            // With no current flight to join, a loader would call itself for ever.
            (_, None) if !self.is_enabled() && needs_the_caller(gate.running()) => {
                return Plan::Step(Step::Answer(Err(Error::Cycle {})));
            }
            (_, None) => (Some(gate.begin(key.to_owned(), self.ticket(new_load()))), Role::Leader),
        };
        if !self.is_enabled() {
            gate.forget();
        }
        let waits = !is_hit(decision);
        let waiter = flight.map(|flight| Waiter::new(flight, role, decision, waits));
        drop(gate);

        self.count_read(reader, seen.as_ref(), decision, role);
        match (seen, waiter) {
            (Some(seen), Some(waiter)) if !waits => {
                Plan::Refresh(seen.into_reading(Source::Local), waiter.flight)
            }
            (seen, Some(mut waiter)) => match (waiter.depend(), seen) {
                (Ok(()), _) if role == Role::Leader => Plan::Lead(waiter),
                (Ok(()), _) => Plan::Step(Step::Wait(waiter)),
                (Err(_), Some(seen)) if matches!(decision, Decision::Wait(_)) => serve(seen),
                (Err(cycle), _) => Plan::Step(Step::Answer(Err(cycle))),
            },
            (Some(seen), None) => serve(seen),
            (None, None) => unreachable!("an absent entry is always loaded"),
        }
    }

    /// Settles the hits that need no gate: those that are tagged, watched or backing off.
    fn plan_without_a_flight<Q>(
        &self,
        key: &Q,
        reader: &mut Reader<K, V, E>,
    ) -> Option<Step<K, V, E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        if reader.doubt == Doubt::Unseen {
            self.entries.read(key, |_| ())?;
        }
        let seen = self.see(key).filter(|seen| reader.trusts(seen))?;
        let decision = seen.standing.decide(false);
        if let Some(sampler) = &self.config.sampler
            && is_hit(decision)
            && std::mem::take(&mut reader.may_sample)
            && sampler.picks_hit()
        {
            return Some(Step::Sample(seen));
        }
        matches!(decision, Decision::Serve | Decision::BackOff).then(|| {
            self.count_read(reader, Some(&seen), decision, Role::Joiner);
            Step::Answer(Ok(seen.into_reading(Source::Local)))
        })
    }

    #[inline]
    fn count_read(
        &self,
        reader: &mut Reader<K, V, E>,
        seen: Option<&Seen<V>>,
        decision: Decision,
        role: Role,
    ) {
        if self.config.counters.is_none() || std::mem::replace(&mut reader.is_counted, true) {
            return;
        }
        let is_miss = matches!(decision, Decision::Load | Decision::LoadOrStandIn);
        match seen.filter(|_| !is_miss).map(|seen| seen.standing.state()) {
            Some(State::Fresh) => self.count(Count::Hits),
            Some(_) => self.count(Count::StaleHits),
            None => self.count(Count::Misses),
        }
        if is_miss && role == Role::Joiner {
            self.count(Count::SharedWaits);
        }
    }

    /// The read starts over afterwards, whatever the verdict, since the value may have been
    /// invalidated or have passed its limit meanwhile.
    async fn sample(self: &Arc<Self>, key: &K, seen: Seen<V>) -> Result<(), Error<E>> {
        let Some(sampler) = &self.config.sampler else { return Ok(()) };
        if sampler.ask(key.clone(), seen.value).await? == Verdict::Keep {
            return Ok(());
        }
        if let (Some(tier), Some(version)) = (&self.config.tier, seen.standing.version)
            && let Err(error) =
                Arc::clone(tier).write(self, Write::Discard(key.clone(), version)).await
        {
            self.config.reporter.report(key, &Error::Store(error));
        }
        let is_sampled = |entry: &larder_fifo::Entry<_, crate::stored::Stored<K, V>>| {
            entry.value().serial() == seen.standing.serial
        };
        if let Some(entry) = self.entries.remove_if(key, is_sampled) {
            self.dispose(entry, RemovalCause::Expired);
        }
        Ok(())
    }

    async fn confirm(self: &Arc<Self>, key: &K, version: Version) -> bool {
        let Some(tier) = &self.config.tier else { return true };
        match Arc::clone(tier).confirm(Arc::clone(self), key.clone(), version).await {
            Confirmation::Same => true,
            Confirmation::Unknown => false,
            Confirmation::Changed => {
                self.invalidate_version(key, version);
                false
            }
        }
    }
}

/// Whether the value is returned without waiting.
pub(super) fn is_hit(decision: Decision) -> bool {
    matches!(decision, Decision::Serve | Decision::ServeAndRefresh | Decision::BackOff)
}

fn serve<K, V, E>(seen: Seen<V>) -> Plan<K, V, E> {
    Plan::Step(Step::Answer(Ok(seen.into_reading(Source::Local))))
}

/// A flight normally asks the store about an untrusted copy. The reader has to ask when the flight
/// has already done so and is now loading, or when none may start.
fn version_to_confirm<K, V, E>(
    seen: &Seen<V>,
    running: Option<&Flight<K, V, E>>,
) -> Option<Version> {
    let is_backing_off = || seen.standing.decide(false) == Decision::BackOff;
    let must_ask = running.map_or_else(is_backing_off, |flight| flight.state().has_copied());
    seen.standing.version.filter(|_| must_ask)
}

/// Whether the caller is a loader that one of these flights is waiting for, or runs.
pub(super) fn needs_the_caller<'a, K: 'a, V: 'a, E: 'a>(
    mut flights: impl Iterator<Item = &'a Flight<K, V, E>>,
) -> bool {
    LoadId::current()
        .is_some_and(|caller| flights.any(|flight| flight.state().load.id.needs(caller)))
}
