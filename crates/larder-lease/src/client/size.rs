use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const UNKNOWN: usize = usize::MAX;

/// The size of recent items. It rises at once, and falls by halves.
#[derive(Debug)]
pub struct Size(AtomicUsize);

impl Default for Size {
    fn default() -> Self {
        Self(AtomicUsize::new(UNKNOWN))
    }
}

impl Size {
    /// Takes in one more.
    pub fn learn(&self, bytes: usize) {
        let before = self.get().unwrap_or(0);
        self.0.store(bytes.max(before / 2), Relaxed);
    }

    /// `None` until one has been seen.
    pub fn get(&self) -> Option<usize> {
        Some(self.0.load(Relaxed)).filter(|bytes| *bytes != UNKNOWN)
    }
}
