//! Time in *turnovers*: one has passed when the cache has evicted as many entries as it holds.

/// The stamps in a turnover. A stamp has 16 bits, so it wraps after 256 turnovers, and an entry that
/// has been idle for so long looks young for a while.
pub(super) const STAMPS: u16 = 256;
const WRAP: f64 = 65_536.0;

#[derive(Clone)]
pub(super) struct Clock {
    stamps: f64,
    step: f64,
}

impl Clock {
    pub(super) fn new() -> Self {
        Self { stamps: 0.0, step: 0.0 }
    }

    /// Counts an eviction from a cache of `len` entries.
    #[inline]
    pub(super) fn tick(&mut self, len: usize) {
        self.step = 1.0 / len as f64;
        self.stamps += self.step * f64::from(STAMPS);
        if self.stamps >= WRAP {
            self.stamps -= WRAP;
        }
    }

    /// One eviction in turnovers, which is also one entry's share of the cache.
    #[inline]
    pub(super) fn step(&self) -> f64 {
        self.step
    }

    #[inline]
    pub(super) fn now(&self) -> u16 {
        self.stamps as u16
    }

    /// The stamp of this many turnovers ago, or of now if that is negative.
    #[inline]
    pub(super) fn ago(&self, turnovers: f64) -> u16 {
        self.now().wrapping_sub((turnovers * f64::from(STAMPS)) as u16)
    }

    /// The turnovers since a stamp was taken.
    #[inline]
    pub(super) fn since(&self, stamp: u16) -> f64 {
        f64::from(self.now().wrapping_sub(stamp)) / f64::from(STAMPS)
    }
}
