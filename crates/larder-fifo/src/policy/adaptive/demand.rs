//! Tells a cache that loads what it misses from one that is filled by writes.
//!
//! Where keys are loaded, each miss is followed by a new key. A new key with no miss to account for
//! it was *written*. A miss of an evicted key that no insert follows is a *loss*: nothing brings that
//! value back.

use std::collections::VecDeque;
use std::mem;

use super::clock::Clock;
use super::ghost::Departure;
use super::history::History;
use crate::misses::Misses;
use crate::place::KeyHash;

/// How many misses can wait for their keys to be loaded.
const MOST_UNANSWERED: usize = 1 << 16;
/// A load is given from this many turnovers to one whole turnover to bring its key back.
const LEAST_PATIENCE: f64 = 1.0 / 16.0;
/// Within those bounds it is given two evictions for each unanswered miss, since those may be loads
/// that are ahead of it. Beyond this many, they are likelier to be misses that nothing will answer.
const MOST_LOADS: usize = 64;
/// Misses are sampled, so that about this many are awaited if there is one for each eviction.
const SAMPLE: f64 = 64.0;
const MOST_AWAITED: usize = 128;

/// A miss of a key that was evicted.
#[derive(Clone, Copy)]
pub(super) struct Miss {
    pub(super) hash: KeyHash,
    pub(super) departure: Departure,
    pub(super) at: u16,
    /// How many it stands for.
    pub(super) count: f32,
}

#[derive(Default)]
pub(super) struct Demand {
    unanswered: usize,
    /// Oldest first.
    awaited: VecDeque<Miss>,
    /// The misses that the next one to be awaited stands for.
    passed_over: f64,
    /// How many evictions loads have been seen to take.
    patience: f64,
}

impl Demand {
    /// Takes in the misses that came before a new key, and tells whether that key was written.
    #[inline]
    pub(super) fn is_written(
        &mut self,
        key: KeyHash,
        misses: &Misses,
        history: &History,
        clock: &Clock,
    ) -> bool {
        let (count, noted) = misses.take();
        let kept = noted.len();
        for hash in noted.filter(|&hash| hash != key) {
            if let Some(departure) = history.departure(hash).filter(|&it| it != Departure::Lost) {
                self.sample(hash, departure, count as f64 / kept as f64, clock);
            }
        }
        let unanswered = (self.unanswered + count).min(MOST_UNANSWERED);
        self.unanswered = unanswered.saturating_sub(1);
        unanswered == 0
    }

    fn sample(&mut self, hash: KeyHash, departure: Departure, count: f64, clock: &Clock) {
        self.passed_over += count;
        let is_picked = self.passed_over * SAMPLE * clock.step() >= self.turnovers_to_wait(clock);
        if is_picked && self.awaited.len() < MOST_AWAITED {
            let count = mem::take(&mut self.passed_over) as f32;
            self.awaited.push_back(Miss { hash, departure, at: clock.now(), count });
        }
    }

    /// Whether the last miss that is awaited was of a key that had never been read.
    #[inline]
    pub(super) fn has_missed_an_unread_key(&self) -> bool {
        self.awaited.back().is_some_and(|miss| miss.departure == Departure::Unread)
    }

    /// An evicted key is back, and so is no loss. If it `was_lost`, it was given up too soon.
    #[inline]
    pub(super) fn note_return(&mut self, key: KeyHash, was_lost: bool, clock: &Clock) {
        self.awaited.retain(|miss| miss.hash != key);
        if was_lost {
            self.patience = 1.5 * self.turnovers_to_wait(clock) / clock.step();
        }
    }

    /// A miss whose key would be back by now, if it were being loaded.
    #[inline]
    pub(super) fn next_overdue(&mut self, clock: &Clock) -> Option<Miss> {
        if clock.since(self.awaited.front()?.at) < self.turnovers_to_wait(clock) {
            return None;
        }
        self.patience *= 0.99;
        self.awaited.pop_front()
    }

    fn turnovers_to_wait(&self, clock: &Clock) -> f64 {
        let evictions = self.patience.max(2.0 * self.unanswered.min(MOST_LOADS) as f64);
        (evictions * clock.step()).clamp(LEAST_PATIENCE, 1.0)
    }
}
