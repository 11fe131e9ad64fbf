//! From the settings to the parts of a cache.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_utils::CachePadded;

use super::Builder;
use crate::bounds::{Key, LoadError, Value};
use crate::config_error::ConfigError;
use crate::entries::{Entries, Errors, Schedule, Settings, Sweeper, Time};
use crate::loads::{LoadSettings, Loads};
use crate::observe::{Counters, Reporter, Tracer};
use crate::parts::Parts;
use crate::refresh::Refreshes;
use crate::runtime::{LastRuntime, Tasks};
use crate::table::Table;

impl<K: Key, V: Value, E: LoadError> Builder<K, V, E> {
    #[cold]
    pub(super) fn assemble(self) -> Result<Arc<Parts<K, V, E>>, ConfigError> {
        let shared = self.shared.transpose()?;
        let name = self.name.as_deref().or(shared.as_ref().map(|shared| shared.name()));
        let name = Arc::<str>::from(name.unwrap_or("unnamed"));
        let (time, tasks) = (Time::choose(self.clock), Tasks::default());
        let counters = Counters::new(self.plain.record_stats);
        #[cfg(feature = "metrics")]
        let (metrics, counters) = {
            let mut counters = counters;
            let register = || crate::observe::metrics::Metrics::register(&name, &mut counters);
            (self.report_metrics.then(register), counters)
        };

        let settings = Settings {
            ageing: self.plain.ageing,
            daily: Schedule::new(&self.plain.daily_times, self.plain.daily_zone),
            eviction: self.plain.eviction,
            capacity: self.plain.capacity,
            max_weight: self.plain.max_weight,
            ttl_from: self.ttl_from,
            weigher: self.weigher,
            on_removal: self.on_removal,
            is_sampled: self.sampler.is_some(),
        };
        let copies = shared.as_ref().map(|shared| shared.copies());
        let sweeper = Sweeper::new(time.clone(), tasks.clone());
        let errors = Errors::new(self.plain.error_ttl, &time, &sweeper);
        let entries = Entries::new(settings, &time, copies, counters.clone(), sweeper);
        let reporter = Reporter::new(Arc::clone(&name), self.on_error);
        let table = Table::new(
            entries.clone(),
            errors,
            self.on_refresh,
            reporter,
            tasks.clone(),
            self.plain.is_enabled,
        );

        let timeout = self.plain.load_timeout;
        let settings = LoadSettings {
            timeout,
            store_time: shared.as_ref().map_or(Duration::ZERO, |it| it.store_time(timeout)),
            max_concurrent: self.plain.max_concurrent_loads,
            max_batch_size: self.plain.max_batch_size,
            batch_window: self.plain.batch_window,
        };
        let loads = Loads::new(table.clone(), &settings, counters.clone(), tasks.clone());
        let fleet =
            shared.map(|it| it.join((&name, timeout), &table, (&time.timeline, &counters, &tasks)));
        #[cfg(all(feature = "metrics", feature = "shared"))]
        fleet.as_ref().filter(|_| metrics.is_some()).inspect(|fleet| fleet.report_state());

        let parts = Arc::new(Parts {
            tracer: Tracer::new(Arc::clone(&name), self.show_key),
            refreshes: Refreshes::new(table.clone(), loads.clone(), fleet.clone(), tasks.clone()),
            name,
            tasks,
            last_runtime: LastRuntime::default(),
            counters,
            #[cfg(feature = "metrics")]
            metrics,
            entries,
            table,
            loads,
            fleet,
            sampler: self.sampler,
            handles: CachePadded::default(),
        });
        parts.keep_running();
        Ok(parts)
    }
}
