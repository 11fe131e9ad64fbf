//! The draws that make a service and its history.

use std::ops::RangeInclusive;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

pub(crate) struct Dice(Xoshiro256PlusPlus);

impl Dice {
    pub(crate) fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    /// For a part whose draws should not move the others'.
    pub(crate) fn fork(&mut self) -> Self {
        Self::new(self.0.random())
    }

    pub(crate) fn fraction(&mut self) -> f64 {
        self.0.random()
    }

    pub(crate) fn chance(&mut self, probability: f64) -> bool {
        self.fraction() < probability
    }

    pub(crate) fn below(&mut self, count: usize) -> usize {
        self.0.random_range(0..count as u64) as usize
    }

    pub(crate) fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// Each order of magnitude is as likely as the next.
    pub(crate) fn scale(&mut self, range: RangeInclusive<usize>) -> usize {
        let (least, most) = (*range.start() as f64, (*range.end()).max(*range.start()) as f64);
        (least * ((most + 1.0) / least).powf(self.fraction())).min(most) as usize
    }

    pub(crate) fn millis(&mut self, range: RangeInclusive<usize>) -> Duration {
        Duration::from_millis(self.scale(range) as u64)
    }

    pub(crate) fn maybe<T>(
        &mut self,
        probability: f64,
        draw: impl FnOnce(&mut Self) -> T,
    ) -> Option<T> {
        self.chance(probability).then(|| draw(self))
    }
}
