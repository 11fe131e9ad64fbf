//! Waking those who wait for a flight.

use std::mem;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::task::Waker;

use slab::Slab;

use crate::runtime::sync::{Mutex, lock};

/// The load's task and the caller that began it need no allocation.
const INLINE: usize = 2;
/// Up to this many waiters take over from each other in order.
const FEW: usize = 32;

/// A list of wakers that need not be pinned. A waiter listens, and only then looks at the state
/// that it waits for; whoever changes that state wakes all afterwards.
#[derive(Default)]
pub(super) struct Signal {
    /// How often the list has been emptied. Changed under the lock.
    round: AtomicU32,
    wakers: Mutex<Wakers>,
}

#[derive(Default)]
struct Wakers {
    inline: [Option<Waker>; INLINE],
    more: Option<Box<Slab<Waker>>>,
}

/// Where a waiter's waker is, for as long as the round lasts.
#[derive(Clone, Copy)]
pub(super) struct Place {
    round: u32,
    index: usize,
}

impl Signal {
    #[inline]
    pub(super) fn listen(&self, before: Option<Place>, waker: &Waker) -> Place {
        let (_to_drop_unlocked, waker) = (self.remove(before), waker.clone());
        let mut wakers = lock(&self.wakers);
        let index = match wakers.inline.iter().position(Option::is_none) {
            Some(index) => {
                wakers.inline[index] = Some(waker);
                index
            }
            None => INLINE + wakers.more.get_or_insert_default().insert(waker),
        };
        Place { round: self.round.load(Relaxed), index }
    }

    #[inline]
    pub(super) fn remove(&self, place: Option<Place>) -> Option<Waker> {
        let is_listed = |place: &Place| place.round == self.round.load(Relaxed);
        let place = place.filter(is_listed)?;
        let mut wakers = lock(&self.wakers);
        match place.index.checked_sub(INLINE) {
            _ if !is_listed(&place) => None,
            None => wakers.inline[place.index].take(),
            Some(index) => wakers.more.as_mut()?.try_remove(index),
        }
    }

    pub(super) fn wake_all(&self) {
        let Wakers { inline, more } = self.take_all();
        inline.into_iter().flatten().for_each(Waker::wake);
        if let Some(more) = more {
            more.into_iter().for_each(|(_, waker)| waker.wake());
        }
    }

    /// The first to wake runs the next load. Callers tend to give up in the order in which they came,
    /// so in that order each of `n` would take over and wake all the rest. At random, about `ln n` do.
    #[cold]
    pub(super) fn wake_all_to_take_over(&self) {
        let Wakers { inline, more } = self.take_all();
        let more = more.into_iter().flat_map(|more| *more).map(|(_, waker)| waker);
        let mut wakers: Vec<_> = inline.into_iter().flatten().chain(more).collect();
        if wakers.len() > FEW {
            larder_random::shuffle(&mut wakers);
        }
        wakers.into_iter().for_each(Waker::wake);
    }

    #[inline]
    fn take_all(&self) -> Wakers {
        let mut wakers = lock(&self.wakers);
        self.round.store(self.round.load(Relaxed) + 1, Relaxed);
        mem::take(&mut *wakers)
    }
}
