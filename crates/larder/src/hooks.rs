//! The callbacks that users hand to the builder. They run outside every lock, and may panic.

use std::fmt;
use std::sync::Arc;

use crate::error::{Error, contain};

/// Why an entry left this process's cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RemovalCause {
    /// It reached its limit, its idle time or a daily eviction, or a sampler expired it.
    Expired,
    /// Its room was needed.
    Evicted,
    /// A load or an insert gave its key a newer value, whether or not that was kept.
    Replaced,
    /// It was invalidated or cleared, here or by another process, or the cache was disabled.
    Invalidated,
}

type OnRefresh<K, V> = Box<dyn Fn(&K, &V) + Send + Sync>;
type OnRemoval<K, V> = Box<dyn Fn(&K, &V, RemovalCause) + Send + Sync>;
type OnError<K, E> = Box<dyn Fn(&K, &Error<E>) + Send + Sync>;
type Weigher<K, V> = Box<dyn Fn(&K, &V) -> u64 + Send + Sync>;

pub(crate) struct Hooks<K, V> {
    pub(crate) on_refresh: Option<OnRefresh<K, V>>,
    pub(crate) on_removal: Option<OnRemoval<K, V>>,
    pub(crate) weigher: Option<Weigher<K, V>>,
}

impl<K, V> Hooks<K, V> {
    pub(crate) fn is_empty(&self) -> bool {
        let Self { on_refresh, on_removal, weigher } = self;
        on_refresh.is_none() && on_removal.is_none() && weigher.is_none()
    }
}

/// Takes the failures that no caller receives.
pub(crate) struct Reporter<K, E> {
    pub(crate) cache: Arc<str>,
    pub(crate) on_error: Option<OnError<K, E>>,
}

impl<K, E> Reporter<K, E> {
    pub(crate) fn report(&self, key: &K, error: &Error<E>) {
        contain(|| match &self.on_error {
            Some(on_error) => on_error(key, error),
            None => self.log(error),
        });
    }

    pub(crate) fn log(&self, error: &Error<E>) {
        tracing::warn!(cache = &*self.cache, error = %Opaque(error), "background failure");
    }
}

/// Shows an error whose `E` may have no `Display`.
struct Opaque<'a, E>(&'a Error<E>);

impl<E> fmt::Display for Opaque<'_, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.describe(f, |_, f| {
            let name = std::any::type_name::<E>();
            write!(f, "the loader returned an error of type {name}; on_background_error shows it")
        })
    }
}
