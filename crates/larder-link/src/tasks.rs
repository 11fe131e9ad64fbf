//! Background jobs that do not depend on any one runtime.
//!
//! A runtime may end, or stay idle with its tasks in it, and no other can tell. So each runtime
//! that uses the store does the work that its own callers wait for.

use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futures_util::future::select;
use tokio::runtime::{Handle, Id};
use tokio::sync::SetOnce;

use crate::runtime;

/// `None` outside tokio.
pub(crate) type RuntimeId = Option<Id>;

pub(crate) fn current_runtime() -> RuntimeId {
    Handle::try_current().ok().map(|runtime| runtime.id())
}

/// How many tasks wait in the current runtime's shared queue.
pub(crate) fn runtime_backlog() -> usize {
    Handle::try_current().map_or(0, |runtime| runtime.metrics().global_queue_depth())
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Job {
    Recover,
    FollowTags,
}

#[derive(Clone, Default)]
pub(crate) struct Tasks(Arc<State>);

#[derive(Default)]
struct State {
    running: Mutex<Vec<(Job, RuntimeId)>>,
    closed: SetOnce<()>,
}

/// The right to do a job on this runtime, until it is dropped.
pub(crate) struct Running(Tasks, (Job, RuntimeId));

impl Tasks {
    /// Runs `task` until it ends or the link is closed.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let (state, task) = (Arc::clone(&self.0), Box::pin(task));
        runtime::spawn(async move { _ = select(pin!(state.closed.wait()), task).await });
    }

    /// `None` if this runtime is doing the job already, or cannot.
    pub(crate) fn begin(&self, job: Job) -> Option<Running> {
        let (entry, mut running) = ((job, current_runtime()), self.running());
        let may = !running.contains(&entry) && runtime::is_available() && !self.is_closed();
        may.then(|| {
            running.push(entry);
            Running(self.clone(), entry)
        })
    }

    pub(crate) fn close(&self) {
        let _ = self.0.closed.set(());
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.0.closed.initialized()
    }

    fn running(&self) -> MutexGuard<'_, Vec<(Job, RuntimeId)>> {
        self.0.running.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.running().retain(|entry| *entry != self.1);
    }
}
