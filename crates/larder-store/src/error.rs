use std::fmt;
use std::sync::Arc;

/// Why a call to a shared store failed. Cheap to clone, and never holds a password.
///
/// ```
/// use larder_store::{StoreError, StoreErrorKind};
///
/// let error = StoreError::new(StoreErrorKind::Unavailable, "connection refused");
/// assert_eq!(error.kind(), StoreErrorKind::Unavailable);
/// assert_eq!(error.to_string(), "the store is unavailable: connection refused");
/// ```
#[derive(Clone, Debug)]
pub struct StoreError(Arc<Details>);

/// Behind one pointer, since every read's result has room for this error and is moved with it.
#[derive(Clone, Debug)]
struct Details {
    kind: StoreErrorKind,
    cause: String,
    /// A connection broke under operations that were not sent again, and another may work.
    #[cfg(feature = "__remote")]
    is_interruption: bool,
}

/// The class of a [`StoreError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum StoreErrorKind {
    /// A URL, address or setting is wrong. Trying again will not help.
    Config,
    /// The store could not be reached, or the connection broke.
    Unavailable,
    /// The store did not answer in time. The call may still take effect.
    Timeout,
    /// The store answered with an error, such as a wrong password or no free memory.
    Rejected,
    /// A key or value could not be encoded, or stored bytes could not be decoded.
    Data,
    /// A value is over the size limit of the cache or of the store.
    TooLarge,
}

impl StoreError {
    /// An error of `kind`. The text of `cause` is shown to people, so it must hold no secret.
    pub fn new(kind: StoreErrorKind, cause: impl fmt::Display) -> Self {
        Self(Arc::new(Details {
            kind,
            cause: cause.to_string(),
            #[cfg(feature = "__remote")]
            is_interruption: false,
        }))
    }

    /// The class of this error.
    pub fn kind(&self) -> StoreErrorKind {
        self.0.kind
    }
}

#[cfg(feature = "__remote")]
impl StoreError {
    pub(crate) fn is_interruption(&self) -> bool {
        self.0.is_interruption
    }

    pub(crate) fn into_interruption(mut self) -> Self {
        Arc::make_mut(&mut self.0).is_interruption = true;
        self
    }
}

impl fmt::Display for StoreError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let class = match self.kind() {
            StoreErrorKind::Config => "bad store configuration",
            StoreErrorKind::Unavailable => "the store is unavailable",
            StoreErrorKind::Timeout => "the store timed out",
            StoreErrorKind::Rejected => "the store rejected the call",
            StoreErrorKind::Data => "bad data",
            StoreErrorKind::TooLarge => "too large to share",
        };
        write!(f, "{class}: {}", self.0.cause)
    }
}

impl std::error::Error for StoreError {}
