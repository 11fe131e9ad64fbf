//! The settings of a run, from which the rules work out what was promised.

use std::fmt;
use std::time::Duration;

use crate::operation::{Key, Tag};

/// What a run ran on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Machine {
    /// Any step may be late, so the rules on what a call costs are left out.
    Real,
    /// Only the network and the origin take time.
    Simulated,
}

/// The settings that all of a run's processes have.
pub struct Terms {
    /// What it ran on.
    pub machine: Machine,
    /// Without one, there is one process.
    pub store: Option<StoreTerms>,
    /// What holds for each key.
    pub key: Box<dyn Fn(Key) -> KeyTerms>,
    /// How many caches a process has. A tag is invalidated in one after the other, and so is all.
    pub caches: u32,
    /// The longest that a healthy origin takes.
    pub load_time: Duration,
    /// The setting.
    pub load_timeout: Duration,
    /// A call that takes longer has hung.
    pub longest_call: Duration,
    /// The setting.
    pub error_ttl: Duration,
    /// The setting.
    pub max_concurrent_loads: Option<usize>,
    /// The setting.
    pub expire_after_idle: Option<Duration>,
    /// The setting, or zero.
    pub batch_window: Duration,
}

/// The shared store, and the settings of `Shared`.
pub struct StoreTerms {
    /// Whether it is a Redis.
    pub has_broadcasts: bool,
    /// How many it has.
    pub servers: usize,
    /// `store_timeout`.
    pub timeout: Duration,
    /// The setting.
    pub lease_ttl: Duration,
    /// The setting.
    pub poll_every: Duration,
    /// To the farthest server.
    pub round_trip: Duration,
    /// What a process can exchange with a server, each way.
    pub bytes_a_second: f64,
    /// How often a process asks a healthy server how it is, for all its caches and servers together.
    pub probes_a_second: usize,
    /// Whether that server has the key's entry, its tag's record or the generation.
    pub needs: Box<dyn Fn(usize, Key) -> bool>,
}

/// What holds for one key.
#[derive(Clone, Copy, Debug)]
pub struct KeyTerms {
    /// The tag that all its values have.
    pub tag: Option<Tag>,
    /// The age before which no setting asks for a load.
    pub fresh_for: Duration,
    /// Its limit.
    pub life: Duration,
    /// The size of its values.
    pub bytes: usize,
    /// Whether its loader reads another key, with the same tag, in place of the origin.
    pub is_derived: bool,
}

/// How long a background refresh may wait for company.
const REFRESH_WINDOW: Duration = Duration::from_secs(1);

/// The most that a cache has in flight each way.
const BYTES_OF_A_TRIP: f64 = (4 << 20) as f64;
/// How often a value that is wanted may cross one connection: it is read, claimed, and replaced.
pub(crate) const CROSSINGS: f64 = 4.0;

impl StoreTerms {
    /// How long so many bytes keep a connection busy.
    pub(crate) fn crossing(&self, bytes: usize) -> Duration {
        let by_trips = self.round_trip.mul_f64(bytes as f64 / BYTES_OF_A_TRIP);
        by_trips.max(Duration::from_secs_f64(bytes as f64 / self.bytes_a_second))
    }
}

impl Terms {
    pub(crate) fn of(&self, key: Key) -> KeyTerms {
        (self.key)(key)
    }

    /// With no store, this leaves only the resolution of timers.
    pub(crate) fn store_timeout(&self) -> Duration {
        self.store.as_ref().map_or(Duration::from_millis(2), |store| store.timeout)
    }

    /// The longest that a load waits for company.
    pub(crate) fn batching(&self) -> Duration {
        if self.batch_window.is_zero() {
            Duration::ZERO
        } else {
            self.batch_window + REFRESH_WINDOW
        }
    }

    /// How long before its load a flight may have had the right to it.
    pub(crate) fn lead(&self) -> Duration {
        let queue = self.max_concurrent_loads.map_or(Duration::ZERO, |_| self.load_timeout);
        self.store_timeout() + queue + self.batching()
    }

    /// How long a cache may take to find that the store is back: the call that was under way, the
    /// half second between tries, and the try.
    pub(crate) fn recovery(&self) -> Duration {
        2 * self.store_timeout() + Duration::from_millis(500)
    }
}

impl fmt::Debug for Terms {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Terms").field("machine", &self.machine).finish_non_exhaustive()
    }
}

impl fmt::Debug for StoreTerms {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoreTerms").field("timeout", &self.timeout).finish_non_exhaustive()
    }
}
