use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::Hash;

use super::Cache;
use crate::context::Load;
use crate::engine::Doubt;
use crate::error::Error;
use crate::reading::Reading;

/// Reading through the cache's own loader. These need a tokio runtime with timers.
impl<K, V, E> Cache<K, V, E>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
{
    /// The key's value: the cached one, or that of one load shared by all who ask.
    ///
    /// A stale value is returned at once and refreshed in the background. Dropping this future
    /// does not stop a load that it began.
    ///
    /// # Errors
    ///
    /// Those of the load or the sampler. They are not cached. A shared store's never come here.
    #[inline(always)]
    pub fn get<Q>(&self, key: &Q) -> impl Future<Output = Result<V, Error<E>>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.engine.get(key)
    }

    /// As [`get`](Self::get), and also tells the value's age, state and source.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// use larder::{Cache, Source};
    ///
    /// let cache = Cache::pull_through().build(|n: u32| async move { Ok::<_, String>(n * 2) })?;
    /// assert_eq!(cache.get_reading(&1).await?.source, Source::Loader);
    /// assert_eq!(cache.get_reading(&1).await?.source, Source::Local);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As `get`.
    pub async fn get_reading<Q>(&self, key: &Q) -> Result<Reading<V>, Error<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.engine.get(key).in_full(Doubt::Unseen).await
    }

    /// The values of several keys. A batch loader gets the missing and stale ones in one call, and
    /// those that it leaves out are left out here. Any other loader loads them concurrently.
    ///
    /// Each key shares its load with other batches and with single reads. Each is also judged on
    /// its own, so a value that was found at once has aged by as long as the others took.
    ///
    /// # Errors
    ///
    /// That of the first key that failed. Other failures go to `on_background_error`, and the other
    /// keys' values are cached all the same.
    pub fn get_many<I: IntoIterator<Item = K>>(
        &self,
        keys: I,
    ) -> impl Future<Output = Result<HashMap<K, V>, Error<E>>> + Send + use<'_, K, V, E, I> {
        self.engine.read_many(keys.into_iter().collect())
    }

    /// The value of a load that begins after this call. Other readers keep the old value
    /// meanwhile, and keep it if the load fails.
    ///
    /// It overtakes an ordinary load. Calls made during another refresh share one next load.
    ///
    /// # Errors
    ///
    /// Those of the load, and [`Error::Store`] if the value reached this process but not the
    /// shared store. The key is then invalidated there as soon as the store is back.
    pub async fn refresh<Q>(&self, key: &Q) -> Result<V, Error<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.engine.refresh(key.to_owned()).await
    }
}

/// Reading through a loader that comes with the call.
impl<K, V, E, L> Cache<K, V, E, L>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
{
    /// As [`get`](Cache::get), with this call's own loader. Its future may outlive the call, so
    /// whatever that needs is moved in.
    ///
    /// `loader` is called only if this read begins a flight, and then at once. Its future is polled
    /// only under the shared store's lease and the limit on loads, so do the work in the future.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let names = larder::Cache::pull_through().build_without_loader()?;
    /// let token = String::from("this request's token");
    /// let name = names.get_with(&7, move |id: u32| async move {
    ///     Ok::<_, String>(format!("user {id}, fetched with {token}"))
    /// });
    /// assert_eq!(name.await?, "user 7, fetched with this request's token");
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As `get`.
    #[inline(always)]
    pub fn get_with<Q, F, Fut>(
        &self,
        key: &Q,
        loader: F,
    ) -> impl Future<Output = Result<V, Error<E>>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        F: FnOnce(K) -> Fut + Send,
        Fut: Future<Output = Result<V, E>> + Send + 'static,
    {
        self.engine.get_with(key, |key, _| Box::pin(loader(key)))
    }

    /// As [`get_with`](Self::get_with), for a loader that takes a [`Load`].
    ///
    /// # Errors
    ///
    /// As `get`.
    #[inline(always)]
    pub fn get_with_context<Q, F, Fut>(
        &self,
        key: &Q,
        loader: F,
    ) -> impl Future<Output = Result<V, Error<E>>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        F: FnOnce(K, Load<K, V, E, L>) -> Fut + Send,
        Fut: Future<Output = Result<V, E>> + Send + 'static,
    {
        self.engine.get_with(key, |key, opener| Box::pin(loader(key, Load::open(opener))))
    }
}
