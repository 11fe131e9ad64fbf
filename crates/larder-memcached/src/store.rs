use std::fmt;
use std::sync::Arc;

use futures_util::future::try_join_all;
use larder_lease::{Answer, Meter, Op, Server};
use larder_store::{Events, Namespace, StoreError};

use crate::options::MemcachedOptions;
use crate::pool::Pool;

/// A [`Store`](larder_store::Store) on one or more memcached servers. Clones are cheap, and share
/// their connections.
#[derive(Clone)]
pub struct MemcachedStore {
    /// Never empty.
    pools: Arc<[Pool]>,
}

impl MemcachedStore {
    /// Connects to the servers at `addresses`, each a `host:port`.
    ///
    /// Keys are placed by the text of the addresses, so every process must spell them alike. Their
    /// order does not matter.
    ///
    /// # Errors
    ///
    /// If there is no address, one is malformed, or a server does not answer within a few seconds
    /// or [is of no use](crate#connections).
    pub async fn connect(
        addresses: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, StoreError> {
        Self::connect_with(addresses, MemcachedOptions::new()).await
    }

    /// As [`connect`](Self::connect), with TLS or a password.
    ///
    /// # Errors
    ///
    /// As `connect`, and if the options are malformed or a server refuses them.
    pub async fn connect_with(
        addresses: impl IntoIterator<Item = impl AsRef<str>>,
        options: MemcachedOptions,
    ) -> Result<Self, StoreError> {
        let store = Self::connect_lazy_with(addresses, options)?;
        try_join_all(store.pools.iter().map(Pool::greet)).await?;
        Ok(store)
    }

    /// As [`connect`](Self::connect), but connects on first use, so that a service can start while
    /// a server is down. Needs no runtime.
    ///
    /// # Errors
    ///
    /// If there is no address, or one is malformed.
    ///
    /// ```
    /// let error = larder_memcached::MemcachedStore::connect_lazy(["cache"]).unwrap_err();
    /// assert!(error.to_string().contains("address 1 has no port"));
    /// ```
    pub fn connect_lazy(
        addresses: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, StoreError> {
        Self::connect_lazy_with(addresses, MemcachedOptions::new())
    }

    /// As [`connect_lazy`](Self::connect_lazy), with TLS or a password.
    ///
    /// # Errors
    ///
    /// If there is no address, or an address or the options are malformed.
    ///
    /// ```
    /// use larder_memcached::{MemcachedOptions, MemcachedStore};
    ///
    /// let options = MemcachedOptions::new().password("app", "two words");
    /// let error = MemcachedStore::connect_lazy_with(["cache:11211"], options).unwrap_err();
    /// assert!(error.to_string().contains("white space"));
    /// ```
    pub fn connect_lazy_with(
        addresses: impl IntoIterator<Item = impl AsRef<str>>,
        options: MemcachedOptions,
    ) -> Result<Self, StoreError> {
        options.pools(addresses).map(|pools| Self { pools })
    }

    /// The server of a key. While it is down no other stands in, because the key's writes would
    /// then be undone by its return.
    fn home(&self, key: &str) -> usize {
        if self.pools.len() == 1 {
            return 0;
        }
        (0..self.pools.len()).max_by_key(|index| self.pools[*index].address.bid(key)).unwrap_or(0)
    }
}

larder_lease::impl_store!(MemcachedStore);

#[doc(hidden)]
impl Server for MemcachedStore {
    async fn run(&self, ops: &[Op<'_>]) -> Result<Vec<Answer>, StoreError> {
        let Some(first) = ops.first() else { return Ok(Vec::new()) };
        self.pools[self.home(first.key())].run(ops).await
    }

    fn node(&self, key: &str) -> u64 {
        self.home(key) as u64
    }

    fn runs_scripts(&self) -> bool {
        false
    }

    fn meter(&self, key: &str) -> Option<Meter> {
        self.pools[self.home(key)].meter()
    }

    fn name_of(&self, node: u64) -> Option<String> {
        Some(self.pools.get(node as usize)?.address.to_string())
    }

    fn listen(&self, _: &Namespace) -> Option<Events> {
        None
    }
}

impl fmt::Debug for MemcachedStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let addresses: Vec<_> = self.pools.iter().map(|pool| pool.address.as_str()).collect();
        f.debug_tuple("MemcachedStore").field(&addresses).finish()
    }
}
