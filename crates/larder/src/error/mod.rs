mod convert;

use std::any::Any;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use larder_store_error::StoreError;

/// Why a read has no value. Every caller that waited for a load gets a clone.
///
/// `E` need not implement [`std::error::Error`], so `source` cannot return it. Instead `Display`
/// forwards to it, flags included, and [`Error::Load`] hands it out. To keep its sources through
/// `?`, use [`with_sources`](Self::with_sources). To get your own error, use
/// [`convert`](Self::convert).
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), larder::ConfigError> {
/// use larder::{Cache, Error};
///
/// let cache = Cache::pull_through().build(|_: u32| async { Err::<(), _>("no such row") })?;
/// let error = cache.get(&1).await.unwrap_err();
/// assert_eq!(error.to_string(), "no such row");
/// assert!(matches!(error, Error::Load(cause) if *cause == "no such row"));
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub enum Error<E> {
    /// The loader or the sampler returned this error.
    Load(Arc<E>),
    /// The load or the sampler took longer than [`load_timeout`](crate::Builder::load_timeout). The
    /// message tells if the time went to a queue: that of `max_concurrent_loads`, or a shared store's.
    #[non_exhaustive]
    Timeout {
        /// The setting's value.
        after: Duration,
        #[doc(hidden)]
        delay: Delay,
    },
    /// The loader, the sampler or the weigher panicked.
    #[non_exhaustive]
    Panicked {
        /// The panic's message, if it was text.
        message: Arc<str>,
    },
    /// A loader needs its own key, directly or through other loads.
    #[non_exhaustive]
    Cycle {},
    /// Another process held the key's lease for longer than `wait_for_lease`.
    #[non_exhaustive]
    LeaseTimeout {
        /// The setting's value.
        after: Duration,
    },
    /// The runtime that ran the load ended first, or there was none.
    #[non_exhaustive]
    Abandoned {},
    /// The batch loader returned no value for the key.
    #[non_exhaustive]
    Absent {},
    /// The shared store failed. A `get` never returns this: it goes to
    /// [`on_background_error`](crate::Builder::on_background_error), or to the caller of a
    /// `refresh` whose value reached this process only.
    Store(StoreError),
}

/// What held up a read that timed out. It is no part of the public API.
#[derive(Clone, Copy, Debug)]
pub enum Delay {
    Loader,
    /// The queue of `max_concurrent_loads`, with that setting's value.
    Limit(usize),
    Store,
}

impl<E> Error<E> {
    #[cold]
    pub(crate) fn panicked(payload: Box<dyn Any + Send>) -> Self {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        let text = text.or_else(|| payload.downcast_ref::<&str>().copied());
        Self::Panicked { message: text.unwrap_or("the payload is not text").into() }
    }

    /// Whether this says nothing that `other` does not.
    pub(crate) fn repeats(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Load(this), Self::Load(other)) => Arc::ptr_eq(this, other),
            (Self::Panicked { message: this }, Self::Panicked { message: other }) => this == other,
            _ => std::mem::discriminant(self) == std::mem::discriminant(other),
        }
    }

    /// Writes the message, leaving the loader's own error to `load`.
    pub(crate) fn describe(
        &self,
        f: &mut fmt::Formatter<'_>,
        load: impl FnOnce(&E, &mut fmt::Formatter<'_>) -> fmt::Result,
    ) -> fmt::Result {
        match self {
            Self::Load(error) => load(error, f),
            Self::Timeout { after, delay: Delay::Loader } => {
                write!(f, "the load ran past load_timeout ({after:?})")
            }
            Self::Timeout { after, delay: Delay::Limit(loads) } => write!(
                f,
                "the load ran past load_timeout ({after:?}), having queued for one of the \
                 max_concurrent_loads ({loads})"
            ),
            Self::Timeout { after, delay: Delay::Store } => write!(
                f,
                "the read waited for the shared store for longer than load_timeout ({after:?}) \
                 and wait_for_lease together"
            ),
            Self::Panicked { message } => write!(f, "the load panicked: {message}"),
            Self::Cycle {} => f.write_str("cycle of loads: a loader needs its own key"),
            Self::LeaseTimeout { after } => {
                write!(f, "another process's load ran past wait_for_lease ({after:?})")
            }
            Self::Abandoned {} => {
                f.write_str("the load was ended by drain, or has no tokio runtime left to run on")
            }
            Self::Absent {} => f.write_str("the batch loader returned no value for this key"),
            Self::Store(error) => fmt::Display::fmt(error, f),
        }
    }
}

/// Runs users' code, and turns its panic into an error.
#[inline]
pub(crate) fn catch<T, E>(code: impl FnOnce() -> T) -> Result<T, Error<E>> {
    catch_unwind(AssertUnwindSafe(code)).map_err(Error::panicked)
}

/// Runs users' code whose panic is nobody's result. The panic hook has already printed it.
#[inline]
pub(crate) fn contain(code: impl FnOnce()) {
    let _ = catch_unwind(AssertUnwindSafe(code));
}

impl<E> Clone for Error<E> {
    fn clone(&self) -> Self {
        match self {
            Self::Load(error) => Self::Load(Arc::clone(error)),
            &Self::Timeout { after, delay } => Self::Timeout { after, delay },
            Self::Panicked { message } => Self::Panicked { message: Arc::clone(message) },
            Self::Cycle {} => Self::Cycle {},
            Self::LeaseTimeout { after } => Self::LeaseTimeout { after: *after },
            Self::Abandoned {} => Self::Abandoned {},
            Self::Absent {} => Self::Absent {},
            Self::Store(error) => Self::Store(error.clone()),
        }
    }
}

impl<E: fmt::Display> fmt::Display for Error<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.describe(f, fmt::Display::fmt)
    }
}

impl<E: fmt::Display + fmt::Debug> std::error::Error for Error<E> {}
