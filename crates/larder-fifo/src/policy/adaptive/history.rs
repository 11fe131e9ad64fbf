//! What is known of a key that is not held.
//!
//! Every evicted key is remembered for two turnovers, and a sample of them for 32. When a sampled
//! key returns, the unknown keys that it stands for are presumed to be returning too. That finds a
//! long loop at almost no cost in memory, while a scan, whose keys never return, displaces nothing.

use super::clock::Clock;
use super::ghost::{Departure, Ghost};
use crate::place::KeyHash;

pub(super) const RECENT: u16 = 2;
const DISTANT: u16 = 32;
/// The sample has about this many keys, unless that would be more than one in [`DENSEST`].
const SAMPLE: usize = 2_048;
const DENSEST: usize = 16;
/// How many sampled keys' worth of presumptions can be saved up, since they return unevenly.
const SAVED: usize = 4;

pub(super) type Recent = Ghost<RECENT>;

/// Times are in turnovers.
#[derive(Clone, Copy)]
pub(super) enum Recall {
    /// It left like this, and was away for this long.
    Known(Departure, f64),
    Presumed {
        away: f64,
    },
}

pub(super) struct History {
    recent: Recent,
    distant: Ghost<DISTANT>,
    /// The number of entries that the tables were made for.
    sized_for: usize,
    /// One key in this many is sampled.
    one_in: usize,
    /// How many more unknown keys are presumed to be returning, and after how long.
    presumed: usize,
    presumed_away: f64,
}

impl History {
    /// It takes no memory until the first eviction.
    pub(super) fn new() -> Self {
        Self::for_entries(0)
    }

    fn for_entries(len: usize) -> Self {
        let one_in = (len.saturating_mul(DISTANT.into()) / SAMPLE).max(DENSEST);
        Self {
            recent: Ghost::with_room_for(len.saturating_mul(RECENT.into())),
            distant: Ghost::with_room_for(len.saturating_mul(DISTANT.into()) / one_in),
            sized_for: len,
            one_in,
            presumed: 0,
            presumed_away: 0.0,
        }
    }

    #[inline]
    pub(super) fn remember(
        &mut self,
        hash: KeyHash,
        departure: Departure,
        seen: u16,
        clock: &Clock,
        len: usize,
    ) {
        // Fingerprints cannot be rehashed, so a cache that grows or shrinks by much starts afresh.
        if len.abs_diff(self.sized_for) > len.min(self.sized_for) / 2 {
            *self = Self::for_entries(len);
        }
        let hash = mix(hash);
        self.recent.remember(hash, departure, seen, clock.now());
        if self.is_sampled(hash) {
            self.distant.remember(hash, departure, seen, clock.now());
        }
    }

    #[inline]
    pub(super) fn recall(&mut self, hash: KeyHash, clock: &Clock) -> Option<Recall> {
        let hash = mix(hash);
        let distant = self.is_sampled(hash).then(|| self.distant.take(hash, clock.now())).flatten();
        if let Some((departure, away)) = self.recent.take(hash, clock.now()) {
            return Some(Recall::Known(departure, away));
        }
        if let Some((_, away)) = distant {
            self.presumed = (self.presumed + self.one_in).min(SAVED * self.one_in);
            // It rises at once and falls over a turnover, so that a few early returns open no door.
            let fall = (self.presumed_away - away) * (self.one_in as f64 * clock.step());
            self.presumed_away = away.max(self.presumed_away - fall.max(0.0));
        }
        self.presumed = self.presumed.checked_sub(1)?;
        Some(Recall::Presumed { away: self.presumed_away })
    }

    /// How a key left, if that was of late.
    #[inline]
    pub(super) fn departure(&self, hash: KeyHash) -> Option<Departure> {
        self.recent.departure(mix(hash))
    }

    /// How a key left that was missed at the stamp `at`, and has not come back, and how long it had
    /// been away by then.
    pub(super) fn lose(&mut self, hash: KeyHash, at: u16) -> Option<(Departure, f64)> {
        self.recent.lose(mix(hash), at)
    }

    #[inline]
    pub(super) fn warm(&self, hash: KeyHash) {
        self.recent.warm(mix(hash));
    }

    /// By the bits between those of the fingerprint and those of the bucket.
    #[inline]
    fn is_sampled(&self, hash: u64) -> bool {
        u64::from(hash as u32) * (self.one_in as u64) < 1 << 32
    }
}

/// Spreads the bits that an entry keeps of its hash over 64.
#[inline]
fn mix(hash: KeyHash) -> u64 {
    let spread = hash.pack().wrapping_mul(0x9E37_79B9_7F4A_7C15);
    spread ^ spread >> 29
}
