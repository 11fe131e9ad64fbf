use std::fmt;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use super::{Cache, WithLoader};
use crate::entries::Terms;
use crate::entries::copies::LocalCopy;
use crate::loads::{Keys, Scope};

/// A loader's context: how it seeds related keys, reaches its cache, and says how its value is to
/// be kept. Once the load has ended, only [`cache`](Self::cache) has any effect.
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use std::time::Duration;
/// use larder::{Cache, Load};
///
/// let pages = Cache::pull_through().build_with_context(|n: u32, load: Load<_, _, String>| async move {
///     load.insert_many([(n + 1, "the next page")]);
///     load.set_ttl(Duration::from_secs(5));
///     load.tag("pages");
///     Ok("this page")
/// })?;
/// assert_eq!(pages.get(&1).await?, "this page");
/// assert_eq!(pages.peek(&2), Some("the next page"));
/// # Ok(()) }
/// ```
pub struct Load<K, V, E, L = WithLoader> {
    cache: Cache<K, V, E, L>,
    scope: Arc<Scope<K, V, E>>,
    /// Those of the scope's keys that this context speaks for.
    keys: Keys,
    /// In front of a shared store: the trust in what was read when the load began.
    copy: Option<LocalCopy>,
}

impl<K, V, E, L> Load<K, V, E, L>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
{
    pub(super) fn new(cache: Cache<K, V, E, L>, scope: Arc<Scope<K, V, E>>, keys: usize) -> Self {
        let copy = cache.parts.fleet.as_ref().map(|fleet| fleet.local_copy(None));
        Self { cache, scope, keys: 0..keys, copy }
    }

    /// The cache, for nested calls.
    ///
    /// Await them in the loader's own future. A call from a task that the loader spawned counts as
    /// a stranger's, so a cycle through it ends in a timeout.
    pub fn cache(&self) -> &Cache<K, V, E, L> {
        &self.cache
    }

    /// Caches related keys at once, in this process, with this load's tags. Their TTL is the cache's,
    /// or what [`ttl_from`](crate::Builder::ttl_from) gives each.
    ///
    /// Writes win here too: an entry is left out if its key, or this load's own key or one of its
    /// tags, was written since the load began.
    pub fn insert_many(&self, entries: impl IntoIterator<Item = (K, V)>) {
        let (parts, seeded_by) = (&self.cache.parts, Some(self.scope.load()));
        self.scope.seed(&parts.table, &self.keys, entries, |key, value, terms, watch| match &parts
            .fleet
        {
            Some(fleet) => {
                fleet.seed(key, value, Terms { copy: self.copy, seeded_by, ..terms }, watch)
            }
            None => parts.table.seed(key, value, terms, watch),
        });
    }

    /// How long the value being loaded is fresh, in place of the cache's TTL.
    pub fn set_ttl(&self, ttl: Duration) {
        self.scope.set_ttl(self.keys.clone(), ttl);
    }

    /// Tags the value being loaded, and whatever this load seeds, for
    /// [`invalidate_tag`](Cache::invalidate_tag). It is in time to do so after reading the origin.
    pub fn tag(&self, tag: impl Into<String>) {
        self.scope.tag(&self.cache.parts.table, self.keys.clone(), &tag.into());
    }

    /// Returns the value to those who wait for it, but does not keep it, nor the one before it.
    /// If the load fails, [`error_ttl`](crate::Builder::error_ttl) does not keep the error.
    pub fn do_not_store(&self) {
        self.scope.do_not_store(self.keys.clone());
    }

    /// The value that this load replaces, for a conditional fetch. `None` if it is past its limit
    /// or was invalidated, and in a batch of several keys without [`for_key`](Self::for_key).
    ///
    /// A loader that returns it again should tag it again.
    pub fn previous(&self) -> Option<V> {
        (self.keys.len() == 1)
            .then(|| self.scope.previous(&self.cache.parts.table, self.keys.start))?
    }

    /// The context of one key of a batch. Without it, the calls above apply to every key. For a
    /// key that is not being loaded, they apply to none.
    #[must_use]
    pub fn for_key(&self, key: &K) -> Self {
        Self { keys: self.scope.only(key), ..self.clone() }
    }
}

impl<K, V, E, L> Clone for Load<K, V, E, L> {
    fn clone(&self) -> Self {
        Self {
            cache: Cache::lent(&self.cache.parts, self.cache.loader.as_ref()),
            scope: Arc::clone(&self.scope),
            keys: self.keys.clone(),
            copy: self.copy,
        }
    }
}

impl<K, V, E, L> fmt::Debug for Load<K, V, E, L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Load").field("keys", &self.keys.len()).finish_non_exhaustive()
    }
}
