//! What the queue knows of one load.

use std::sync::Weak;
use std::task::Waker;
use std::time::Instant;

use crate::order::Rank;

/// What a load does with its turn.
pub trait Work: Send + Sync {
    /// Stops it, if that can be done from this thread. No lock of the queue is held.
    fn stop(&self);
}

/// What a load says when it asks for a turn.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    /// When it is out of time, whether or not it has begun.
    pub deadline: Instant,
    /// How many callers want it, unless more have been [added](crate::Ticket::add_callers).
    pub callers: u32,
}

/// Where a load stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It has a turn.
    Running,
    /// It has asked for one.
    Waiting {
        /// When to call [`end_overdue`](crate::Ticket::end_overdue) and poll again, if not woken.
        until: Instant,
    },
    /// It has asked for one, and its time is up or too short.
    TooLate,
    /// It has no turn and asks for none: it has not entered, is paused, or has ended.
    Away,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Away,
    /// For a turn of its own: its first, or the next after a pause.
    Waiting,
    InLine {
        line: usize,
        member: usize,
    },
    TooLate,
    Running,
    Paused,
}

pub(super) struct Load {
    pub(super) number: u64,
    pub(super) phase: Phase,
    pub(super) deadline: Instant,
    pub(super) began: Option<Instant>,
    pub(super) callers: u32,
    /// How many loads it is waiting for.
    pub(super) waits: u32,
    pub(super) is_needed: bool,
    pub(super) is_admitted: bool,
    pub(super) makes_room: bool,
    pub(super) has_queued: bool,
    pub(super) wakers: Vec<Waker>,
    pub(super) work: Option<Weak<dyn Work>>,
}

impl Load {
    pub(super) fn new(number: u64, deadline: Instant) -> Self {
        Self {
            number,
            phase: Phase::Away,
            deadline,
            began: None,
            callers: 0,
            waits: 0,
            is_needed: false,
            is_admitted: false,
            makes_room: false,
            has_queued: false,
            wakers: Vec::new(),
            work: None,
        }
    }

    /// One that has begun goes first, so that the origin's work for it is not wasted.
    pub(super) fn rank(&self) -> Rank {
        let callers = if self.began.is_some() { u32::MAX } else { self.callers };
        let Self { deadline, number, .. } = *self;
        Rank { first_deadline: deadline, callers, wanted_by: deadline, number }
    }

    pub(super) fn needs_admission(&self) -> bool {
        !self.is_needed && self.began.is_none()
    }
}

/// A load that is to be ended, once its work has been stopped outside the lock.
pub(crate) struct Stopping {
    pub(super) load: usize,
    /// Tells it from a later load in the same place.
    pub(super) number: u64,
    pub(super) work: Option<Weak<dyn Work>>,
}

impl Stopping {
    pub(crate) fn stop_work(&self) {
        if let Some(work) = self.work.as_ref().and_then(Weak::upgrade) {
            work.stop();
        }
    }
}

pub(super) fn add_waker(wakers: &mut Vec<Waker>, waker: &Waker) {
    if !wakers.iter().any(|known| known.will_wake(waker)) {
        wakers.push(waker.clone());
    }
}
