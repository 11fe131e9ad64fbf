//! Bounding the bytes in flight by what the network is seen to carry, so that a small call waits only
//! briefly behind large ones.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::time::Instant;

const NARROWEST: usize = 64 << 10;
const AT_FIRST: usize = 256 << 10;
const WIDEST: usize = 4 << 20;
/// A tagged put on memcached takes five.
const MOST_TRIPS: u32 = 6;

/// How many bytes one kind of call may have in flight.
pub(crate) struct Window {
    bytes: AtomicUsize,
    /// How long a call may wait behind others.
    delay: Duration,
    /// The quickest call of any kind, in nanoseconds. One kind may never have had the network to itself.
    trip: Arc<AtomicU64>,
    seen: Mutex<Seen>,
}

struct Seen {
    delivered: u64,
    quickest: Duration,
}

/// A call that is on its way.
pub(crate) struct Transfer {
    began: Instant,
    delivered_before: u64,
}

impl Window {
    pub(crate) fn new(store_timeout: Duration) -> Self {
        Self::on(Arc::new(AtomicU64::new(u64::MAX)), store_timeout / 10)
    }

    /// One for another kind of call to the same store.
    pub(crate) fn another(&self) -> Self {
        Self::on(Arc::clone(&self.trip), self.delay)
    }

    fn on(trip: Arc<AtomicU64>, delay: Duration) -> Self {
        let seen = Mutex::new(Seen { delivered: 0, quickest: Duration::MAX });
        Self { bytes: AtomicUsize::new(AT_FIRST), delay, trip, seen }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    pub(crate) fn begin(&self) -> Transfer {
        Transfer { began: Instant::now(), delivered_before: self.seen().delivered }
    }

    /// Sets it to what would arrive, at the pace seen during this call, in the time that one may take.
    /// A quick call may have had little company, so it can only widen it.
    pub(crate) fn end(&self, transfer: Transfer, bytes: usize) {
        let (took, mut seen) = (transfer.began.elapsed(), self.seen());
        seen.delivered += bytes as u64;
        seen.quickest = seen.quickest.min(took);
        let nanos = u64::try_from(took.as_nanos()).unwrap_or(u64::MAX);
        let trip = Duration::from_nanos(self.trip.fetch_min(nanos, Relaxed).min(nanos));
        let alone = seen.quickest.saturating_mul(2).min(trip * MOST_TRIPS);
        let allowed = alone.saturating_add(self.delay);
        let delivered = (seen.delivered - transfer.delivered_before) as f64;
        let fitting = (delivered * allowed.div_duration_f64(took)) as usize;
        let bytes = if took > allowed { fitting } else { fitting.max(self.bytes()) };
        self.bytes.store(bytes.clamp(NARROWEST, WIDEST), Relaxed);
    }

    fn seen(&self) -> MutexGuard<'_, Seen> {
        self.seen.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn it_settles_at_what_the_network_carries_in_two_trips_and_a_tenth_of_the_timeout() {
        const TRIP: Duration = Duration::from_millis(5);
        for (bytes_a_second, settled) in [(1e5, NARROWEST), (1e7, 600_000), (1e9, WIDEST)] {
            let window = Window::new(Duration::from_millis(500));
            for round in 0..10 {
                let bytes = if round == 0 { 0 } else { window.bytes() };
                let transfer = window.begin();
                advance(Duration::from_secs_f64(bytes as f64 / bytes_a_second).max(TRIP)).await;
                window.end(transfer, bytes);
            }
            assert!(window.bytes().abs_diff(settled) < 100, "{}", window.bytes());
        }
    }
}
