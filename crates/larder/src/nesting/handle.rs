//! One load, and which load this thread is running.

use std::cell::{Cell, RefCell};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};

use larder_queue::{Queue, Standing, Ticket};

use super::cycle::LoadId;
use super::epoch::Epoch;
use crate::runtime::Timer;
use crate::runtime::sync::thread_local;

#[derive(Clone, Copy)]
struct Polling {
    load: LoadId,
    errand: Errand,
}

/// For whom a loader runs.
#[derive(Clone, Copy, Default)]
pub(crate) struct Errand {
    pub(crate) callers: u32,
    /// When the last of its leases was taken, if its value is for a fleet.
    pub(crate) leased: Epoch,
}

impl Errand {
    /// That of a batch which has both.
    #[inline]
    pub(crate) fn and(self, other: Self) -> Self {
        Self {
            callers: self.callers.saturating_add(other.callers),
            leased: self.leased.max(other.leased),
        }
    }

    /// Whether the loader that is running on this thread took a lease after `epoch`.
    #[cfg(feature = "shared")]
    #[inline]
    pub(crate) fn is_leased_after(epoch: Epoch) -> bool {
        Self::current().is_some_and(|errand| epoch < errand.leased)
    }

    /// That of the loader that is running on this thread.
    #[inline]
    pub(crate) fn current() -> Option<Self> {
        POLLING.with(Cell::get).map(|it| it.errand)
    }
}

thread_local! {
    static POLLING: Cell<Option<Polling>> = const { Cell::new(None) };
    /// The innermost such load that has a ticket. Apart, so that other loads pay nothing.
    static QUEUED: RefCell<Option<LoadHandle>> = const { RefCell::new(None) };
}

/// One load. The flights of a `get_many` share it, unless they wait for company.
#[derive(Clone)]
pub(crate) struct LoadHandle {
    pub(crate) id: LoadId,
    /// Under `max_concurrent_loads` or `batch_window`.
    place: Option<Arc<Place>>,
}

struct Place {
    ticket: Ticket,
    batch: OnceLock<LoadHandle>,
}

impl LoadHandle {
    #[inline]
    pub(crate) fn new(queue: Option<&Queue>) -> Self {
        Self { id: LoadId::new(), place: queue.map(|queue| Place::new(queue.ticket())) }
    }

    /// The load of keys that were gathered from different reads.
    pub(crate) fn gathered(ticket: Ticket) -> Self {
        Self { id: LoadId::gathered(), place: Some(Place::new(ticket)) }
    }

    #[inline]
    pub(crate) fn ticket(&self) -> Option<&Ticket> {
        self.place.as_ref().map(|place| &place.ticket)
    }

    pub(crate) fn leave_with(&self, batch: &Self) {
        self.place.as_ref().inspect(|place| _ = place.batch.set(batch.clone()));
    }

    /// The batch that it has left with.
    #[inline]
    pub(crate) fn batch(&self) -> Option<&Self> {
        self.place.as_ref()?.batch.get()
    }

    /// The load that calls the loader for it.
    #[inline]
    pub(crate) fn or_batch(&self) -> &Self {
        self.batch().unwrap_or(self)
    }

    /// The load whose loader is running on this thread.
    #[inline]
    pub(crate) fn current() -> Option<Self> {
        POLLING.with(Cell::get).map(|polling| Self::polled_as(polling.load))
    }

    fn polled_as(id: LoadId) -> Self {
        let queued = QUEUED.try_with(|it| it.borrow().clone()).ok().flatten();
        queued.filter(|load| load.id == id).unwrap_or(Self { id, place: None })
    }

    /// How many callers a read by this load's loader stands for, if it waits for `other`. Within one
    /// queue the loader is one more, so that work that has begun is finished first.
    pub(crate) fn callers_of(&self, other: &Self) -> u32 {
        let tickets = self.ticket().zip(other.ticket());
        let is_own = tickets.is_some_and(|(own, other)| own.shares_queue_with(other));
        Errand::current().map_or(1, |it| it.callers).saturating_add(is_own.into())
    }

    /// Whether it waits, directly or not, for a key of its own cache whose lease is taken.
    pub(crate) fn awaits_a_lease_of_its_cache(&self) -> bool {
        self.ticket().is_some_and(|own| self.id.awaits(|other| other.awaits_lease_beside(own)))
    }

    /// Runs this load's loader. `code` must not unwind.
    #[inline]
    pub(crate) fn run<T>(&self, errand: Errand, code: impl FnOnce() -> T) -> T {
        let outer = POLLING.with(|it| it.replace(Some(Polling { load: self.id, errand })));
        let outer_queued = self.place.is_some().then(|| swap_queued(Some(self.clone())));
        let output = code();
        outer_queued.map(swap_queued);
        POLLING.with(|it| it.set(outer));
        output
    }

    /// Ready once it has stopped waiting for a turn. Meanwhile it takes back any turn that is
    /// overdue, since the runtime of its holder may have stalled.
    pub(crate) fn poll_turn(&self, timer: &mut Timer, cx: &mut Context<'_>) -> Poll<Standing> {
        let Some(ticket) = self.ticket() else { return Poll::Ready(Standing::Running) };
        loop {
            match ticket.poll(cx.waker()) {
                Standing::Waiting { until } => ready!(timer.poll_until(until.into(), cx)),
                standing => return Poll::Ready(standing),
            }
            ticket.end_overdue();
        }
    }
}

impl Place {
    fn new(ticket: Ticket) -> Arc<Self> {
        Arc::new(Self { ticket, batch: OnceLock::new() })
    }
}

#[cold]
fn swap_queued(load: Option<LoadHandle>) -> Option<LoadHandle> {
    QUEUED.try_with(|queued| queued.replace(load)).ok().flatten()
}
