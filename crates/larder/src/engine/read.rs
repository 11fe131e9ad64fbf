//! The one read path: look up, ask the state machine, then return, refresh or load.

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use larder_store::Version;

use super::call::Origin;
use super::express::Detour;
use super::launch::Purpose;
use super::look::{Doubt, Seen};
use super::plan::Plan;
use super::reader::{Answer, Reader, Step};
use super::tier::{Confirmation, Write};
use super::{Engine, Fault, Key, Value};
use crate::error::Error;
use crate::hooks::RemovalCause;
use crate::reading::Reading;
use crate::runtime::timeout;
use crate::sampler::Verdict;

/// A read is boxed only if it has to wait, which keeps the future of `get` small and a quick miss
/// cheap.
pub(super) enum Progress<'e, V, E> {
    Answered(Answer<V, E>),
    Waiting(Waiting<'e, V, E>),
}

/// Ends in the answer, or in the reader if the read has to be attempted again.
pub(super) type Waiting<'e, V, E> = BoxFuture<'e, Result<Answer<V, E>, Reader>>;

impl<K: Key, V: Value, E: Fault> Engine<K, V, E> {
    /// Everything about a read that [`glance`](Self::glance) left open.
    #[inline]
    pub(super) fn read<'e, Q>(
        self: &'e Arc<Self>,
        key: &Q,
        doubt: Doubt,
        mut origin: Origin<'_, K, V, E>,
    ) -> Progress<'e, V, E>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let express =
            if doubt == Doubt::Absent { self.express(key, &mut origin) } else { Err(None) };
        match express {
            Ok(value) => Progress::Answered(Ok(Reading::loaded(value))),
            Err(step) => self.read_on(key, Reader::new(doubt), origin, step),
        }
    }

    #[inline(never)]
    pub(super) fn read_on<'e, Q>(
        self: &'e Arc<Self>,
        key: &Q,
        mut reader: Reader,
        origin: Origin<'_, K, V, E>,
        step: Detour<K, V, E>,
    ) -> Progress<'e, V, E>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        match step.map_or_else(|| self.attempt(key, &mut reader, origin), |step| *step) {
            Step::Answer(answer) => Progress::Answered(answer),
            step => {
                let key = key.to_owned();
                Progress::Waiting(Box::pin(async move {
                    self.take_step(&key, &mut reader, step).await.ok_or(reader)
                }))
            }
        }
    }

    /// Plans the read's next step, and launches the flight that it began, if any.
    pub(super) fn attempt<Q>(
        self: &Arc<Self>,
        key: &Q,
        reader: &mut Reader,
        origin: Origin<'_, K, V, E>,
    ) -> Step<K, V, E>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        match self.plan(key, reader, || self.new_load()) {
            Plan::Step(step) => step,
            Plan::Refresh(begun, reading) => {
                begun.launch(origin, Purpose::Background);
                Step::Answer(Ok(reading))
            }
            Plan::Lead(begun, waiter) => match begun.lead(origin) {
                (flight, Some(outcome)) => Step::Answer(waiter.conclude(self, &flight, outcome)),
                (flight, None) => Step::Wait(flight, waiter),
            },
        }
    }

    /// `None` if the read has to be attempted again.
    pub(super) async fn take_step(
        self: &Arc<Self>,
        key: &K,
        reader: &mut Reader,
        step: Step<K, V, E>,
    ) -> Option<Answer<V, E>> {
        reader.doubt = Doubt::Unjudged;
        match step {
            Step::Answer(answer) => Some(answer),
            Step::Wait(flight, waiter) => waiter.wait(self, &flight, reader).await,
            // Even after `Keep`, since the value may have been invalidated or expired meanwhile.
            Step::Sample(seen) => self.sample(key, *seen).await.err().map(Err),
            Step::Confirm(version) => {
                reader.vouched = Some(self.confirm(key, version).await);
                None
            }
        }
    }

    async fn sample(self: &Arc<Self>, key: &K, seen: Seen<V>) -> Result<(), Error<E>> {
        let (Some(sampler), Seen { value, standing }) = (&self.config.sampler, seen) else {
            return Ok(());
        };
        let verdict = timeout(self.config.load_timeout, sampler.ask(key.clone(), value)).await;
        if verdict.ok_or_else(|| self.timeout())?? == Verdict::Keep {
            return Ok(());
        }
        let shared = self.config.tier.as_ref().zip(standing.version);
        if let Some((tier, version)) = shared
            && let Err(error) =
                Arc::clone(tier).write(self, Write::Discard(key.clone(), version)).await
        {
            self.config.reporter.report(key, &Error::Store(error));
        }
        if let Some(entry) =
            self.entries.remove_if(key, |held| held.value().serial() == standing.serial)
        {
            self.dispose(entry, RemovalCause::Expired);
        }
        // A flight may be bringing the same version back, and a process does not hear itself.
        if let Some((tier, version)) = shared
            && let Some(name) = tier.name(key)
            && self.entries.peek(key, |held| held.value().version() != Some(version)) != Some(true)
        {
            self.drop_copies_named(&name);
        }
        Ok(())
    }

    async fn confirm(self: &Arc<Self>, key: &K, version: Version) -> bool {
        let Some(tier) = self.config.tier.clone() else { return true };
        match tier.confirm(Arc::clone(self), key.clone(), version).await {
            Confirmation::Same => true,
            Confirmation::Unknown => false,
            Confirmation::Changed => {
                self.invalidate_version(key, version);
                false
            }
        }
    }
}
