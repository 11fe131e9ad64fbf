//! What one cache remembers of its servers between calls.

mod abandoned;
mod notices;
mod size;
mod tag_log;

use std::sync::{Arc, OnceLock};

use larder_store::Namespace;

pub use self::abandoned::Abandoned;
pub use self::notices::Notices;
pub use self::size::Size;
pub use self::tag_log::TagLog;

/// The part of a cache's [`Namespace`] that the protocol keeps up to date, and
/// that the cache's background tasks act on. Calls from outside a cache have none.
#[derive(Debug, Default)]
pub struct Client {
    /// Leases that may be on a server, and that nobody will use.
    pub abandoned: Abandoned,
    /// The tag invalidations seen so far.
    pub tag_log: TagLog,
    /// What is wrong, though no call failed of it.
    pub notices: Notices,
    /// Of the slots that were last fetched with a cache's value in them, even an outdated one.
    pub values: Size,
}

impl Client {
    /// Makes `namespace` that of a cache, which looks after this client in the background.
    pub fn attach(self: &Arc<Self>, namespace: &Namespace) {
        let _ = namespace.state::<OnceLock<Arc<Self>>>().set(Arc::clone(self));
    }

    pub(crate) fn of(namespace: &Namespace) -> Option<&Self> {
        namespace.state::<OnceLock<Arc<Self>>>().get().map(|client| &**client)
    }
}
