//! A loader's wait for another load.

use std::mem;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use larder_queue::{Standing, Ticket};

use super::cycle::{Awaited, Edge};
use super::handle::LoadHandle;
use crate::runtime::{self, Timer};

/// Records, until it is dropped, that a loader waits for another load. Meanwhile the loader gives
/// up its turn.
pub(crate) struct Dependency {
    _edge: Edge,
    waiter: LoadHandle,
    is_paused: bool,
    timer: Timer,
}

impl Dependency {
    /// `None` if `load`, which is to end `awaited`, cannot end before `waiter` does.
    pub(crate) fn new(
        waiter: LoadHandle,
        load: &LoadHandle,
        awaited: Arc<dyn Awaited>,
    ) -> Option<Box<Self>> {
        let edge = Edge::new(waiter.id, awaited, load.ticket().is_some())?;
        load.ticket().inspect(|ticket| ticket.set_needed());
        waiter.ticket().inspect(|ticket| ticket.pause());
        Some(Box::new(Self { _edge: edge, waiter, is_paused: true, timer: Timer::NEVER }))
    }

    /// Call if `load` has a shared store to ask, during which its turn would be idle.
    pub(crate) fn make_room_if_beside(&self, load: &LoadHandle) {
        if let Some((own, other)) = self.waiter.ticket().zip(load.ticket())
            && own.shares_queue_with(other)
        {
            own.make_room();
        }
    }

    /// Call when the wait is over. Ready once the loader has its turn again.
    pub(crate) fn poll_resume(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.resume();
        match ready!(self.waiter.poll_turn(&mut self.timer, cx)) {
            // It is about to be dropped, unless it is a blocking loader, which is never cut short.
            Standing::TooLate if !runtime::is_blocking() => Poll::Pending,
            _ => Poll::Ready(()),
        }
    }

    fn resume(&mut self) {
        if mem::take(&mut self.is_paused) {
            self.waiter.ticket().map(Ticket::resume);
        }
    }
}

impl Drop for Dependency {
    fn drop(&mut self) {
        self.resume();
    }
}
