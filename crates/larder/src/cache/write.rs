use std::borrow::Borrow;
use std::hash::Hash;

use futures_util::future::join_all;
use larder_store_error::StoreError;

use super::Cache;
use crate::config_error::ConfigError;
use crate::entries::InsertOptions;
use crate::table::Update;

/// Writing. Once a write has returned, no later read sees what an earlier load read.
///
/// Without a shared store these never wait and never fail. With one, a write that returns an error
/// still holds in this process. If the store was not reached, it is retried as an invalidation; if
/// only its broadcast was refused, it holds in the store too. Once polled, a write goes through
/// even if its future is dropped.
impl<K, V, E, L> Cache<K, V, E, L>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
{
    /// Stores a value, fresh from now.
    pub async fn insert(&self, key: K, value: V) -> Result<(), StoreError> {
        self.insert_with(key, value, InsertOptions::new()).await
    }

    /// Stores a value with a TTL or tags of its own.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// use larder::{Cache, InsertOptions};
    ///
    /// let prices = Cache::<_, _, String>::pull_through().build_without_loader()?;
    /// prices.insert_with("tea", 3, InsertOptions::new().tag("drinks")).await?;
    /// prices.insert("bread", 2).await?;
    ///
    /// prices.invalidate_tag("drinks").await?;
    /// assert_eq!(prices.values(), [2]);
    /// # Ok(()) }
    /// ```
    pub async fn insert_with(
        &self,
        key: K,
        value: V,
        options: InsertOptions,
    ) -> Result<(), StoreError> {
        let Some(fleet) = &self.parts.fleet else {
            self.insert_local_with(key, value, options);
            return Ok(());
        };
        self.parts.keep_running();
        let options = self.parts.entries.options_for(&key, &value, options);
        fleet.insert(key, value, options).await
    }

    /// Stores several values, in order. All are attempted, and the first error is returned.
    #[doc(alias = "setMany")]
    pub fn insert_many<I: IntoIterator<Item = (K, V)>>(
        &self,
        entries: I,
    ) -> impl Future<Output = Result<(), StoreError>> + Send + use<'_, K, V, E, L, I> {
        let entries: Vec<_> = entries.into_iter().collect();
        async move {
            let mut writes = Vec::new();
            for (key, value) in entries {
                match &self.parts.fleet {
                    None => self.insert_local(key, value),
                    Some(fleet) => {
                        let options =
                            self.parts.entries.options_for(&key, &value, InsertOptions::new());
                        writes.push(fleet.insert(key, value, options));
                    }
                }
            }
            join_all(writes).await.into_iter().collect()
        }
    }

    /// Removes the key's value, and tells whether this process held one, expired or not.
    #[doc(alias = "delete")]
    pub async fn invalidate<Q>(&self, key: &Q) -> Result<bool, StoreError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let was_held = self.invalidate_local(key);
        if let Some(fleet) = &self.parts.fleet {
            fleet.invalidate(&key.to_owned()).await?;
        }
        Ok(was_held)
    }

    /// As [`invalidate`](Self::invalidate), and returns the value that this process held, if it was
    /// fresh or stale.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let codes = larder::Cache::pull_through().build_manual()?;
    /// codes.insert(1, "once").await?;
    /// assert_eq!(codes.remove(&1).await?, Some("once"));
    /// assert_eq!(codes.remove(&1).await?, None);
    /// # Ok(()) }
    /// ```
    #[doc(alias = "take")]
    pub async fn remove<Q>(&self, key: &Q) -> Result<Option<V>, StoreError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let value = self.remove_local(key);
        if let Some(fleet) = &self.parts.fleet {
            fleet.invalidate(&key.to_owned()).await?;
        }
        Ok(value)
    }

    /// Removes every value that has this tag, including those still loading. Its time does not
    /// grow with their number.
    pub async fn invalidate_tag(&self, tag: impl Into<String>) -> Result<(), StoreError> {
        let tag = tag.into();
        self.parts.table.invalidate_tag(&tag);
        let Some(fleet) = &self.parts.fleet else { return Ok(()) };
        fleet.invalidate_tag(tag).await
    }

    /// Removes every value.
    #[doc(alias = "invalidate_all")]
    pub async fn clear(&self) -> Result<(), StoreError> {
        self.clear_local();
        let Some(fleet) = &self.parts.fleet else { return Ok(()) };
        fleet.clear().await
    }
}

/// Writing to this process only, with or without a runtime. A shared store is left as it is, so
/// its value can be read back.
impl<K, V, E, L> Cache<K, V, E, L>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
{
    /// The synchronous form of [`insert`](Self::insert).
    pub fn insert_local(&self, key: K, value: V) {
        self.insert_local_with(key, value, InsertOptions::new());
    }

