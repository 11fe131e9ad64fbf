use std::convert::Infallible;
use std::hash::Hash;
use std::sync::Arc;

use super::Builder;
use crate::cache::{Cache, CacheWithoutLoader, Load, ManualCache, OwnLoader};
use crate::config_error::ConfigError;

/// Building. This needs no runtime, and fails with a [`ConfigError`] if a setting cannot work.
///
/// A loader may be polled first by the caller that began its load, and later by a task of its own,
/// so it should not rely on the caller's task-local values.
impl<K, V, E> Builder<K, V, E>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
{
    /// Builds a cache that loads one key at a time.
    #[doc(alias = "fetcher")]
    pub fn build<F, Fut>(self, loader: F) -> Result<Cache<K, V, E>, ConfigError>
    where
        F: Fn(K) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<V, E>> + Send + 'static,
    {
        self.finish(Some(OwnLoader::one(move |request| loader(request.key()))))
    }

    /// As [`build`](Self::build), for a loader that takes a [`Load`].
    pub fn build_with_context<F, Fut>(self, loader: F) -> Result<Cache<K, V, E>, ConfigError>
    where
        F: Fn(K, Load<K, V, E>) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<V, E>> + Send + 'static,
    {
        self.finish(Some(OwnLoader::one(move |request| loader(request.key(), request.context()))))
    }

    /// Builds a cache that loads many keys in one call, for [`get_many`](Cache::get_many) and
    /// [`batch_window`](Self::batch_window).
    ///
    /// The loader may return them in any order. A key that it leaves out is not cached, and a `get`
    /// of it fails with [`Error::Absent`](crate::Error::Absent); return an `Option` to cache
    /// absence. A key that it was not asked for is ignored.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let halves = larder::Cache::pull_through().build_batched(|keys: Vec<u32>| async move {
    ///     Ok::<_, String>(keys.into_iter().filter(|n| n % 2 == 0).map(|n| (n, n / 2)))
    /// })?;
    /// assert_eq!(halves.get_many([2, 3, 4]).await?, [(2, 1), (4, 2)].into());
    /// # Ok(()) }
    /// ```
    pub fn build_batched<F, Fut, I>(self, loader: F) -> Result<Cache<K, V, E>, ConfigError>
    where
        F: Fn(Vec<K>) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<I, E>> + Send + 'static,
        I: IntoIterator<Item = (K, V)>,
    {
        self.finish(Some(OwnLoader::batch(move |request| loader(request.keys()))))
    }

    /// As [`build_batched`](Self::build_batched), for a loader that takes a [`Load`].
    pub fn build_batched_with_context<F, Fut, I>(
        self,
        loader: F,
    ) -> Result<Cache<K, V, E>, ConfigError>
    where
        F: Fn(Vec<K>, Load<K, V, E>) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<I, E>> + Send + 'static,
        I: IntoIterator<Item = (K, V)>,
    {
        self.finish(Some(OwnLoader::batch(move |request| {
            loader(request.keys(), request.context())
        })))
    }

    /// Builds a cache whose reads bring their own loader, as [`get_with`](Cache::get_with) does.
    pub fn build_without_loader(self) -> Result<CacheWithoutLoader<K, V, E>, ConfigError> {
        self.finish(None)
    }

    fn finish<L>(
        self,
        loader: Option<Arc<OwnLoader<K, V, E>>>,
    ) -> Result<Cache<K, V, E, L>, ConfigError> {
        let loads_one_key = loader.as_ref().is_some_and(|loader| !loader.is_batched());
        self.plain.check(self.sampler.as_ref().map(|sampler| sampler.rate), loads_one_key)?;
        Ok(Cache::new(self.assemble()?, loader))
    }
}

impl<K, V> Builder<K, V, Infallible>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Builds a [`ManualCache`]: one with no loader and no errors, and so no error type to name.
    pub fn build_manual(self) -> Result<ManualCache<K, V>, ConfigError> {
        self.finish(None)
    }
}
