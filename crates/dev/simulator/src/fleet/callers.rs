//! Turning a stream into calls.

use std::sync::Arc;
use std::time::Duration;

use larder_checker::{Key, Operation};
use tokio::time::timeout;

use super::Fleet;
use crate::clock;
use crate::dice::Dice;
use crate::service::{Keys, PAGES, Pace, Pages, Stream, Verb};

/// How many cold keys are set aside for each stream.
const COLD_KEYS: u32 = 100_000;

pub(super) struct Callers {
    pub(super) fleet: Arc<Fleet>,
    pub(super) stream: Stream,
    /// The stream's place among the others.
    pub(super) number: u32,
    pub(super) dice: Dice,
    pub(super) keys_taken: u32,
}

impl Callers {
    pub(super) async fn run(mut self) {
        let (slots, mut time) = (self.stream.by.clone(), Duration::ZERO);
        match self.stream.pace {
            Pace::Burst { calls, at } => {
                clock::sleep_until(at).await;
                slots.for_each(|slot| (0..calls).for_each(|_| self.call(slot)));
            }
            Pace::ASecond(rate) => loop {
                time += Duration::from_secs_f64(-(1.0 - self.dice.fraction()).ln() / rate);
                if time >= self.fleet.service.length {
                    return;
                }
                clock::sleep_until(time).await;
                let slot = slots.start + self.dice.below(slots.len());
                self.call(slot);
            },
        }
    }

    fn call(&mut self, slot: usize) {
        let operation = self.operation();
        // A caller that left between two caches would leave the second as it was.
        let is_of_two = self.fleet.service.data.pages == Pages::InAnotherCache
            && matches!(operation, Operation::InvalidateTag(_) | Operation::Clear);
        let patience = self.stream.patience.filter(|_| !is_of_two);
        self.fleet.spawn_in(slot, move |worker| async move {
            match patience {
                Some(patience) => drop(timeout(patience, worker.call(operation)).await),
                None => worker.call(operation).await,
            }
        });
    }

    fn operation(&mut self) -> Operation {
        let key = self.key();
        match self.stream.verb {
            Verb::Get => Operation::Get(key),
            Verb::GetMany(keys) => {
                Operation::GetMany([key].into_iter().chain((1..keys).map(|_| self.key())).collect())
            }
            Verb::GetScoped => Operation::GetScoped(key),
            Verb::GetIfPresent => Operation::GetIfPresent(key),
            Verb::GetIfStored => Operation::GetIfStored(key),
            Verb::UpdateLocal => Operation::UpdateLocal(key),
            Verb::Refresh => Operation::Refresh(key),
            Verb::Invalidate => Operation::Invalidate(key),
            Verb::Insert => Operation::Insert(key),
            Verb::InvalidateTag => {
                Operation::InvalidateTag(self.fleet.service.data.tag(key).expect("keys have tags"))
            }
            Verb::Clear => Operation::Clear,
        }
    }

    fn key(&mut self) -> Key {
        self.keys_taken += 1;
        let key = match self.stream.keys {
            Keys::Hot => 0,
            Keys::Warm => self.dice.below(self.fleet.service.data.keys) as u32,
            Keys::Each => self.keys_taken - 1,
            Keys::Cold => (self.number + 1) * COLD_KEYS + self.keys_taken,
        };
        Key(key + if self.stream.of_pages { PAGES } else { 0 })
    }
}
