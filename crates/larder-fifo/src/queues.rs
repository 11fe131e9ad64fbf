//! The order of eviction: two doubly linked queues over the slots of all shards, or of one.
//!
//! The links are kept apart from the entries, so that moving one never locks its neighbours'
//! shards or disturbs their readers.

use std::iter;

use crate::place::{Place, keep_slots, push_slot};

/// FIFO and LRU use only the main queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Queue {
    Small,
    Main,
}

#[derive(Clone, Copy)]
struct Link {
    older: Place,
    newer: Place,
}

#[derive(Clone, Copy)]
struct Ends {
    oldest: Place,
    newest: Place,
    weight: u64,
}

pub(crate) struct Queues {
    ends: [Ends; 2],
    len: usize,
    small_len: usize,
    /// For each shard, or for the only one.
    links: Box<[Vec<Link>]>,
}

impl Queues {
    /// Empty queues over this many shards, a power of two.
    pub(crate) fn over(shards: usize) -> Self {
        Self {
            ends: [Ends { oldest: Place::NOWHERE, newest: Place::NOWHERE, weight: 0 }; 2],
            len: 0,
            small_len: 0,
            links: vec![Vec::new(); shards].into(),
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// The small queue's length, if these are one shard's queues.
    #[inline]
    pub(crate) fn small_len_of_a_shard(&self) -> Option<usize> {
        (self.links.len() == 1).then_some(self.small_len)
    }

    #[inline]
    pub(crate) fn weight_of(&self, queue: Queue) -> u64 {
        self.ends[queue as usize].weight
    }

    #[inline]
    pub(crate) fn weight(&self) -> u64 {
        self.weight_of(Queue::Small) + self.weight_of(Queue::Main)
    }

    #[inline]
    pub(crate) fn oldest(&self, queue: Queue) -> Option<Place> {
        Some(self.ends[queue as usize].oldest).filter(|&place| place != Place::NOWHERE)
    }

    /// The entry that is next newer than `place`, or else the oldest.
    pub(crate) fn next(&self, queue: Queue, place: Option<Place>) -> Option<Place> {
        let Some(place) = place else { return self.oldest(queue) };
        let links = &self.links[place.shard() & (self.links.len() - 1)];
        Some(links[place.slot()].newer).filter(|&newer| newer != Place::NOWHERE)
    }

    pub(crate) fn oldest_first(&self, queue: Queue) -> impl Iterator<Item = Place> {
        iter::successors(self.oldest(queue), move |&place| self.next(queue, Some(place)))
    }

    /// Puts a slot that is in no queue at the back of one.
    #[inline(always)]
    pub(crate) fn push(&mut self, queue: Queue, place: Place, weight: u64) {
        let link = Link { older: self.ends[queue as usize].newest, newer: Place::NOWHERE };
        let links = self.links_of(place.shard());
        while links.len() <= place.slot() {
            push_slot(links, link);
        }
        self.attach(queue, place, link);
        self.ends[queue as usize].weight += weight;
        self.small_len += usize::from(queue == Queue::Small);
        self.len += 1;
    }

    /// Takes a slot out of its queue.
    #[inline(always)]
    pub(crate) fn unlink(&mut self, queue: Queue, place: Place, weight: u64) {
        let Link { older, newer } = *self.link(place);
        *self.after(queue, older) = newer;
        *self.before(queue, newer) = older;
        self.ends[queue as usize].weight -= weight;
        self.small_len -= usize::from(queue == Queue::Small);
        self.len -= 1;
    }

    /// Moves a slot to the back of the queue that it is in.
    #[inline]
    pub(crate) fn move_to_back(&mut self, queue: Queue, place: Place) {
        self.unlink(queue, place, 0);
        self.push(queue, place, 0);
    }

    /// Moves a slot to the front of the queue that it is in.
    pub(crate) fn move_to_front(&mut self, queue: Queue, place: Place) {
        self.unlink(queue, place, 0);
        let newer = self.ends[queue as usize].oldest;
        self.attach(queue, place, Link { older: Place::NOWHERE, newer });
        self.small_len += usize::from(queue == Queue::Small);
        self.len += 1;
    }

    /// Follows an entry that changed its slot, keeping its position.
    pub(crate) fn relocate(&mut self, queue: Queue, from: Place, to: Place) {
        let link = *self.link(from);
        self.attach(queue, to, link);
    }

    pub(crate) fn keep_slots(&mut self, shard: usize, len: usize) {
        keep_slots(self.links_of(shard), len);
    }

    #[inline]
    fn attach(&mut self, queue: Queue, place: Place, link: Link) {
        *self.link(place) = link;
        *self.after(queue, link.older) = place;
        *self.before(queue, link.newer) = place;
    }

    #[inline]
    fn link(&mut self, place: Place) -> &mut Link {
        &mut self.links_of(place.shard())[place.slot()]
    }

    #[inline]
    fn links_of(&mut self, shard: usize) -> &mut Vec<Link> {
        &mut self.links[shard & (self.links.len() - 1)]
    }

    #[inline]
    fn after(&mut self, queue: Queue, place: Place) -> &mut Place {
        match place {
            Place::NOWHERE => &mut self.ends[queue as usize].oldest,
            place => &mut self.link(place).newer,
        }
    }

    #[inline]
    fn before(&mut self, queue: Queue, place: Place) -> &mut Place {
        match place {
            Place::NOWHERE => &mut self.ends[queue as usize].newest,
            place => &mut self.link(place).older,
        }
    }
}
