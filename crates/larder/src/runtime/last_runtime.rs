//! Finding a runtime for a blocked thread's tasks.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use tokio::runtime::{Handle, RuntimeFlavor};

use super::sync::{Mutex, lock};

/// The runtimes on which a cache was used, for the threads that have none.
#[derive(Default)]
pub(crate) struct LastRuntime {
    id: AtomicU64,
    /// The last one is last. Those that have ended stay until a new one comes, or they are needed.
    handles: Mutex<Vec<Handle>>,
}

impl LastRuntime {
    pub(crate) fn note(&self) {
        if let Some(id) = super::id().filter(|id| id.get() != self.id.load(Relaxed))
            && let Ok(own) = Handle::try_current()
        {
            let mut handles = lock(&self.handles);
            self.id.store(id.get(), Relaxed);
            match handles.iter().position(|known| known.id() == own.id()) {
                Some(at) => _ = handles.remove(at),
                None => handles.retain(|known| !has_ended(known)),
            }
            handles.push(own);
        }
    }

    /// Its own comes second if that has one thread, since this may be that thread.
    pub(crate) fn for_this_thread(&self) -> Option<Handle> {
        let own = match Handle::try_current().ok() {
            Some(own) if own.runtime_flavor() != RuntimeFlavor::CurrentThread => return Some(own),
            own => own,
        };
        let mut handles = lock(&self.handles);
        if own.is_some() {
            return handles.last().filter(|last| !has_ended(last)).cloned().or(own);
        }
        while handles.len() > 1 && handles.pop_if(|last| has_ended(last)).is_some() {}
        handles.last().cloned()
    }
}

/// A runtime that has ended drops a new task at once, without running it.
fn has_ended(runtime: &Handle) -> bool {
    let has_run = Arc::new(AtomicBool::new(false));
    let in_task = Arc::clone(&has_run);
    runtime.spawn(async move { in_task.store(true, SeqCst) }).is_finished() && !has_run.load(SeqCst)
}
