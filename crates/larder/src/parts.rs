//! What a cache is made of. Each part owns its state, and calls only those above it in the list.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crossbeam_utils::CachePadded;

use crate::bounds::{Key, LoadError, Value};
use crate::entries::Entries;
use crate::loads::Loads;
#[cfg(feature = "metrics")]
use crate::observe::metrics::Metrics;
use crate::observe::{Counters, Tracer};
use crate::refresh::Refreshes;
use crate::runtime::{LastRuntime, Tasks};
use crate::sampler::Sampler;
use crate::shared::Fleet;
use crate::table::Table;

pub(crate) struct Parts<K, V, E> {
    pub(crate) name: Arc<str>,
    pub(crate) tasks: Tasks,
    pub(crate) last_runtime: LastRuntime,
    pub(crate) counters: Counters,
    pub(crate) tracer: Tracer<K>,
    #[cfg(feature = "metrics")]
    pub(crate) metrics: Option<Arc<Metrics>>,
    pub(crate) entries: Arc<Entries<K, V>>,
    pub(crate) table: Arc<Table<K, V, E>>,
    pub(crate) loads: Arc<Loads<K, V, E>>,
    pub(crate) fleet: Option<Arc<Fleet<K, V, E>>>,
    pub(crate) refreshes: Arc<Refreshes<K, V, E>>,
    pub(crate) sampler: Option<Box<Sampler<K, V, E>>>,
    /// The padding also keeps this struct's `Arc` counts off the lines that hits read.
    pub(crate) handles: CachePadded<AtomicUsize>,
}

impl<K: Key, V: Value, E: LoadError> Parts<K, V, E> {
    /// The fleet, unless there is none or the cache is disabled, and so loads for itself.
    #[inline]
    pub(crate) fn fleet_to_ask(&self) -> Option<&Arc<Fleet<K, V, E>>> {
        self.fleet.as_ref().filter(|_| self.table.is_enabled())
    }

    /// Starts the cache's standing tasks, if there is a runtime and they are not running.
    #[inline]
    pub(crate) fn keep_running(&self) {
        if let Some(fleet) = &self.fleet {
            fleet.keep_listening();
        }
        if self.fleet.is_some() || self.sampler.is_some() {
            self.last_runtime.note();
        }
        #[cfg(feature = "metrics")]
        if let Some(metrics) = &self.metrics {
            metrics.keep_publishing(&self.tasks, || {
                let entries = Arc::downgrade(&self.entries);
                move || Some(entries.upgrade()?.len())
            });
        }
    }
}

impl<K, V, E> Parts<K, V, E> {
    pub(crate) fn add_handle(&self) {
        self.handles.fetch_add(1, Ordering::Relaxed);
    }

    pub(crate) fn drop_handle(&self) {
        if self.handles.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.tasks.close();
            self.fleet.as_ref().inspect(|fleet| fleet.close());
            #[cfg(feature = "metrics")]
            self.metrics.as_ref().inspect(|metrics| metrics.publish(0));
        }
    }
}
