//! `get_many`: each key takes the ordinary read path, but the flights that it begins are launched
//! together.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use futures_util::future::join_all;

use super::call::{Loader, Origin};
use super::launch::{Job, Purpose};
use super::read::{Plan, Reader, Step};
use super::{Engine, Fault, Key, Value};
use crate::error::Error;
use crate::flight::{Flight, Identity};

/// The load that the next flight will be part of.
struct Batch<K, V, E> {
    load: Identity,
    job: Job<K, V, E>,
}

impl<K: Key, V: Value, E: Fault> Batch<K, V, E> {
    fn new(engine: &Arc<Engine<K, V, E>>) -> Self {
        let job = Job::new(engine, Vec::new(), Origin::Own, Purpose::Background);
        Self { load: engine.new_load(), job }
    }

    fn add(&mut self, flight: Flight<K, V, E>, purpose: Purpose) {
        self.job.flights.push(flight);
        if purpose == Purpose::Foreground {
            self.job.purpose = purpose;
        }
        if self.job.flights.len() >= self.job.engine.config.max_batch_size {
            let next = Self::new(&self.job.engine);
            std::mem::replace(self, next).launch();
        }
    }

    fn launch(self) {
        if !self.job.flights.is_empty() {
            self.job.launch();
        }
    }

    fn attempt(&mut self, key: &K, reader: &mut Reader<K, V, E>) -> Step<K, V, E> {
        match self.job.engine.plan(key, reader, || self.load.clone()) {
            Plan::Step(step) => step,
            Plan::Refresh(reading, flight) => {
                self.add(flight, Purpose::Background);
                Step::Answer(Ok(reading))
            }
            Plan::Lead(waiter) => {
                self.add(waiter.flight.clone(), Purpose::Foreground);
                Step::Wait(waiter)
            }
        }
    }
}

impl<K: Key, V: Value, E: Fault> Engine<K, V, E> {
    pub(crate) async fn read_many(
        self: &Arc<Self>,
        keys: Vec<K>,
    ) -> Result<HashMap<K, V>, Error<E>> {
        let (mut values, mut reads) = (HashMap::with_capacity(keys.len()), Vec::new());
        let is_batched = matches!(self.config.loader, Some(Loader::Batch(_)));
        let mut batch = is_batched.then(|| Batch::new(self));
        let mut distinct = HashSet::with_capacity(keys.len());
        for key in keys.iter().filter(|key| distinct.insert(*key)) {
            match self.glance(key) {
                Ok(value) => drop(values.insert(key.clone(), value)),
                Err(doubt) => {
                    let mut reader = Reader::new(Origin::Own, doubt);
                    let step = match &mut batch {
                        Some(batch) => batch.attempt(key, &mut reader),
                        None => self.attempt(key, &mut reader),
                    };
                    reads.push(async move { (key, self.follow(key.clone(), reader, step).await) });
                }
            }
        }
        if let Some(batch) = batch {
            batch.launch();
        }
        // Every read is seen through, so that one batch's failure is not also reported as unheard.
        for (key, answer) in join_all(reads).await {
            match answer {
                Ok(reading) => drop(values.insert(key.clone(), reading.value)),
                Err(Error::Absent { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(values)
    }
}
