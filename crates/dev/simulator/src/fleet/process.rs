//! The tasks of one process, which pause and end together.

use std::cell::RefCell;
use std::future::poll_fn;
use std::mem;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Poll, Waker};

use futures_util::future::BoxFuture;

thread_local! {
    /// The process whose task is being polled.
    static RUNNING: RefCell<Option<Process>> = const { RefCell::new(None) };
}

#[derive(Clone, Default)]
pub(crate) struct Process(Arc<Mutex<State>>);

#[derive(Default)]
enum State {
    #[default]
    Running,
    /// With the tasks that have been woken since.
    Paused(Vec<Waker>),
    Ended,
}

impl Process {
    /// Makes a task that larder spawns one of the process that spawns it.
    pub(crate) fn adopt(task: BoxFuture<'static, ()>) -> BoxFuture<'static, ()> {
        match RUNNING.with_borrow(Clone::clone) {
            Some(process) => Box::pin(process.run(task)),
            None => task,
        }
    }

    pub(super) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.clone().run(Box::pin(task)));
    }

    /// Runs code as a part of this process.
    pub(super) fn enter<T>(&self, code: impl FnOnce() -> T) -> T {
        let outer = RUNNING.replace(Some(self.clone()));
        let output = code();
        RUNNING.set(outer);
        output
    }

    fn run(self, mut task: BoxFuture<'static, ()>) -> impl Future<Output = ()> {
        poll_fn(move |context| {
            match &mut *self.state() {
                State::Running => {}
                State::Paused(woken) => {
                    woken.push(context.waker().clone());
                    return Poll::Pending;
                }
                State::Ended => return Poll::Ready(()),
            }
            self.enter(|| task.as_mut().poll(context))
        })
    }

    pub(super) fn pause(&self) {
        *self.state() = State::Paused(Vec::new());
    }

    /// Its tasks wake in any order, as timers and replies that came meanwhile would.
    pub(super) fn resume(&self) {
        let before = mem::take(&mut *self.state());
        if let State::Paused(mut woken) = before {
            larder_random::shuffle(&mut woken);
            woken.into_iter().for_each(Waker::wake);
        }
    }

    pub(super) fn end(&self) {
        *self.state() = State::Ended;
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().expect("a run ends with its first panic")
    }
}
