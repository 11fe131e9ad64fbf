use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use larder_store_error::StoreError;

use super::loader::{Given, OwnLoader};
use super::{Cache, HasLoader, Load};
use crate::error::Error;
use crate::loads::Loading;
use crate::read::{Get, read_blocking, read_many, read_scoped};
use crate::reading::Reading;

/// Reading through the cache's own loader. These need a tokio runtime with timers.
impl<K, V, E, L> Cache<K, V, E, L>
where
    Self: HasLoader,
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
    /// Those of the load or the sampler. They are cached only with `error_ttl`. A shared store's never come here.
    #[inline(always)]
    pub fn get<Q>(&self, key: &Q) -> impl Future<Output = Result<V, Error<E>>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        Get::new(&self.parts, key, self)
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
        Get::new(&self.parts, key, self).after(self.parts.entries.touch(key)).await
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
    ) -> impl Future<Output = Result<HashMap<K, V>, Error<E>>> + Send + use<'_, K, V, E, L, I> {
        read_many(&self.parts, keys.into_iter().collect(), self, self.own_loader().is_batched())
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
        let (parts, key) = (&self.parts, key.to_owned());
        let load =
            |is_alone| (self.refresh_loader(is_alone), parts.tracer.load(&key, 1).or_current());
        parts.keep_running();
        parts.refreshes.refresh(&key, load).await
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
    /// whatever that needs is moved in. For one that borrows, see [`get_scoped`](Self::get_scoped).
    ///
    /// `loader` is called only if this read begins a flight, and then at once. Its future is polled
    /// only under the shared store's lease and the limit on loads, so do the work in the future.
    ///
    /// If the compiler says "lifetime may not live long enough" or "borrowed data escapes", the
    /// future borrows, most often `self`. Call `get_scoped(&key, future)` instead.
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
        // The compiler quotes these two lines in its errors, comments included.
        F: FnOnce(K) -> Fut + Send, // To pass a future, or to borrow, call `get_scoped`.
        Fut: Future<Output = Result<V, E>> + Send + 'static, // To borrow, call `get_scoped`.
    {
        let given = Given::new(self, |request| Loading::One(Box::pin(loader(request.key()))));
        Get::new(&self.parts, key, given)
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
        Fut: Future<Output = Result<V, E>> + Send + 'static, // To borrow, call `get_scoped`.
    {
        let given = Given::new(self, |it| Loading::One(Box::pin(loader(it.key(), it.context()))));
        Get::new(&self.parts, key, given)
    }

    /// As [`get_with`](Self::get_with), for a loader that borrows. It runs inside this call, and is
    /// not polled unless this call loads.
    ///
    /// So this load does not outlive its caller. If the call is dropped, one of those who wait for
    /// it takes over with its own loader; if it stalls, they get [`Error::Timeout`]. And nothing
    /// refreshes in the background: the call that finds a value stale does the refresh and waits for
    /// it, while others are served the stale value. If that fails, it gets the stale value too.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let names = larder::Cache::pull_through().build_without_loader()?;
    /// let mut queries = Vec::new();
    /// for _ in 0..2 {
    ///     let name = names.get_scoped(&7, async {
    ///         queries.push("select name from users where id = 7");
    ///         Ok::<_, String>("Ada")
    ///     });
    ///     assert_eq!(name.await?, "Ada");
    /// }
    /// assert_eq!(queries.len(), 1);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As `get`.
    #[doc(alias("try_get_with", "optionally_get_with", "get_with_by_ref", "get_or_insert_async"))]
    pub async fn get_scoped<Q, Fut>(&self, key: &Q, loader: Fut) -> Result<V, Error<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        Fut: Future<Output = Result<V, E>>,
    {
        match self.parts.entries.hit(key) {
            Ok(value) => Ok(value),
            // Boxed, so that a hit does not carry the state of a miss.
            Err(no_hit) => Box::pin(read_scoped(&self.parts, key, no_hit, loader)).await,
        }
    }

    /// As [`get_scoped`](Self::get_scoped), for a thread. It blocks, so do not call it from async
    /// code. The loader cannot be cut short, so `load_timeout` bounds only those who wait for it.
    ///
    /// Without a shared store it needs no runtime. With one it needs a runtime that runs on another
    /// thread: the one that it is called from through `spawn_blocking`, or else the one on which the
    /// cache was built or last used, unless it has ended. A sampler's future is polled on this thread. A load that takes
    /// over `load_timeout` then gives up its lease, and is returned but not kept.
    ///
    /// Whatever the loader's thread runs meanwhile counts as the loader's. So if it starts rayon work,
    /// a stolen job that needs the same key gets [`Error::Cycle`], where it would have deadlocked.
    ///
    /// ```
    /// # fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let numbers = larder::Cache::pull_through().build_without_loader()?;
    /// assert_eq!(numbers.get_blocking("42", || "42".parse::<u32>())?, 42);
    /// assert_eq!(numbers.get_blocking("42", || unreachable!())?, 42);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As `get`, and [`Error::Store`] if a shared store has no runtime, or one that does not begin a
    /// task within five seconds.
    #[doc(alias("sync", "get_or_insert_with"))]
    #[inline(always)]
    pub fn get_blocking<Q, F>(&self, key: &Q, loader: F) -> Result<V, Error<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        F: FnOnce() -> Result<V, E>,
    {
        match self.parts.entries.hit(key) {
            Ok(value) => Ok(value),
            Err(no_hit) => read_blocking(&self.parts, key, no_hit, loader),
        }
    }

    /// A handle on this same cache that loads with `loader`. Through it, [`get_reading`],
    /// [`get_many`] and [`refresh`] take a loader for one call, on a cache with or without its own.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let names = larder::Cache::pull_through().build_without_loader()?;
    /// names.insert(7, "old".to_owned()).await?;
    ///
    /// let token = "this request's token";
    /// let loading = names.with_loader(move |id: u32, _| async move {
    ///     Ok::<_, String>(format!("user {id}, fetched with {token}"))
    /// });
    /// loading.refresh(&7).await?;
    /// assert_eq!(names.peek(&7).unwrap(), "user 7, fetched with this request's token");
    /// # Ok(()) }
    /// ```
    ///
    /// [`get_reading`]: Cache::get_reading
    /// [`get_many`]: Cache::get_many
    /// [`refresh`]: Cache::refresh
    #[must_use]
    pub fn with_loader<F, Fut>(&self, loader: F) -> Cache<K, V, E>
    where
        F: Fn(K, Load<K, V, E>) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<V, E>> + Send + 'static,
    {
        let loader = OwnLoader::one(move |it| loader(it.key(), it.context()));
        Cache::new(Arc::clone(&self.parts), Some(loader))
    }

    /// As [`with_loader`](Self::with_loader), for a loader of the kind that
    /// [`build_batched_with_context`](crate::Builder::build_batched_with_context) takes.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let squares = larder::Cache::pull_through().build_manual()?;
    /// let loading = squares.with_batch_loader(|keys: Vec<u32>, _| async move {
    ///     Ok(keys.into_iter().map(|n| (n, n * n)))
    /// });
    /// assert_eq!(loading.get_many([2, 3]).await?, [(2, 4), (3, 9)].into());
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn with_batch_loader<F, Fut, I>(&self, loader: F) -> Cache<K, V, E>
    where
        F: Fn(Vec<K>, Load<K, V, E>) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<I, E>> + Send + 'static,
        I: IntoIterator<Item = (K, V)>,
    {
        let loader = OwnLoader::batch(move |it| loader(it.keys(), it.context()));
        Cache::new(Arc::clone(&self.parts), Some(loader))
    }
}