    /// The synchronous form of [`insert_with`](Self::insert_with).
    #[inline]
    pub fn insert_local_with(&self, key: K, value: V, options: InsertOptions) {
        let (table, fleet) = (&self.parts.table, self.parts.fleet.as_ref());
        let options = table.entries().options_for(&key, &value, options);
        let terms = table.terms(&key, &options, fleet.map(|fleet| fleet.local_copy(Some(&key))));
        table.insert(&key, value, terms, None);
        self.parts.keep_running();
    }

    /// Reads and writes one entry in one step, and returns the value that it had.
    ///
    /// `decide` gets what [`peek`](Self::peek) would return. It runs outside every lock, and runs
    /// again if the entry changes before its [`Update`] is applied. So it may call the cache, but
    /// must not write this key. Like any write, a replacement or a removal beats a running load.
    ///
    /// Whatever it decides, this is a use of the entry, for eviction and idle time. It is atomic in
    /// this process only, and leaves a shared store as it is.
    ///
    /// ```
    /// # fn main() -> Result<(), larder::ConfigError> {
    /// use larder::{Cache, InsertOptions, Update};
    ///
    /// let attempts = Cache::pull_through().build_manual()?;
    /// let count = |old: Option<&u32>| Update::Replace(old.unwrap_or(&0) + 1, InsertOptions::new());
    /// assert_eq!(attempts.update_local("ada", count), None);
    /// assert_eq!(attempts.update_local("ada", count), Some(1));
    /// assert_eq!(attempts.peek("ada"), Some(2));
    /// # Ok(()) }
    /// ```
    #[doc(alias("entry", "and_compute_with", "and_upsert_with", "or_insert_with_if", "compute"))]
    pub fn update_local(&self, key: K, decide: impl FnMut(Option<&V>) -> Update<V>) -> Option<V> {
        let copy = || self.parts.fleet.as_ref().map(|fleet| fleet.local_copy(Some(&key)));
        self.parts.keep_running();
        self.parts.table.update(&key, decide, copy)
    }

    /// The synchronous form of [`invalidate`](Self::invalidate).
    pub fn invalidate_local<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.parts.table.invalidate(key)
    }

    /// The synchronous form of [`remove`](Self::remove).
    pub fn remove_local<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        self.parts.table.remove(key)
    }

    /// Removes the entries for which `predicate` holds, and returns their number.
    ///
    /// It clones and tests every entry, outside any lock. No load that is running is stored, whatever
    /// its key: its value may be one to remove, and `predicate` is gone by the time that it could be
    /// tested. An entry that a `refresh` was replacing is removed untested. For what is invalidated
    /// often use a tag, which beats only its own loads.
    #[doc(alias = "invalidate_entries_if")]
    pub fn invalidate_local_if(&self, predicate: impl FnMut(&K, &V) -> bool) -> usize {
        self.parts.table.invalidate_if(predicate)
    }

    /// The synchronous form of [`clear`](Self::clear).
    pub fn clear_local(&self) {
        self.parts.table.clear();
    }

    /// Frees every entry that has expired or whose tag was invalidated, calls
    /// [`on_removal`](crate::Builder::on_removal) for each, and returns their number.
    ///
    /// The cache does this by itself. Call it to have it done now, as a test does before it counts
    /// entries, or when a cache with no runtime falls idle.
    ///
    /// ```
    /// # fn main() -> Result<(), larder::ConfigError> {
    /// use std::time::Duration;
    ///
    /// let (clock, ttl) = (larder::ManualClock::new(), Duration::from_secs(60));
    /// let codes = larder::Cache::builder().ttl(ttl).clock(clock.clone()).build_manual()?;
    /// codes.insert_local("ada", 1815);
    /// clock.advance(ttl);
    /// assert_eq!((codes.len(), codes.purge_expired(), codes.len()), (1, 1, 0));
    /// # Ok(()) }
    /// ```
    #[doc(alias = "run_pending_tasks")]
    pub fn purge_expired(&self) -> usize {
        self.parts.table.purge()
    }

    /// Empties this process's entries. Until [`enable`](Self::enable), each read calls the loader
    /// and nothing is stored. Writes still reach a shared store, as invalidations.
    pub fn disable(&self) {
        self.parts.table.set_enabled(false);
    }

    /// Undoes [`disable`](Self::disable).
    pub fn enable(&self) {
        self.parts.table.set_enabled(true);
    }

    /// Changes the [`capacity`](crate::Builder::capacity), and evicts what no longer fits.
    ///
    /// # Errors
    ///
    /// If it is zero.
    pub fn set_capacity(&self, capacity: usize) -> Result<(), ConfigError> {
        ConfigError::check_capacity(capacity)?;
        self.parts.entries.set_capacity(capacity);
        Ok(())
    }

    /// Changes the [`max_weight`](crate::Builder::max_weight), and evicts what no longer fits.
    /// Without a weigher, each entry weighs one.
    ///
    /// # Errors
    ///
    /// If it is zero.
    pub fn set_max_weight(&self, max_weight: u64) -> Result<(), ConfigError> {
        ConfigError::check_positive("max_weight", max_weight)?;
        self.parts.entries.set_max_weight(max_weight);
        Ok(())
    }
}
