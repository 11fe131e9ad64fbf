//! The ways in, and the settings that they share.

// The API docs list the methods in this order.
mod plain;
mod settings;

mod assemble;
mod build;
mod observe;

use std::fmt;
use std::hash::Hash;
use std::time::Duration;

use larder_clock::Timeline;
use larder_fifo::Eviction;

use self::plain::Plain;
use crate::cache::Cache;
use crate::config_error::ConfigError;
use crate::entries::{Ageing, OnRemoval, TtlFrom, Weigher};
use crate::observe::{OnError, ShowKey};
use crate::sampler::Sampler;
use crate::shared::FleetSettings;
use crate::table::OnRefresh;

/// The settings of a [`Cache`]. Every setting combines with every other, and setting one again
/// replaces it. `Duration::MAX` means never.
///
/// ```
/// # fn main() -> Result<(), larder::ConfigError> {
/// use std::time::Duration;
/// use larder::{Cache, Eviction};
///
/// let cache = Cache::builder()
///     .ttl(Duration::from_secs(60))
///     .capacity(1)
///     .eviction(Eviction::Lru)
///     .build(|n: u32| async move { Ok::<_, String>(n) })?;
/// cache.insert_local(1, 10);
/// cache.insert_local(2, 20);
/// assert_eq!(cache.values(), [20]);
/// # Ok(()) }
/// ```
///
/// # Settings, by task
///
/// | To | Set |
/// |---|---|
/// | Bound its size | [`capacity`](Self::capacity), [`max_weight`](Self::max_weight) |
/// | Let values expire | [`ttl`](Self::ttl), [`ttl_from`](Self::ttl_from), [`expire_after_idle`](Self::expire_after_idle), [`evict_daily_at`](Self::evict_daily_at) |
/// | Refresh without making readers wait | [`stale_for`](Self::stale_for), [`refresh_ahead`](Self::refresh_ahead) |
/// | Ride out a failing origin | [`stale_if_error`](Self::stale_if_error), [`error_ttl`](Self::error_ttl), [`load_timeout`](Self::load_timeout) |
/// | Spare a busy origin | [`max_concurrent_loads`](Self::max_concurrent_loads), [`ttl_jitter`](Self::ttl_jitter) |
/// | See what it does | [`record_stats`](Self::record_stats), [`on_removal`](Self::on_removal) |
///
/// # Which `build`
///
/// | The values come from | Call |
/// |---|---|
/// | One function that fetches any key | [`build`](Self::build) |
/// | Your own inserts | [`build_manual`](Self::build_manual) |
/// | A loader that comes with each read, and can fail | [`build_without_loader`](Self::build_without_loader) |
/// | One query for many keys | [`build_batched`](Self::build_batched) |
///
/// A loader that tags its value or caches other keys takes a [`Load`](crate::Load). For that there are
/// [`build_with_context`](Self::build_with_context) and
/// [`build_batched_with_context`](Self::build_batched_with_context).
#[must_use = "a builder does nothing until it is built"]
pub struct Builder<K, V, E> {
    plain: Plain,
    sampler: Option<Box<Sampler<K, V, E>>>,
    clock: Option<Timeline>,
    name: Option<String>,
    shared: Option<Result<FleetSettings<K, V>, ConfigError>>,
    ttl_from: Option<TtlFrom<K, V>>,
    weigher: Option<Weigher<K, V>>,
    on_refresh: Option<OnRefresh<K, V>>,
    on_removal: Option<OnRemoval<K, V>>,
    on_error: Option<OnError<K, E>>,
    show_key: Option<ShowKey<K>>,
    #[cfg(feature = "metrics")]
    report_metrics: bool,
}

/// Making a cache: [`builder`](Self::builder), and three presets of it.
impl<K, V, E> Cache<K, V, E>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
{
    /// The settings of a cache with no TTL, no stale window and no bound.
    ///
    /// ```
    /// # fn main() -> Result<(), larder::ConfigError> {
    /// let codes = larder::Cache::builder().capacity(10_000).build_manual()?;
    /// codes.insert_local("ada", 1815);
    /// assert_eq!(codes.get_if_present("ada"), Some(1815));
    /// # Ok(()) }
    /// ```
    #[doc(alias = "new")]
    pub fn builder() -> Builder<K, V, E> {
        Builder::new(Ageing::new(Duration::MAX, Some(Duration::ZERO)))
    }

    /// Keeps a value until a TTL, a sampler, a time of day or a caller removes it. By default it
    /// has no TTL and no bound.
    pub fn pull_through() -> Builder<K, V, E> {
        Self::builder()
    }

    /// Has a capacity and a fixed TTL, and evicts exactly first in, first out.
    pub fn auto_fetch(capacity: usize, ttl: Duration) -> Builder<K, V, E> {
        Self::builder().capacity(capacity).ttl(ttl).eviction(Eviction::Fifo)
    }

    /// Serves a stale value while it is refreshed. By default a value is fresh for five minutes,
    /// and then stale for as long as it was fresh.
    pub fn stale_while_revalidate() -> Builder<K, V, E> {
        Builder::new(Ageing::new(Duration::from_secs(300), None))
    }
}

impl<K, V, E> Builder<K, V, E> {
    fn new(ageing: Ageing) -> Self {
        Self {
            plain: Plain::new(ageing),
            sampler: None,
            clock: None,
            name: None,
            shared: None,
            ttl_from: None,
            weigher: None,
            on_refresh: None,
            on_removal: None,
            on_error: None,
            show_key: None,
            #[cfg(feature = "metrics")]
            report_metrics: false,
        }
    }
}

impl<K, V, E> fmt::Debug for Builder<K, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("ttl", &self.plain.ageing.ttl)
            .field("capacity", &self.plain.capacity)
            .field("eviction", &self.plain.eviction)
            .finish_non_exhaustive()
    }
}
