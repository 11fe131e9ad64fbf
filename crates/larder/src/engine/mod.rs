//! What a cache does, behind its public handle. Start with `get`, and then `read`.
//!
//! Lock order: a key's gate (or all gates), then the gate of a refresh request or the entries'
//! locks, then the register or the graph of waiting loads. A key's entry is stored only under its
//! gate. Users' callbacks and destructors run after the gate is released.

mod batch;
mod call;
mod express;
mod get;
mod keep;
mod land;
mod launch;
mod look;
mod plan;
mod read;
mod reader;
mod refresh;
mod scope;
mod sweep;
mod tier;
mod wait;
mod write;

use std::hash::Hash;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use larder_clock::{AtomicTick, Tick, Timeline};
use larder_fifo::{Eviction, RawCache};

pub(crate) use self::call::{Loader, Opener};
pub(crate) use self::look::Doubt;
pub(crate) use self::scope::{Keys, Scope};
pub(crate) use self::tier::{Tier, Write};
#[cfg(feature = "shared")]
pub(crate) use self::{call::Call, call::Loaded, land::Arrival, launch::Job, tier::Confirmation};
use crate::cycle::LoadId;
use crate::flight::{Flights, Identity, Ticket};
use crate::hooks::{Hooks, Reporter};
use crate::lifetime::Lifetimes;
use crate::limit::Limit;
use crate::register::Register;
use crate::runtime::Tasks;
use crate::sampler::Sampler;
use crate::stats::{Count, Counters};
use crate::stored::Stored;
use crate::sync::AtomicBool;
use crate::trace::Tracer;

pub(crate) trait Key: Hash + Eq + Value {}
pub(crate) trait Value: Clone + Fault {}
pub(crate) trait Fault: Send + Sync + 'static {}
impl<T: Hash + Eq + Value> Key for T {}
impl<T: Clone + Fault> Value for T {}
impl<T: Send + Sync + 'static> Fault for T {}

/// What the builder hands over. None of it changes afterwards.
pub(crate) struct Config<K, V, E> {
    pub(crate) timeline: Timeline,
    /// Whether tokio's timers say nothing about when the timeline reaches a tick.
    pub(crate) clock_is_injected: bool,
    pub(crate) lifetimes: Lifetimes,
    pub(crate) load_timeout: Duration,
    pub(crate) max_batch_size: usize,
    pub(crate) loader: Option<Loader<K, V, E>>,
    pub(crate) limit: Option<Limit>,
    pub(crate) sampler: Option<Box<Sampler<K, V, E>>>,
    pub(crate) tier: Option<Arc<dyn Tier<K, V, E>>>,
    pub(crate) hooks: Hooks<K, V>,
    pub(crate) reporter: Arc<Reporter<K, E>>,
    pub(crate) tracer: Tracer<K>,
    pub(crate) counters: Option<Box<Counters>>,
    #[cfg(feature = "metrics")]
    pub(crate) metrics: Option<Box<crate::metrics::Metrics>>,
}

pub(crate) struct Engine<K, V, E> {
    pub(crate) config: Config<K, V, E>,
    pub(crate) entries: RawCache<K, Stored<K, V>>,
    pub(crate) flights: Flights<K, V, E>,
    pub(crate) register: Arc<Register<K>>,
    pub(crate) tasks: Tasks,
    /// No local copy is trusted from then on, unless the store's broadcasts are heard again. Being
    /// a deadline, it holds even if the task that listens is stalled.
    pub(crate) heard_until: AtomicTick,
    /// The padding also keeps this struct's `Arc` counts off the lines that hits read.
    handles: CachePadded<AtomicUsize>,
    /// Changed only with every gate locked.
    enabled: AtomicBool,
    express: Option<express::Express>,
    refresh_requests: OnceLock<Flights<K, V, E>>,
    sweeper: Arc<sweep::Sweeper>,
}

impl<K: Key, V: Value, E: Fault> Engine<K, V, E> {
    pub(crate) fn new(
        config: Config<K, V, E>,
        eviction: Eviction,
        capacity: usize,
        max_weight: u64,
    ) -> Arc<Self> {
        let engine = Arc::new(Self {
            express: express::Express::of(&config),
            config,
            entries: RawCache::new(eviction, capacity, max_weight),
            flights: Flights::new(),
            register: Register::new(),
            tasks: Tasks::default(),
            heard_until: AtomicTick::new(Tick::NEVER),
            handles: CachePadded::default(),
            enabled: AtomicBool::new(true),
            refresh_requests: OnceLock::new(),
            sweeper: Arc::default(),
        });
        if let Some(tier) = &engine.config.tier {
            Arc::clone(tier).start(&engine);
        }
        engine.keep_publishing();
        engine
    }

    #[inline]
    pub(crate) fn now(&self) -> Tick {
        self.config.timeline.now()
    }

    #[inline]
    pub(crate) fn is_enabled(&self) -> bool {
        self.enabled.load(Ordering::SeqCst)
    }

    #[inline]
    pub(crate) fn count(&self, count: Count) {
        if let Some(counters) = &self.config.counters {
            counters.add(count, 1);
        }
    }

    #[inline]
    fn new_load(&self) -> Identity {
        Identity { id: LoadId::new(), urge: self.config.limit.as_ref().map(|_| Arc::default()) }
    }

    #[inline]
    fn ticket(&self, load: Identity) -> Ticket<K> {
        Ticket::new(load, self.config.tier.is_some())
    }

    /// Starts the task that publishes metrics, if there is to be one and it is not running.
    #[inline]
    fn keep_publishing(self: &Arc<Self>) {
        #[cfg(feature = "metrics")]
        if let Some(tenure) = self.config.metrics.as_ref().and_then(|metrics| metrics.post.fill()) {
            let engine = Arc::downgrade(self);
            self.tasks.spawn(async move {
                let _tenure = tenure;
                while engine
                    .upgrade()
                    .inspect(|engine| engine.publish(engine.entries.len()))
                    .is_some()
                {
                    crate::runtime::sleep(crate::metrics::PERIOD).await;
                }
            });
        }
    }
}

impl<K, V, E> Engine<K, V, E> {
    pub(crate) fn add_handle(&self) {
        self.handles.fetch_add(1, Ordering::Relaxed);
    }

    pub(crate) fn drop_handle(&self) {
        if self.handles.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.tasks.close();
            #[cfg(feature = "metrics")]
            self.publish(0);
        }
    }

    #[cfg(feature = "metrics")]
    fn publish(&self, entries: usize) {
        if let (Some(metrics), Some(counters)) = (&self.config.metrics, &self.config.counters) {
            metrics.publish(counters, entries);
        }
    }
}