/// Reading without loading.
impl<K, V, E, L> Cache<K, V, E, L>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
{
    /// The key's value, if it is fresh or stale. Unlike [`peek`](Self::peek), this is a use of the
    /// entry: it counts for eviction, idle time and statistics. It loads and samples nothing.
    ///
    /// It never asks a shared store, so in front of one it misses what another process inserted, and
    /// a copy that is due for checking. Use [`get_if_stored`](Self::get_if_stored) there.
    ///
    /// ```
    /// # fn main() -> Result<(), larder::ConfigError> {
    /// let sessions = larder::Cache::pull_through().build_manual()?;
    /// sessions.insert_local("token", 7);
    /// assert_eq!(sessions.get_if_present("token"), Some(7));
    /// assert_eq!(sessions.get_if_present("other"), None);
    /// # Ok(()) }
    /// ```
    #[inline(always)]
    pub fn get_if_present<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        match self.parts.entries.hit(key) {
            Ok(value) => Some(value),
            Err(no_hit) => {
                // In an outage there may be no other call to find the store back.
                self.parts.keep_running();
                self.parts.entries.read_visible(key, no_hit)
            }
        }
    }

    /// As [`get_if_present`](Self::get_if_present), but if this process has no value that it can
    /// trust, it asks the shared store, and keeps a copy. It takes no lease and loads nothing.
    ///
    /// ```
    /// # #[cfg(not(feature = "shared"))] fn main() {}
    /// # #[cfg(feature = "shared")]
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// use larder::{Cache, Shared};
    ///
    /// let shared = Shared::new("sessions", larder::store::MemoryStore::new());
    /// let here = Cache::pull_through().shared(shared.clone()).build_manual()?;
    /// let there = Cache::pull_through().shared(shared).build_manual()?;
    /// there.insert(1, 7).await?;
    /// assert_eq!(here.get_if_present(&1), None);
    /// assert_eq!(here.get_if_stored(&1).await?, Some(7));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the store had to be asked and gave no answer, so that an outage is not taken for absence.
    pub async fn get_if_stored<Q>(&self, key: &Q) -> Result<Option<V>, StoreError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let fleet = match (self.get_if_present(key), self.parts.fleet_to_ask()) {
            (None, Some(fleet)) => fleet,
            (value, _) => return Ok(value),
        };
        Box::pin(fleet.read_stored(&key.to_owned())).await
    }
}
