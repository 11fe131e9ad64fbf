use std::fmt;
use std::sync::Arc;

use crate::error::{Error, contain};

pub(crate) type OnError<K, E> = Box<dyn Fn(&K, &Error<E>) + Send + Sync>;

/// Takes the failures that no caller receives.
pub(crate) struct Reporter<K, E> {
    cache: Arc<str>,
    on_error: Option<OnError<K, E>>,
}

impl<K, E> Reporter<K, E> {
    pub(crate) fn new(cache: Arc<str>, on_error: Option<OnError<K, E>>) -> Arc<Self> {
        Arc::new(Self { cache, on_error })
    }

    pub(crate) fn report(&self, key: &K, error: &Error<E>) {
        contain(|| match &self.on_error {
            Some(on_error) => on_error(key, error),
            None => self.log(error),
        });
    }

    pub(crate) fn log(&self, error: &Error<E>) {
        warn(&self.cache, &Opaque(error));
    }
}

fn warn(cache: &str, error: &dyn fmt::Display) {
    tracing::warn!(cache, %error, "background failure");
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
