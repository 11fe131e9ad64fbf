use std::fmt::Debug;

use super::Builder;
use crate::entries::RemovalCause;
use crate::error::Error;

/// Seeing what the cache does. Callbacks run outside every lock, on the task that caused them. They
/// may call the cache, and a panic in one is contained.
impl<K, V, E> Builder<K, V, E> {
    /// The cache's name in spans, logs and metrics. Default its shared name, if it has one.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Called after each value that this process loaded is stored. Not called for an insert, so
    /// peers can copy values to each other without a loop.
    #[doc(alias = "onRefresh")]
    pub fn on_refresh(mut self, callback: impl Fn(&K, &V) + Send + Sync + 'static) -> Self {
        self.on_refresh = Some(Box::new(callback));
        self
    }

    /// Called for each failure that no caller receives: of a background refresh, of a load whose
    /// callers all left or took an old value, or of the shared store. Without it, they are logged
    /// through `tracing`, as is always that of a cancelled `clear` or `invalidate_tag`, which has no key.
    pub fn on_background_error(
        mut self,
        callback: impl Fn(&K, &Error<E>) + Send + Sync + 'static,
    ) -> Self {
        self.on_error = Some(Box::new(callback));
        self
    }

    /// Called once for each entry that leaves this process's cache, except when the cache itself is
    /// dropped.
    ///
    /// It runs in the cache's task, or in the call that stores or removes a value. So do not write or
    /// load while you hold a lock that `callback` takes. A read that does neither calls it only where
    /// there is no runtime to free what has expired. The callback's own reads never do, so only by
    /// storing or removing a value can it be called from within itself.
    #[doc(alias("eviction_listener", "async_eviction_listener"))]
    pub fn on_removal(
        mut self,
        callback: impl Fn(&K, &V, RemovalCause) + Send + Sync + 'static,
    ) -> Self {
        self.on_removal = Some(Box::new(callback));
        self
    }

    /// Keeps the counts that [`stats`](crate::Cache::stats) returns.
    pub fn record_stats(mut self) -> Self {
        self.plain.record_stats = true;
        self
    }

    /// Keeps those counts, and reports them once a second to the `metrics` recorder that is
    /// installed when the cache is built, with its [`name`](Self::name) as the label `cache`.
    /// The recorder has to be one for version 0.25 of that crate.
    #[cfg(feature = "metrics")]
    pub fn report_metrics(mut self) -> Self {
        self.report_metrics = true;
        self.record_stats()
    }

    /// Records the key in each load's span, or a batch's first key. By default spans have none.
    pub fn trace_keys(mut self) -> Self
    where
        K: Debug,
    {
        self.show_key = Some(|key| key);
        self
    }
}
