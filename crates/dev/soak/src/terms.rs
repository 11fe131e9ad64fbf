//! What the checker holds a soak to.

use std::time::Duration;

use larder_checker::{KeyTerms, Level, Machine, ProcessId, StoreTerms, Terms};

use crate::placement::Placement;
use crate::server::ServerKind;
use crate::workload::{LEASE_TTL, POLL_EVERY, STALE_FOR, STORE_TIMEOUT, tag_of, ttl_of};

/// Room for a dead holder's lease, a few slow loads and their store calls. It is far below the load
/// timeout, so a call that only the timeout would end counts as hung.
pub(crate) const LONGEST_CALL: Duration = Duration::from_secs(10);

/// About eight seconds. A shorter life is all warm-up.
const FEWEST_SAMPLES: usize = 80;
/// What entries and tables may add as they fill between two clears.
const MOST_GROWTH: usize = 2 << 20;

/// Distances, sizes and probes are left at nothing, since only a simulation is judged by them.
pub(crate) fn terms(server: ServerKind, placement: Placement) -> Terms {
    let store = StoreTerms {
        has_broadcasts: server == ServerKind::Redis,
        servers: placement.0.len(),
        timeout: STORE_TIMEOUT,
        lease_ttl: LEASE_TTL,
        poll_every: POLL_EVERY,
        round_trip: Duration::ZERO,
        bytes_a_second: f64::INFINITY,
        probes_a_second: 0,
        needs: Box::new(move |server, key| placement.is_needed_for(server, key)),
    };
    Terms {
        machine: Machine::Real,
        store: Some(store),
        key: Box::new(|key| {
            let (tag, ttl) = (tag_of(key), ttl_of(key));
            KeyTerms { tag, fresh_for: ttl, life: ttl + STALE_FOR, bytes: 0, is_derived: false }
        }),
        caches: 1,
        // The usual load. The rules go by a slow one's own time, so a longer one would only widen them.
        load_time: Duration::from_millis(4),
        load_timeout: Duration::from_secs(60),
        longest_call: LONGEST_CALL,
        error_ttl: Duration::ZERO,
        max_concurrent_loads: None,
        expire_after_idle: None,
        batch_window: Duration::ZERO,
    }
}

/// A process's heap, if it lived for long enough to judge.
pub(crate) fn heap(process: ProcessId, samples: Vec<usize>) -> Option<Level> {
    let name = format!("bytes of heap in process {process}");
    (samples.len() >= FEWEST_SAMPLES).then_some(Level { name, samples, slack: MOST_GROWTH })
}
