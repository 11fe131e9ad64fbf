use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;

use futures_util::future::join_all;
use larder_store::StoreError;

use super::Cache;
use crate::builder::ConfigError;
use crate::engine::Write;
use crate::options::InsertOptions;

/// Writing. Once a write has returned, no later read sees what an earlier load read.
///
/// Without a shared store these never wait and never fail. With one, an error means that the write
/// holds in this process only, and if the store was not reached, it is retried as an
/// invalidation when the store is back. Once polled, a write goes through even if its future is
/// dropped.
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
        if self.engine.config.tier.is_none() {
            self.engine.insert(&key, value, &options);
            return Ok(());
        }
        self.share(Write::Insert(key, value, options)).await
    }

    /// Stores several values, in order. All are attempted, and the first error is returned.
    pub fn insert_many<I: IntoIterator<Item = (K, V)>>(
        &self,
        entries: I,
    ) -> impl Future<Output = Result<(), StoreError>> + Send + use<'_, K, V, E, L, I> {
        let entries: Vec<_> = entries.into_iter().collect();
        async move {
            let mut writes = Vec::new();
            for (key, value) in entries {
                match self.engine.config.tier {
                    None => self.insert_local(key, value),
                    Some(_) => {
                        writes.push(self.share(Write::Insert(key, value, InsertOptions::new())))
                    }
                }
            }
            join_all(writes).await.into_iter().collect()
        }
    }

    /// Removes the key's value, and tells whether this process held one, expired or not.
    pub async fn invalidate<Q>(&self, key: &Q) -> Result<bool, StoreError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let was_held = self.invalidate_local(key);
        if self.engine.config.tier.is_some() {
            self.share(Write::Invalidate(key.to_owned())).await?;
        }
        Ok(was_held)
    }

    /// Removes every value that has this tag, including those still loading. Its time does not
    /// grow with their number.
    pub async fn invalidate_tag(&self, tag: impl Into<String>) -> Result<(), StoreError> {
        let tag = tag.into();
        self.engine.invalidate_tag(&tag);
        self.share(Write::Tag(tag)).await
    }

    /// Removes every value.
    pub async fn clear(&self) -> Result<(), StoreError> {
        self.clear_local();
        self.share(Write::Clear).await
    }

    /// Sets a write going in the shared store, if there is one.
    fn share(
        &self,
        write: Write<K, V>,
    ) -> impl Future<Output = Result<(), StoreError>> + use<K, V, E, L> {
        let writing =
            self.engine.config.tier.as_ref().map(|t| Arc::clone(t).write(&self.engine, write));
        async move {
            match writing {
                Some(writing) => writing.await,
                None => Ok(()),
            }
        }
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
        self.engine.insert(&key, value, &InsertOptions::new());
    }

    /// The synchronous form of [`invalidate`](Self::invalidate).
    pub fn invalidate_local<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.engine.invalidate(key)
    }

    /// Removes the entries for which `predicate` holds, and returns their number.
    ///
    /// It clones and tests every entry, outside any lock. No load that is running is stored, since
    /// its value is not there to be tested, and an entry that a `refresh` was replacing is removed
    /// untested. Prefer a tag for what is invalidated often.
    pub fn invalidate_local_if(&self, predicate: impl FnMut(&K, &V) -> bool) -> usize {
        self.engine.invalidate_if(predicate)
    }

    /// The synchronous form of [`clear`](Self::clear).
    pub fn clear_local(&self) {
        self.engine.clear();
    }

    /// Empties this process's entries. Until [`enable`](Self::enable), each read calls the loader
    /// and nothing is stored. Writes still reach a shared store, as invalidations.
    pub fn disable(&self) {
        self.engine.set_enabled(false);
    }

    /// Undoes [`disable`](Self::disable).
    pub fn enable(&self) {
        self.engine.set_enabled(true);
    }

    /// Changes the [`capacity`](crate::Builder::capacity), and evicts what no longer fits.
    ///
    /// # Errors
    ///
    /// If it is zero.
    pub fn set_capacity(&self, capacity: usize) -> Result<(), ConfigError> {
        ConfigError::check_positive("capacity", capacity as u64)?;
        self.engine.set_capacity(capacity);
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
        self.engine.set_max_weight(max_weight);
        Ok(())
    }
}
