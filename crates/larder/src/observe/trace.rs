//! The spans of loads.

use std::fmt;
use std::sync::Arc;

use tracing::{Span, debug_span, field};

pub(crate) type ShowKey<K> = fn(&K) -> &dyn fmt::Debug;

pub(crate) struct Tracer<K> {
    cache: Arc<str>,
    /// Keys are recorded only when this is given.
    show_key: Option<ShowKey<K>>,
}

impl<K> Tracer<K> {
    pub(crate) fn new(cache: Arc<str>, show_key: Option<ShowKey<K>>) -> Self {
        Self { cache, show_key }
    }

    /// For a load that a caller waits for: a child of that caller's span.
    #[inline]
    pub(crate) fn load(&self, first: &K, keys: usize) -> Span {
        load_span(&self.cache, keys, &|| self.show(first))
    }

    /// For a load that outlives the request that set it off: a root, linked to that request.
    pub(crate) fn refresh(&self, first: &K, keys: usize) -> Span {
        refresh_span(&self.cache, keys, &|| self.show(first))
    }

    fn show<'k>(&self, key: &'k K) -> Option<&'k dyn fmt::Debug> {
        self.show_key.map(|show| show(key))
    }
}

/// Called only if the span is wanted.
type LazyKey<'a, 'k> = &'a dyn Fn() -> Option<&'k dyn fmt::Debug>;

fn load_span(cache: &str, keys: usize, key: LazyKey<'_, '_>) -> Span {
    debug_span!("larder.load", cache, keys, key = key().map(field::debug))
}

fn refresh_span(cache: &str, keys: usize, key: LazyKey<'_, '_>) -> Span {
    let span =
        debug_span!(parent: None, "larder.refresh", cache, keys, key = key().map(field::debug));
    span.follows_from(Span::current());
    span
}
