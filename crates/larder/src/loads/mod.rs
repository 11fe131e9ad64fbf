//! Running loaders: in their turn, within their deadline, and in a task that outlives every caller.

mod batch;
mod call;
mod cutoff;
mod deadline;
mod gather;
mod job;
mod runner;
mod scope;
mod wait;
mod watchdog;

use std::sync::Arc;
use std::time::Duration;

use larder_queue::Queue;

pub(crate) use self::batch::Member;
pub(crate) use self::call::{Call, Loading};
pub(crate) use self::deadline::Started;
pub(crate) use self::gather::{Gather, Gathered, Gatherer};
pub(crate) use self::job::{Job, Loader, OwnOrigin};
#[cfg(feature = "shared")]
pub(crate) use self::scope::Labels;
pub(crate) use self::scope::{Keys, Scope};
pub(crate) use self::wait::{Role, Wait, Waited};
use self::watchdog::Watchdog;
use crate::bounds::{Key, LoadError, Value};
use crate::nesting::LoadHandle;
use crate::observe::Counters;
use crate::runtime::{self, Tasks};
use crate::table::Table;

pub(crate) struct LoadSettings {
    pub(crate) timeout: Duration,
    /// The longest that a flight spends on a shared store, apart from its load.
    pub(crate) store_time: Duration,
    pub(crate) max_concurrent: Option<usize>,
    pub(crate) max_batch_size: usize,
    pub(crate) batch_window: Option<Duration>,
}

pub(crate) struct Loads<K, V, E> {
    table: Arc<Table<K, V, E>>,
    timeout: Duration,
    /// The time after which a flight that has not landed never will.
    longest_flight: Duration,
    store_time: Duration,
    limit: Option<usize>,
    max_batch_size: usize,
    batch_window: Option<Duration>,
    /// Only with a limit or a window.
    queue: Option<Queue>,
    watchdog: Watchdog,
    counters: Counters,
    tasks: Tasks,
}

impl<K: Key, V: Value, E: LoadError> Loads<K, V, E> {
    pub(crate) fn new(
        table: Arc<Table<K, V, E>>,
        settings: &LoadSettings,
        counters: Counters,
        tasks: Tasks,
    ) -> Arc<Self> {
        let LoadSettings { timeout, max_concurrent: limit, batch_window, .. } = *settings;
        let queue = || Queue::new(limit.unwrap_or(usize::MAX), || runtime::now().into_std());
        Arc::new(Self {
            table,
            timeout,
            longest_flight: timeout.saturating_add(settings.store_time),
            store_time: settings.store_time,
            limit,
            max_batch_size: settings.max_batch_size,
            batch_window: batch_window.map(|window| window.min(timeout / 2)),
            queue: (limit.is_some() || batch_window.is_some()).then(queue),
            watchdog: Watchdog::new(timeout),
            counters,
            tasks,
        })
    }

    #[inline]
    pub(crate) fn new_load(&self) -> LoadHandle {
        LoadHandle::new(self.queue.as_ref())
    }

    #[inline]
    pub(crate) fn is_limited(&self) -> bool {
        self.limit.is_some()
    }

    #[inline]
    pub(crate) fn has_batch_window(&self) -> bool {
        self.batch_window.is_some()
    }

    pub(crate) fn max_batch_size(&self) -> usize {
        self.max_batch_size
    }

    pub(crate) fn load_timeout(&self) -> Duration {
        self.timeout
    }

    pub(crate) fn longest_flight(&self) -> Duration {
        self.longest_flight
    }
}
