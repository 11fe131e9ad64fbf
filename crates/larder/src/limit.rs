//! A limit on concurrent loads that nested loads cannot deadlock.
//!
//! A load needs a *slot* to begin, which it keeps, and a *turn* to be polled. A load that a loader
//! waits for needs no slot, and a loader gives up its turn while it waits for one. So whoever has
//! a turn is waiting for the origin, never for another turn.

use std::future::poll_fn;
use std::mem;
use std::pin::pin;
use std::task::Poll;

use tokio::sync::{Semaphore, SetOnce};

use crate::cycle::LoadId;

pub(crate) struct Limit {
    slots: Semaphore,
    turns: Semaphore,
}

impl Limit {
    pub(crate) fn new(loads: usize) -> Self {
        let loads = loads.min(Semaphore::MAX_PERMITS);
        Self { slots: Semaphore::new(loads), turns: Semaphore::new(loads) }
    }

    /// `urge` is set when a loader begins to wait for this load.
    pub(crate) async fn run<T>(
        &self,
        id: LoadId,
        urge: &SetOnce<()>,
        load: impl Future<Output = T>,
    ) -> T {
        let _slot = tokio::select! {
            biased;
            _ = urge.wait() => None,
            slot = self.slots.acquire() => Some(slot),
        };
        let mut load = pin!(load);
        loop {
            let turn = self.turns.acquire().await;
            let output = poll_fn(|cx| match load.as_mut().poll(cx) {
                Poll::Pending if id.is_waiting() => Poll::Ready(None),
                poll => poll.map(Some),
            });
            if let Some(output) = output.await {
                return output;
            }
            drop(turn);
            // The load has this task's waker, so the next poll means that it can go on.
            let mut woken = false;
            poll_fn(
                |_| if mem::replace(&mut woken, true) { Poll::Ready(()) } else { Poll::Pending },
            )
            .await;
        }
    }
}
