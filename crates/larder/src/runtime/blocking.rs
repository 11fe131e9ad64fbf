//! Running a read on a thread that has no runtime, or cannot drive the one that it has.

use std::cell::Cell;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Instant;

use tokio::runtime::Handle;
use tokio::task::coop::unconstrained;

use super::sync::{thread, thread_local};

#[derive(Clone, Copy)]
enum Mode {
    Async,
    /// Inside [`block_on`], with the earliest deadline that the current poll has met.
    Blocking(Option<Instant>),
}

thread_local! {
    static MODE: Cell<Mode> = const { Cell::new(Mode::Async) };
}

#[inline]
pub(crate) fn is_blocking() -> bool {
    matches!(MODE.with(Cell::get), Mode::Blocking(_))
}

/// Has the blocked thread wake by `deadline`.
pub(super) fn poll_deadline(deadline: Instant) -> Poll<()> {
    if Instant::now() >= deadline {
        return Poll::Ready(());
    }
    if let Mode::Blocking(earliest) = MODE.with(Cell::get) {
        let earliest = earliest.map_or(deadline, |earliest| earliest.min(deadline));
        MODE.with(|mode| mode.set(Mode::Blocking(Some(earliest))));
    }
    Poll::Pending
}

/// Parks the thread until `work` ends. Its timers are the thread's own, and its tasks go to
/// `runtime`, if there is one.
pub(crate) fn block_on<T>(runtime: Option<&Handle>, work: impl Future<Output = T>) -> T {
    struct Unpark(thread::Thread);
    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    struct Restore(Mode);
    impl Drop for Restore {
        fn drop(&mut self) {
            MODE.with(|mode| mode.set(self.0));
        }
    }

    let _entered = runtime.map(Handle::enter);
    let _restore = Restore(MODE.with(Cell::get));
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    // A task that is out of budget is woken only once it yields, which this thread will not do.
    let mut work = pin!(unconstrained(work));
    loop {
        MODE.with(|mode| mode.set(Mode::Blocking(None)));
        if let Poll::Ready(output) = work.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        match MODE.with(Cell::get) {
            Mode::Blocking(Some(deadline)) => {
                thread::park_timeout(deadline.saturating_duration_since(Instant::now()));
            }
            _ => thread::park(),
        }
    }
}
