//! The one read path: look up, ask the state machine, then return, refresh or load.

use std::borrow::Borrow;
use std::future::{Ready, ready};
use std::hash::Hash;
use std::sync::Arc;

use futures_util::future::{BoxFuture, Either};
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

/// Boxed only if it has to wait, which keeps the future of `get` small and a quick miss cheap.
pub(crate) type Read<'a, V, E> = Either<Ready<Answer<V, E>>, BoxFuture<'a, Answer<V, E>>>;

impl<K: Key, V: Value, E: Fault> Engine<K, V, E> {
    /// Everything about a read that [`glance`](Self::glance) left open.
    #[inline]
    pub(crate) fn read<'a, Q>(
        self: &'a Arc<Self>,
        key: &Q,
        doubt: Doubt,
        mut origin: Origin<'a, K, V, E>,
    ) -> Read<'a, V, E>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let express =
            if doubt == Doubt::Absent { self.express(key, &mut origin) } else { Err(None) };
        match express {
            Ok(value) => Either::Left(ready(Ok(Reading::loaded(value)))),
            Err(step) => self.read_on(key, Reader::new(origin, doubt), step),
        }
    }

    #[inline(never)]
    fn read_on<'a, Q>(
        self: &'a Arc<Self>,
        key: &Q,
        mut reader: Reader<'a, K, V, E>,
        step: Detour<K, V, E>,
    ) -> Read<'a, V, E>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let mut step = match step.map_or_else(|| self.attempt(key, &mut reader), |step| *step) {
            Step::Answer(answer) => return Either::Left(ready(answer)),
            step => step,
        };
        let key = key.to_owned();
        Either::Right(Box::pin(async move {
            // A reader takes each kind of step at most twice, so this ends.
            loop {
                if let Some(answer) = self.take_step(&key, &mut reader, step).await {
                    return answer;
                }
                step = self.attempt::<K>(&key, &mut reader);
            }
        }))
    }

    /// Plans the read's next step, and launches the flight that it began, if any.
    pub(super) fn attempt<Q>(
        self: &Arc<Self>,
        key: &Q,
        reader: &mut Reader<'_, K, V, E>,
    ) -> Step<K, V, E>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        match self.plan(key, reader, || self.new_load()) {
            Plan::Step(step) => step,
            Plan::Refresh(begun, reading) => {
                begun.launch(reader.origin.take(), Purpose::Background);
                Step::Answer(Ok(reading))
            }
            Plan::Lead(begun, waiter) => match begun.lead(reader.origin.take()) {
                (flight, Some(outcome)) => Step::Answer(waiter.conclude(self, &flight, outcome)),
                (flight, None) => Step::Wait(flight, waiter),
            },
        }
    }

    /// `None` if the read has to be attempted again.
    pub(super) async fn take_step(
        self: &Arc<Self>,
        key: &K,
        reader: &mut Reader<'_, K, V, E>,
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
        if let (Some(tier), Some(version)) = (self.config.tier.clone(), standing.version)
            && let Err(error) = tier.write(self, Write::Discard(key.clone(), version)).await
        {
            self.config.reporter.report(key, &Error::Store(error));
        }
        if let Some(entry) =
            self.entries.remove_if(key, |held| held.value().serial() == standing.serial)
        {
            self.dispose(entry, RemovalCause::Expired);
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
