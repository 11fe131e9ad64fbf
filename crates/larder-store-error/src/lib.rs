#![doc = include_str!("../README.md")]

use std::fmt;
use std::sync::Arc;

/// Why a call to a shared store failed. Cheap to clone, and never holds a password.
///
/// ```
/// use larder_store_error::{StoreError, StoreErrorKind};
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
    circumstance: Option<Circumstance>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Circumstance {
    Refused(Refusal),
    /// A connection broke under operations that were not sent again, and another may work.
    Interrupted,
    TookEffect,
}

/// What a server means by refusing a call, which then had no effect. A cache acts on the meaning,
/// and never guesses one from an error that has none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Refusal {
    /// It has no free memory. Reads and removals work.
    NoRoom,
    /// It takes no writes for now, not even removals. What it reads is still up to date.
    NoWrites,
    /// It can vouch for nothing for now: it is busy or starting, or has become a replica.
    NotServing,
    /// This user has no right to the command or the key.
    NotPermitted,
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
        let cause = cause.to_string();
        Self(Arc::new(Details { kind, cause, circumstance: None }))
    }

    /// A refusal whose meaning is known. Its kind is [`Unavailable`](StoreErrorKind::Unavailable)
    /// for [`Refusal::NotServing`], and otherwise [`Rejected`](StoreErrorKind::Rejected).
    ///
    /// ```
    /// use larder_store_error::{Refusal, StoreError};
    ///
    /// let error = StoreError::refused(Refusal::NoRoom, "out of memory");
    /// assert_eq!((error.refusal(), error.is_outage()), (Some(Refusal::NoRoom), false));
    /// assert!(StoreError::refused(Refusal::NotServing, "it is loading its data").is_outage());
    /// ```
    pub fn refused(refusal: Refusal, cause: impl fmt::Display) -> Self {
        let kind = match refusal {
            Refusal::NotServing => StoreErrorKind::Unavailable,
            _ => StoreErrorKind::Rejected,
        };
        Self::new(kind, cause).under(Circumstance::Refused(refusal))
    }

    /// The error of a write that took effect, but whose broadcast the store refused. Its kind is
    /// [`Rejected`](StoreErrorKind::Rejected). A cache reports it, and does not write again.
    ///
    /// ```
    /// let error = larder_store_error::StoreError::broadcast_refused("no right to publish");
    /// assert!(error.took_effect());
    /// ```
    pub fn broadcast_refused(cause: impl fmt::Display) -> Self {
        let cause = format!("the write took effect, but other processes were not told: {cause}");
        Self::new(StoreErrorKind::Rejected, cause).under(Circumstance::TookEffect)
    }

    /// The class of this error.
    pub fn kind(&self) -> StoreErrorKind {
        self.0.kind
    }

    /// Whether the store gave no answer. A refusal, such as that of a full store, is an answer.
    ///
    /// ```
    /// use larder_store_error::{StoreError, StoreErrorKind};
    ///
    /// assert!(StoreError::new(StoreErrorKind::Unavailable, "connection refused").is_outage());
    /// assert!(!StoreError::new(StoreErrorKind::Rejected, "out of memory").is_outage());
    /// ```
    pub fn is_outage(&self) -> bool {
        matches!(self.kind(), StoreErrorKind::Unavailable | StoreErrorKind::Timeout)
    }

    /// Whether the write is known to have been made, and only its
    /// [broadcast was refused](Self::broadcast_refused).
    pub fn took_effect(&self) -> bool {
        self.0.circumstance == Some(Circumstance::TookEffect)
    }

    /// What the server meant, if this was made by [`refused`](Self::refused).
    pub fn refusal(&self) -> Option<Refusal> {
        match self.0.circumstance {
            Some(Circumstance::Refused(refusal)) => Some(refusal),
            _ => None,
        }
    }

    fn under(mut self, circumstance: Circumstance) -> Self {
        Arc::make_mut(&mut self.0).circumstance = Some(circumstance);
        self
    }
}

/// For the protocol in `larder-lease`. Not public API.
#[doc(hidden)]
impl StoreError {
    pub fn is_interruption(&self) -> bool {
        self.0.circumstance == Some(Circumstance::Interrupted)
    }

    pub fn into_interruption(self) -> Self {
        self.under(Circumstance::Interrupted)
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
