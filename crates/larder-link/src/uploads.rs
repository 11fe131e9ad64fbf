//! Bounding one kind of write, in number and in bytes.

use std::sync::Arc;

use larder_lease::Size;
use larder_store::Record;
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore};

use crate::window::Window;

pub(crate) struct Uploads {
    pub(crate) window: Window,
    pub(crate) size: Size,
    /// A write takes one, and a large put its share of the window.
    turns: Arc<Semaphore>,
    most: usize,
    /// Large puts wait here first, so that each is weighed against the window as it is by then, and a
    /// small write waits for only one of them.
    large: Mutex<()>,
}

impl Uploads {
    pub(crate) fn new(most: usize, window: Window) -> Self {
        let turns = Arc::new(Semaphore::new(most));
        Self { window, size: Size::default(), turns, most, large: Mutex::new(()) }
    }

    /// For a write with no value.
    pub(crate) async fn turn(&self) -> OwnedSemaphorePermit {
        self.take(1).await
    }

    /// Its record is made only afterwards, so it is taken to be like the last. The first of a burst
    /// sets that size before the rest ask.
    pub(crate) async fn turn_of_a_put(&self) -> OwnedSemaphorePermit {
        let _first = if self.are_large() { Some(self.large.lock().await) } else { None };
        self.take(self.weight()).await
    }

    pub(crate) fn are_large(&self) -> bool {
        self.weight() > 1
    }

    /// Sends `record` by `put`, and learns from it.
    pub(crate) async fn send<T, E>(
        &self,
        record: &Record,
        put: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        self.size.learn(record.data.len());
        let transfer = self.window.begin();
        // One that has reached its limit meanwhile is sent as a removal.
        let bytes = if record.keep_for.is_zero() { 0 } else { record.data.len() };
        put.await.inspect(|_| self.window.end(transfer, bytes))
    }

    /// Two puts leave a turn for other writes.
    fn weight(&self) -> u32 {
        let share = self.size.get().unwrap_or(0).saturating_mul(self.most) / self.window.bytes();
        share.clamp(1, self.most * 7 / 16) as u32
    }

    async fn take(&self, turns: u32) -> OwnedSemaphorePermit {
        let turn = Arc::clone(&self.turns).acquire_many_owned(turns).await;
        turn.expect("the semaphore is never closed")
    }
}
