//! The order, in this process, of leases and of the calls that vouch for copies.
//!
//! A loader that holds a lease makes a value for the whole fleet, so it may use only a copy that was
//! vouched for after its lease was taken. The copy may be another cache's, with another clock.

#[cfg(feature = "shared")]
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

#[cfg(feature = "shared")]
static LEASES_TAKEN: AtomicU64 = AtomicU64::new(0);

/// The time between two leases. The default is before all.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Epoch(#[cfg(feature = "shared")] pub(crate) u64);

#[cfg(feature = "shared")]
impl Epoch {
    pub(crate) const NEVER: Self = Self(u64::MAX);

    pub(crate) fn now() -> Self {
        Self(LEASES_TAKEN.load(SeqCst))
    }

    /// Call once a lease has been taken.
    pub(crate) fn begin() -> Self {
        Self(LEASES_TAKEN.fetch_add(1, SeqCst) + 1)
    }
}
