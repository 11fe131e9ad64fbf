use std::sync::Arc;
#[cfg(feature = "__remote")]
use std::sync::atomic::AtomicU64;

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
    /// The generation that this member last saw, or zero. It is a guess that saves a round trip,
    /// and is checked on every use.
    #[cfg(feature = "__remote")]
    pub(crate) last_generation: Arc<AtomicU64>,
}

impl Namespace {
    /// Joins `name` as a new member. Any text is a valid name.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into().into(),
            member: rand::random(),
            #[cfg(feature = "__remote")]
            last_generation: Arc::default(),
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
}
