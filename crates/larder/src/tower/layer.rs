use std::fmt;

use tower_layer::Layer;

use super::CacheService;
use crate::cache::{Cache, WithoutLoader};

/// Puts a cache in front of a service. See the [module](super) for an example.
///
/// Every service that it wraps shares the one cache, and so should answer a key alike.
pub struct CacheLayer<K, V, E, F> {
    pub(super) cache: Cache<K, V, E, WithoutLoader>,
    pub(super) key_of: F,
}

impl<K, V, E, F> CacheLayer<K, V, E, F> {
    /// Keeps each response in `cache` under the key that `key_of` takes from its request. A request
    /// for which that is `None` goes straight to the service.
    ///
    /// The key must hold all that the response depends on, including who asks, if that matters.
    /// Keep a clone of the cache to invalidate it.
    pub fn new<Request>(cache: Cache<K, V, E, WithoutLoader>, key_of: F) -> Self
    where
        F: Fn(&Request) -> Option<K> + Clone,
    {
        Self { cache, key_of }
    }
}

impl<S, K, V, E, F: Clone> Layer<S> for CacheLayer<K, V, E, F> {
    type Service = CacheService<S, K, V, E, F>;

    fn layer(&self, inner: S) -> Self::Service {
        CacheService { inner, layer: self.clone() }
    }
}

impl<K, V, E, F: Clone> Clone for CacheLayer<K, V, E, F> {
    fn clone(&self) -> Self {
        Self { cache: self.cache.clone(), key_of: self.key_of.clone() }
    }
}

impl<K, V, E, F> fmt::Debug for CacheLayer<K, V, E, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheLayer").field("cache", &self.cache).finish_non_exhaustive()
    }
}
