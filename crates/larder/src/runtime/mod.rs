//! What the cache asks of tokio. A model-checked build swaps in shuttle, where time stands still.

mod blocking;
mod last_runtime;
pub(crate) mod sync;
#[cfg(feature = "metrics")]
mod task_slot;
mod tasks;
mod timer;

use std::num::NonZeroU64;

use ahash::RandomState;
use futures_util::future::BoxFuture;
use tokio::runtime::Handle;
use tracing::{Instrument, Span};

pub(crate) use self::blocking::{block_on, is_blocking};
pub(crate) use self::last_runtime::LastRuntime;
#[cfg(feature = "metrics")]
pub(crate) use self::task_slot::TaskSlot;
pub(crate) use self::tasks::Tasks;
pub(crate) use self::timer::{Timer, later, now, race, sleep, sleep_while_running, timeout};

#[inline]
pub(crate) fn is_available() -> bool {
    cfg!(larder_shuttle) || Handle::try_current().is_ok()
}

/// Tells apart the runtimes that are alive. `None` if no runtime's timers serve this thread.
pub(crate) fn id() -> Option<NonZeroU64> {
    Current::get().id()
}

pub(crate) fn spawn(task: impl Future<Output = ()> + Send + 'static) {
    Current::get().spawn(Box::pin(task), Span::none());
}

/// This thread's runtime, if any. Getting it writes to memory that the runtime's threads share.
pub(crate) struct Current(Option<Handle>);

impl Current {
    #[inline]
    pub(crate) fn get() -> Self {
        Self(Handle::try_current().ok())
    }

    #[inline]
    pub(crate) fn id(&self) -> Option<NonZeroU64> {
        const HASHER: RandomState = RandomState::with_seeds(1, 2, 3, 4);
        let runtime = self.0.as_ref().filter(|_| !blocking::is_blocking())?;
        Some(NonZeroU64::MIN | HASHER.hash_one(runtime.id()))
    }

    /// Outside a runtime `task` is dropped, just as it is when its runtime ends. Every task has to
    /// clean up after that anyway.
    ///
    /// It is boxed, so that tokio's code for a task is compiled once, and copies only a pointer.
    pub(crate) fn spawn(&self, task: BoxFuture<'static, ()>, span: Span) {
        let task = task.instrument(span);
        #[cfg(larder_simulation)]
        let task = larder_random::adopted(task);
        // As a thread, since shuttle would drop an unfinished task even in the middle of a lock.
        #[cfg(larder_shuttle)]
        drop(shuttle::thread::spawn(|| shuttle::future::block_on(task)));
        #[cfg(not(larder_shuttle))]
        if let Some(runtime) = &self.0 {
            runtime.spawn(task);
        }
    }
}
