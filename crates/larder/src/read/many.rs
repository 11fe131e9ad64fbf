//! `get_many`: each key takes the ordinary read path, but with a batch loader, the flights that
//! they begin are launched together. Under `batch_window` they wait for company like any other.

use std::collections::{HashMap, HashSet};
use std::future::poll_fn;
use std::pin::pin;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::Read;
use super::launch::{Detached, Launch, Origin, Purpose, span_of, spawn};
use crate::bounds::{Key, LoadError, Value};
use crate::error::Error;
use crate::flights::{FlightState, Kind};
use crate::loads::{Job, Loads, Started};
use crate::nesting::LoadHandle;
use crate::parts::Parts;
use crate::reading::Answer;
use crate::runtime::race;
use crate::table::Begun;

pub(crate) async fn read_many<K: Key, V: Value, E: LoadError>(
    parts: &Parts<K, V, E>,
    keys: Vec<K>,
    origin: impl Origin<K, V, E> + Copy,
    is_batched: bool,
) -> Result<HashMap<K, V>, Error<E>> {
    let (mut values, mut reads) = (HashMap::with_capacity(keys.len()), Vec::new());
    let mut distinct = HashSet::with_capacity(keys.len());
    for key in keys.iter().filter(|key| distinct.insert(*key)) {
        match parts.entries.hit(key) {
            Ok(value) => _ = values.insert(key.clone(), value),
            Err(no_hit) => reads.push((reads.len(), key, Read::new(parts, no_hit))),
        }
    }
    if reads.iter().any(|(_, key, read)| read.awaits_a_refresh::<K>(key)) {
        tokio::task::coop::consume_budget().await;
    }
    let (mut waits, mut errors) = (FuturesUnordered::new(), Vec::new());
    loop {
        let answers = attempt_all(parts, &mut reads, origin, is_batched);
        waits.extend(reads.drain(..).zip(answers).map(
            |((place, key, mut read), answer)| async move {
                let waited = poll_fn(|cx| read.poll_waiting(cx)).await;
                ((place, key, read), answer.or(waited))
            },
        ));
        // Reads that have to start over at one time do so together, so that they too make one batch.
        while let Some(((place, key, read), answer)) = next(&mut waits, reads.is_empty()).await {
            match answer {
                None => reads.push((place, key, read)),
                Some(Ok(reading)) => _ = values.insert(key.clone(), reading.value),
                Some(Err(Error::Absent { .. })) => {}
                Some(Err(error)) => errors.push((place, key, error)),
            }
        }
        if reads.is_empty() {
            break;
        }
        reads.sort_unstable_by_key(|&(place, ..)| place);
    }
    errors.sort_unstable_by_key(|&(place, ..)| place);
    let mut errors = errors.into_iter();
    let Some((_, _, first)) = errors.next() else { return Ok(values) };
    for (_, key, error) in errors.filter(|(.., error)| !error.repeats(&first)) {
        parts.table.reporter().report(key, &error);
    }
    Err(first)
}

/// Unless it `may_wait`, it ends when the tasks that are ready have run.
async fn next<F: Future>(waits: &mut FuturesUnordered<F>, may_wait: bool) -> Option<F::Output> {
    if may_wait {
        return waits.next().await;
    }
    race(waits.next(), pin!(tokio::task::yield_now())).await.ok().flatten()
}

fn attempt_all<K: Key, V: Value, E: LoadError>(
    parts: &Parts<K, V, E>,
    reads: &mut [(usize, &K, Read<'_, K, V, E>)],
    origin: impl Origin<K, V, E> + Copy,
    is_batched: bool,
) -> Vec<Option<Answer<V, E>>> {
    let (mut batch, mut singly) = (Batch { origin, load: None, job: None }, Detached(origin));
    let is_own_batch = is_batched && origin.gathering().is_none();
    let launch: &mut dyn Launch<K, V, E> = if is_own_batch { &mut batch } else { &mut singly };
    let answers = reads.iter_mut().map(|(_, key, read)| read.attempt::<K>(key, launch)).collect();
    batch.send(parts);
    answers
}

/// The load that the next flight will be part of.
struct Batch<K: Key, V: Value, E: LoadError, O> {
    origin: O,
    load: Option<LoadHandle>,
    job: Option<(Job<K, V, E>, Purpose)>,
}

impl<K: Key, V: Value, E: LoadError, O> Batch<K, V, E, O> {
    fn send(&mut self, parts: &Parts<K, V, E>) {
        self.load = None;
        if let Some((job, purpose)) = self.job.take() {
            let span = span_of(parts, job.flights(), purpose);
            parts.keep_running();
            spawn(parts, job, span, purpose);
        }
    }
}

impl<K: Key, V: Value, E: LoadError, O: Origin<K, V, E>> Launch<K, V, E> for Batch<K, V, E, O> {
    fn new_flight(&mut self, loads: &Loads<K, V, E>) -> FlightState<K, V, E> {
        FlightState::new(self.load.get_or_insert_with(|| loads.new_load()).clone(), Kind::Detached)
    }

    fn launch(
        &mut self,
        parts: &Parts<K, V, E>,
        begun: Begun<'_, K, V, E>,
        purpose: Purpose,
    ) -> Option<Started> {
        match &mut self.job {
            Some((job, so_far)) => {
                job.push(begun);
                *so_far = if purpose == Purpose::Foreground { purpose } else { *so_far };
            }
            None => {
                let loader = self.origin.defer(std::slice::from_ref(begun.flight()));
                self.job = Some((Job::new(&parts.loads, begun, loader), purpose));
            }
        }
        if self
            .job
            .as_ref()
            .is_some_and(|(job, _)| job.flights().len() >= parts.loads.max_batch_size())
        {
            self.send(parts);
        }
        Some(Started::now())
    }
}
