//! Tasks and timers that do no harm on a thread with no tokio runtime.

use std::future::pending;
use std::pin::pin;
use std::time::Duration;

use futures_util::future::{Either, select};
use tokio::runtime::Handle;

pub(crate) fn is_available() -> bool {
    Handle::try_current().is_ok()
}

/// Outside a runtime `task` is dropped, just as it is when its runtime ends.
pub(crate) fn spawn(task: impl Future<Output = ()> + Send + 'static) {
    #[cfg(larder_simulation)]
    let task = larder_random::adopted(task);
    if let Ok(runtime) = Handle::try_current() {
        runtime.spawn(task);
    }
}

/// Outside a runtime it never ends.
pub(crate) async fn sleep(duration: Duration) {
    if is_available() { tokio::time::sleep(duration).await } else { pending().await }
}

pub(crate) async fn timeout<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    match select(pin!(work), pin!(sleep(limit))).await {
        Either::Left((output, _)) => Some(output),
        Either::Right(_) => None,
    }
}
