use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use larder_clock::Timeline;
use larder_codec::{Format, Serde};
use larder_link::{Link, LinkSettings, Turns};
use larder_store::Store;

use super::codec::{Codec, MessagePack};
use super::fleet::Fleet;
use super::put::Puts;
use super::remote::Remote;
use super::subscription::Subscription;
use crate::bounds::{Key, LoadError, Value};
use crate::config_error::ConfigError;
use crate::entries::copies::Copies;
use crate::observe::Counters;
use crate::runtime::Tasks;
use crate::table::Table;

/// How a cache shares its entries: the argument of [`Builder::shared`](crate::Builder::shared).
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use larder::store::MemoryStore;
/// use larder::{Cache, Shared};
///
/// let store = MemoryStore::new();
/// let join = |who: &'static str| {
///     Cache::pull_through()
///         .shared(Shared::new("greetings", store.clone()))
///         .build(move |_: u32| async move { Ok::<_, String>(format!("loaded by {who}")) })
/// };
/// let (first, second) = (join("first")?, join("second")?);
/// assert_eq!(first.get(&1).await?, "loaded by first");
/// assert_eq!(second.get(&1).await?, "loaded by first");
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Shared<C = MessagePack> {
    options: Options,
    codec: C,
}

#[derive(Clone)]
struct Options {
    name: String,
    store: Arc<dyn Store>,
    lease_ttl: Duration,
    wait_for_lease: Option<Duration>,
    poll_every: Duration,
    local_ttl: Option<Duration>,
    store_timeout: Duration,
    trust_in_outage: Duration,
}

/// Below the timers' resolution, a lease could not be renewed and a poll would spin.
const SHORTEST: Duration = Duration::from_millis(1);

impl Shared {
    /// Shares with every cache that has this name in this store. Any text is a valid name.
    #[doc(alias = "keyPrefix")]
    pub fn new(name: impl Into<String>, store: impl Store) -> Self {
        let options = Options {
            name: name.into(),
            store: Arc::new(store),
            lease_ttl: Duration::from_secs(6),
            wait_for_lease: None,
            poll_every: Duration::from_millis(50),
            local_ttl: None,
            store_timeout: Duration::from_millis(500),
            trust_in_outage: Duration::ZERO,
        };
        Self { options, codec: MessagePack::new() }
    }
}

impl<C: Codec> Shared<C> {
    /// How long a dead holder blocks a key. A live one renews its lease. Default six seconds.
    #[doc(alias = "lockTTL")]
    pub fn lease_ttl(mut self, lease_ttl: Duration) -> Self {
        self.options.lease_ttl = lease_ttl.max(SHORTEST);
        self
    }

    /// How long to wait for another process's load before
    /// [`Error::LeaseTimeout`](crate::Error::LeaseTimeout). Default the load timeout.
    pub fn wait_for_lease(mut self, wait: Duration) -> Self {
        self.options.wait_for_lease = Some(wait);
        self
    }

    /// How often a waiting process looks again, give or take a quarter. Default 50 ms.
    pub fn poll_every(mut self, poll_every: Duration) -> Self {
        self.options.poll_every = poll_every.max(SHORTEST);
        self
    }

    /// The longest that a local copy is used without asking the store. Zero asks on every read.
    ///
    /// The default is the entry's own life if the store broadcasts writes, and otherwise one
    /// second. While broadcasts cannot be heard, it is one second at most.
    pub fn local_ttl(mut self, local_ttl: Duration) -> Self {
        self.options.local_ttl = Some(local_ttl);
        self
    }

    /// How long a server may be silent before a call to it is given up. Time in larder's own queue
    /// does not count. Default 500 ms.
    pub fn store_timeout(mut self, store_timeout: Duration) -> Self {
        self.options.store_timeout = store_timeout;
        self
    }

