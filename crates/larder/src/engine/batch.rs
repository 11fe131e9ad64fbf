//! `get_many`: each key takes the ordinary read path, but the flights that it begins are launched
//! together.

use std::collections::{HashMap, HashSet};
use std::mem;
use std::sync::Arc;

use futures_util::future::join_all;

use super::call::{Loader, Origin};
use super::launch::{Job, Purpose};
use super::plan::Plan;
use super::reader::{Reader, Step};
use super::{Engine, Fault, Key, Value};
use crate::error::Error;
use crate::flight::Identity;

/// The load that the next flight will be part of.
struct Batch<K, V, E> {
    load: Identity,
    job: Job<K, V, E>,
    purpose: Purpose,
}

impl<K: Key, V: Value, E: Fault> Batch<K, V, E> {
    fn new(engine: &Arc<Engine<K, V, E>>) -> Self {
        Self {
            load: engine.new_load(),
            job: Job::new(engine, Vec::new()),
            purpose: Purpose::Background,
        }
    }

    fn attempt(
        &mut self,
        engine: &Arc<Engine<K, V, E>>,
        key: &K,
        reader: &mut Reader,
    ) -> Step<K, V, E> {
        let (step, begun) = match engine.plan(key, reader, || self.load.clone()) {
            Plan::Step(step) => return step,
            Plan::Refresh(begun, reading) => (Step::Answer(Ok(reading)), begun),
            Plan::Lead(begun, waiter) => {
                self.purpose = Purpose::Foreground;
                (Step::Wait(begun.flight().clone(), waiter), begun)
            }
        };
        self.job.flights.push(begun.into_flight());
        if self.job.flights.len() >= engine.config.max_batch_size {
            mem::replace(self, Self::new(engine)).launch();
        }
        step
    }

    fn launch(self) {
        if !self.job.flights.is_empty() {
            self.job.launch(self.purpose);
        }
    }
}

impl<K: Key, V: Value, E: Fault> Engine<K, V, E> {
    pub(crate) async fn read_many(
        self: &Arc<Self>,
        keys: Vec<K>,
    ) -> Result<HashMap<K, V>, Error<E>> {
        let (mut values, mut reads) = (HashMap::with_capacity(keys.len()), Vec::new());
        let mut distinct = HashSet::with_capacity(keys.len());
        for key in keys.iter().filter(|key| distinct.insert(*key)) {
            match self.glance(key) {
                Ok(value) => _ = values.insert(key.clone(), value),
                Err(doubt) => reads.push((key, Reader::new(doubt))),
            }
        }
        let mut failed: Option<Error<E>> = None;
        // Reads that have to start over do so together, so that they too make one batch.
        while !reads.is_empty() {
            let steps = self.attempt_all(&mut reads);
            let taking = reads
                .iter_mut()
                .zip(steps)
                .map(|((key, reader), step)| self.take_step(key, reader, step));
            let answers = join_all(taking.collect::<Vec<_>>()).await;
            for ((key, reader), answer) in mem::take(&mut reads).into_iter().zip(answers) {
                match (answer, &failed) {
                    (None, _) => reads.push((key, reader)),
                    (Some(Ok(reading)), _) => _ = values.insert(key.clone(), reading.value),
                    (Some(Err(Error::Absent { .. })), _) => {}
                    (Some(Err(error)), None) => failed = Some(error),
                    (Some(Err(error)), Some(first)) if error.repeats(first) => {}
                    (Some(Err(error)), Some(_)) => self.config.reporter.report(key, &error),
                }
            }
        }
        failed.map_or(Ok(values), Err)
    }

    fn attempt_all(self: &Arc<Self>, reads: &mut [(&K, Reader)]) -> Vec<Step<K, V, E>> {
        if !matches!(self.config.loader, Some(Loader::Batch(_))) {
            return reads
                .iter_mut()
                .map(|(key, reader)| self.attempt::<K>(key, reader, Origin::Own))
                .collect();
        }
        let mut batch = Batch::new(self);
        let steps =
            reads.iter_mut().map(|(key, reader)| batch.attempt(self, key, reader)).collect();
        batch.launch();
        steps
    }
}
