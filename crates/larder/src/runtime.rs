//! What the cache asks of tokio. A model-checked build swaps in shuttle, where time stands still.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::sync::SetOnce;

/// Beyond this, tokio would shorten a sleep or overflow.
const NEVER: Duration = Duration::from_secs(100 * 365 * 86_400);

pub(crate) fn is_available() -> bool {
    cfg!(larder_shuttle) || tokio::runtime::Handle::try_current().is_ok()
}

/// Outside a runtime `task` is dropped, just as it is when its runtime ends. Every task has to
/// clean up after that anyway.
pub(crate) fn spawn(task: impl Future<Output = ()> + Send + 'static) {
    // As a thread, since shuttle would drop an unfinished task even in the middle of a lock.
    #[cfg(larder_shuttle)]
    drop(shuttle::thread::spawn(|| shuttle::future::block_on(task)));
    #[cfg(not(larder_shuttle))]
    if let Ok(runtime) = tokio::runtime::Handle::try_current() {
        runtime.spawn(task);
    }
}

pub(crate) async fn sleep(duration: Duration) {
    if cfg!(larder_shuttle) || duration >= NEVER {
        pending().await
    } else {
        tokio::time::sleep(duration).await;
    }
}

pub(crate) async fn timeout<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    tokio::select! {
        biased;
        output = work => Some(output),
        () = sleep(limit) => None,
    }
}

/// The tasks that end with the cache's last handle.
#[derive(Default)]
pub(crate) struct Tasks {
    closed: Arc<SetOnce<()>>,
}

impl Tasks {
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        // Boxed, since the block below would hold it twice and spawning copies that several times.
        let (task, closed) = (Box::pin(task), Arc::clone(&self.closed));
        spawn(async move {
            tokio::select! {
                biased;
                () = task => {}
                _ = closed.wait() => {}
            }
        });
    }

    pub(crate) fn close(&self) {
        let _ = self.closed.set(());
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed.initialized()
    }
}

/// A job that at most one task does at a time. If that task's runtime ends, the post falls vacant,
/// and the next caller fills it from its own runtime.
#[derive(Default)]
pub(crate) struct Post(Arc<AtomicBool>);

/// Holds a [`Post`] until it is dropped.
pub(crate) struct Tenure(Arc<AtomicBool>);

impl Post {
    pub(crate) fn fill(&self) -> Option<Tenure> {
        let won = !self.0.load(Ordering::SeqCst)
            && is_available()
            && !self.0.swap(true, Ordering::SeqCst);
        won.then(|| Tenure(Arc::clone(&self.0)))
    }
}

impl Drop for Tenure {
    fn drop(&mut self) {
        self.0.store(false, Ordering::SeqCst);
    }
}
