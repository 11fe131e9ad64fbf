//! The public handle.

mod inspect;
mod read;
mod write;

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use crate::engine::Engine;

/// An async loading cache from `K` to `V`, whose loader fails with `E`.
///
/// Build one with [`pull_through`](Self::pull_through), [`auto_fetch`](Self::auto_fetch) or
/// [`stale_while_revalidate`](Self::stale_while_revalidate). It is a handle: clones are cheap, and
/// are the same cache. Dropping the last one ends the cache's tasks, running loads included.
///
/// Every hit clones the value, so put a large one in an [`Arc`].
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use std::time::Duration;
/// use larder::Cache;
///
/// let lengths: Cache<String, usize, String> = Cache::stale_while_revalidate()
///     .ttl(Duration::from_secs(30))
///     .build(|word: String| async move { Ok(word.len()) })?;
///
/// assert_eq!(lengths.get("larder").await?, 6);
/// assert!(lengths.invalidate("larder").await?);
/// # Ok(()) }
/// ```
pub struct Cache<K, V, E, L = WithLoader> {
    pub(crate) engine: Arc<Engine<K, V, E>>,
    /// False for the handle in a loader's context, which must not keep its own load running.
    is_owner: bool,
    loader: PhantomData<fn() -> L>,
}

/// Marks a [`Cache`] that has a loader of its own. This is the default.
#[derive(Debug)]
pub enum WithLoader {}

/// Marks a [`Cache`] from [`build_without_loader`](crate::Builder::build_without_loader), which is
/// read with [`get_with`](Cache::get_with). `get` on it does not compile:
///
/// ```compile_fail,E0599
/// # async fn example() -> Result<(), larder::ConfigError> {
/// let cache = larder::Cache::<u32, u32, String>::pull_through().build_without_loader()?;
/// cache.get(&1).await;
/// # Ok(()) }
/// ```
#[derive(Debug)]
pub enum WithoutLoader {}

impl<K, V, E, L> Cache<K, V, E, L> {
    pub(crate) fn new(engine: Arc<Engine<K, V, E>>) -> Self {
        engine.add_handle();
        Self { engine, is_owner: true, loader: PhantomData }
    }

    pub(crate) fn lent(engine: &Arc<Engine<K, V, E>>) -> Self {
        Self { engine: Arc::clone(engine), is_owner: false, loader: PhantomData }
    }
}

impl<K, V, E, L> Clone for Cache<K, V, E, L> {
    fn clone(&self) -> Self {
        Self::new(Arc::clone(&self.engine))
    }
}

impl<K, V, E, L> Drop for Cache<K, V, E, L> {
    fn drop(&mut self) {
        if self.is_owner {
            self.engine.drop_handle();
        }
    }
}

/// Shows no keys or values.
impl<K, V, E, L> fmt::Debug for Cache<K, V, E, L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache")
            .field("name", &self.engine.config.tracer.cache)
            .finish_non_exhaustive()
    }
}
