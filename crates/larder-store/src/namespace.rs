#[cfg(feature = "__remote")]
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, PoisonError};

use crate::error::StoreError;
#[cfg(feature = "__remote")]
use crate::remote::Client;

/// One cache's place in a store: the name that it shares with its peers, and its own identity
/// among them.
///
/// ```
/// use larder_store::Namespace;
///
/// let (here, there) = (Namespace::new("users"), Namespace::new("users"));
/// assert_eq!(here.name(), there.name());
/// assert_ne!(here.member(), there.member());
/// ```
#[derive(Clone, Debug)]
pub struct Namespace {
    name: Arc<str>,
    member: u64,
    gap_cause: Arc<Mutex<Option<StoreError>>>,
    /// The generation that this member last saw, or zero. It is a guess that saves a round trip,
    /// and is checked on every use.
    #[cfg(feature = "__remote")]
    pub(crate) last_generation: Arc<AtomicU64>,
    #[cfg(feature = "__remote")]
    client: Option<Arc<Client>>,
}

impl Namespace {
    /// Joins `name` as a new member. Any text is a valid name.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into().into(),
            member: larder_random::token().get(),
            gap_cause: Arc::default(),
            #[cfg(feature = "__remote")]
            last_generation: Arc::default(),
            #[cfg(feature = "__remote")]
            client: None,
        }
    }

    /// The name. Entries, leases, tags and broadcasts under different names never meet.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// A random number by which a store keeps a member from hearing its own broadcasts.
    pub fn member(&self) -> u64 {
        self.member
    }

    /// Says why this member's subscription is down, or with `None` that it no longer is. A store
    /// calls it just before it yields [`Gap`](crate::Event::Gap), and yields another `Gap` if the
    /// cause changes. The cache reports the cause.
    ///
    /// ```
    /// use larder_store::{Namespace, StoreError, StoreErrorKind};
    ///
    /// let users = Namespace::new("users");
    /// let refusal = StoreError::new(StoreErrorKind::Rejected, "no right to subscribe");
    /// users.clone().set_gap_cause(Some(refusal));
    /// assert_eq!(users.gap_cause().unwrap().kind(), StoreErrorKind::Rejected);
    /// ```
    pub fn set_gap_cause(&self, cause: Option<StoreError>) {
        *self.gap_cause.lock().unwrap_or_else(PoisonError::into_inner) = cause;
    }

    /// What was last given to [`set_gap_cause`](Self::set_gap_cause), here or on a clone.
    pub fn gap_cause(&self) -> Option<StoreError> {
        self.gap_cause.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

#[cfg(feature = "__remote")]
impl Namespace {
    /// Makes this the namespace of a cache, which looks after `client` in the background.
    #[doc(hidden)]
    pub fn with_client(self, client: Arc<Client>) -> Self {
        Self { client: Some(client), ..self }
    }

    pub(crate) fn client(&self) -> Option<&Client> {
        self.client.as_deref()
    }
}
