use std::time::Duration;

use larder_clock::Tick;
use larder_health::Status;
use larder_store::StoreError;

use crate::pending::Invalidation;

/// Hears what the link does and learns on its own. It must not call the store, or keep the cache
/// alive.
pub trait Observer: Send + Sync + 'static {
    /// The store's state or outage has changed. Calls come one at a time, in order.
    fn status_changed(&self, status: &Status);

    /// What this process holds under `invalidation` is out of date, or soon will be.
    fn outdated(&self, invalidation: &Invalidation);

    /// Every write since the last gap has been heard, which can be relied on for this long.
    fn heard(&self, valid_for: Duration);

    /// Writes may have gone unheard since before `noticed`.
    fn unheard(&self, noticed: Tick);

    /// Something went wrong, and no caller is there to be told.
    fn failed(&self, error: StoreError);
}
