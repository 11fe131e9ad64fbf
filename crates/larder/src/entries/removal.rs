use std::cell::Cell;

use larder_fifo::Cause;

use crate::observe::Count;
use crate::runtime::sync::thread_local;

thread_local! {
    static DISPOSING: Cell<bool> = const { Cell::new(false) };
}

/// Runs a removed entry's callback and destructors, which must not panic.
#[inline]
pub(super) fn disposing(code: impl FnOnce()) {
    let outer = DISPOSING.with(|it| it.replace(true));
    code();
    DISPOSING.with(|it| it.set(outer));
}

/// Whether the caller is such code. Its calls leave dead entries alone, or it would be called again
/// from within itself, as deep as there are dead entries.
pub(super) fn is_disposing() -> bool {
    DISPOSING.with(Cell::get)
}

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

impl RemovalCause {
    pub(super) fn of(cause: Cause) -> Self {
        match cause {
            Cause::Replaced => Self::Replaced,
            Cause::Expired => Self::Expired,
            _ => Self::Evicted,
        }
    }

    pub(super) fn counter(self) -> Count {
        match self {
            Self::Expired => Count::Expired,
            Self::Evicted => Count::Evicted,
            Self::Replaced => Count::Replaced,
            Self::Invalidated => Count::Invalidated,
        }
    }
}
