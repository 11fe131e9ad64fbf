//! Keeps the small queue from taking its share out of written values that are in constant use.
//!
//! Nothing loads such a value again, so it is not evicted until it has had time to be read. If
//! the main queue holds little else, it *rests*, and the small queue gives the victims.

/// For how many turnovers after its last read a popular written value is not evicted. Any longer, and
/// sessions that have ended crowd out those that have not.
const TOO_SOON: f64 = 0.125;
/// A rest lasts until such a value has had this many turnovers to be read again.
const GRACE: f64 = 0.25;
/// How many such values it is worth passing over to find one victim.
const PASSES_FOR_A_VICTIM: usize = 8;

#[derive(Default)]
pub(super) struct Rest {
    /// How many were passed over, less those that victims have made up for.
    passed: usize,
    /// In turnovers.
    left: f64,
}

impl Rest {
    #[inline]
    pub(super) fn is_on(&self) -> bool {
        self.left > 0.0
    }

    /// Whether the next victim of a main queue of `len` entries goes round again. If it is popular,
    /// `idle` is for how many turnovers it has not been read.
    #[inline]
    pub(super) fn spares(&mut self, idle: Option<f64>, len: f64) -> bool {
        // During a rest, the main queue gives a victim only if the small one is empty.
        let Some(idle) = idle.filter(|&idle| idle < TOO_SOON && !self.is_on()) else {
            self.passed = self.passed.saturating_sub(PASSES_FOR_A_VICTIM);
            return false;
        };
        self.passed += 1;
        if self.passed as f64 >= len {
            *self = Self { passed: 0, left: GRACE - idle };
        }
        true
    }

    /// Counts an eviction, which is `step` turnovers.
    #[inline]
    pub(super) fn tick(&mut self, step: f64) {
        self.left -= step;
    }
}
