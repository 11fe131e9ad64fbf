use std::sync::{Arc, Mutex, PoisonError};

use crate::error::StoreError;
use crate::state::States;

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
    states: Arc<States>,
}

impl Namespace {
    /// Joins `name` as a new member. Any text is a valid name.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into().into(),
            member: larder_random::token().get(),
            gap_cause: Arc::default(),
            states: Arc::default(),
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

    /// What a store remembers for this member between calls. There is one `T` for the namespace
    /// and all its clones, made on first use. Give it a type of your own.
    ///
    /// ```
    /// use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
    ///
    /// #[derive(Default)]
    /// struct Calls(AtomicU32);
    ///
    /// let users = larder_store::Namespace::new("users");
    /// users.clone().state::<Calls>().0.fetch_add(1, Relaxed);
    /// assert_eq!(users.state::<Calls>().0.load(Relaxed), 1);
    /// ```
    pub fn state<T: Default + Send + Sync + 'static>(&self) -> &T {
        self.states.get()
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