    /// While the store cannot vouch for a local copy, for whatever reason, the copy is used for this
    /// long beyond the moment at which it would have needed checking. `Duration::MAX` means for as long as the outage lasts.
    ///
    /// Within that time the cache acts as one with no store, so the origin sees only what the TTL
    /// asks for. The price is that other processes' writes may go unseen for as long. This
    /// process's own still win at once.
    ///
    /// The default is zero: each process then loads each key in use about once a second.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// use std::time::Duration;
    ///
    /// let store = larder::store::MemoryStore::new();
    /// let shared = larder::Shared::new("users", store).trust_in_outage(Duration::from_secs(600));
    /// let users = larder::Cache::pull_through().shared(shared).build_manual()?;
    /// users.insert(1, 10).await?;
    /// assert_eq!(users.get_if_present(&1), Some(10));
    /// # Ok(()) }
    /// ```
    pub fn trust_in_outage(mut self, trust_in_outage: Duration) -> Self {
        self.options.trust_in_outage = trust_in_outage;
        self
    }

    /// How values become bytes. Default [`MessagePack`].
    pub fn codec<D: Codec>(self, codec: D) -> Shared<D> {
        Shared { options: self.options, codec }
    }

    pub(crate) fn into_settings<K, V>(self) -> Result<FleetSettings<K, V>, ConfigError>
    where
        K: Key + serde::Serialize,
        V: Value + serde::Serialize + serde::de::DeserializeOwned,
    {
        let name = self.codec.name();
        ConfigError::check(name.len() <= 255, "codec", name, "named in at most 255 bytes")?;
        let copies = Copies::new(self.options.trust_in_outage);
        Ok(FleetSettings { options: self.options, format: Box::new(Serde(self.codec)), copies })
    }
}

impl<C> fmt::Debug for Shared<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Shared").field("name", &self.options.name).finish_non_exhaustive()
    }
}

/// A [`Shared`] that knows its cache's keys and values.
pub(crate) struct FleetSettings<K, V> {
    options: Options,
    format: Box<dyn Format<K, V>>,
    copies: Arc<Copies<K>>,
}

impl<K: Key, V: Value> FleetSettings<K, V> {
    pub(crate) fn name(&self) -> &str {
        &self.options.name
    }

    pub(crate) fn copies(&self) -> Arc<Copies<K>> {
        Arc::clone(&self.copies)
    }

    /// The longest that a flight spends on the store and on others' leases, apart from its load.
    pub(crate) fn store_time(&self, load_timeout: Duration) -> Duration {
        // The first read, the last poll, the put, and the discard after a refused refresh.
        let calls = self.options.store_timeout.saturating_mul(4);
        self.options.wait_for_lease.unwrap_or(load_timeout).saturating_add(calls)
    }

    pub(crate) fn join<E: LoadError>(
        self,
        (cache, load_timeout): (&Arc<str>, Duration),
        table: &Arc<Table<K, V, E>>,
        (timeline, counters, _): (&Timeline, &Counters, &Tasks),
    ) -> Arc<Fleet<K, V, E>> {
        let longest_read = self.store_time(load_timeout).saturating_add(load_timeout);
        let Self { options, format, copies } = self;
        let Options { name, store, lease_ttl, store_timeout, poll_every, trust_in_outage, .. } =
            options;
        let link = Link::new(
            store,
            LinkSettings {
                name,
                store_timeout,
                lease_ttl,
                trust_in_outage,
                timeline: timeline.clone(),
            },
        );
        let subscription =
            Subscription::new(copies.clone(), link.has_broadcasts(), options.local_ttl);
        let (table, counters) = (Arc::clone(table), counters.clone());
        let remote = Remote {
            turns: Turns::new(link.clone(), poll_every),
            link,
            subscription,
            copies,
            table,
            format,
            counters,
        };
        let wait_for_lease = options.wait_for_lease.unwrap_or(load_timeout);
        Fleet::new(remote, (wait_for_lease, Puts::new(lease_ttl, poll_every), longest_read), cache)
    }
}
