//! One shard of a keyed lock: who holds each key, and who is next.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::mem;
use std::task::Waker;

use hashbrown::HashTable;
use tokio::sync::oneshot;

use crate::shards::shrink_if_sparse;

/// A place in one key's queue. Numbers rise in order of arrival across the shard.
#[derive(Clone, Copy)]
pub(crate) struct Ticket {
    hash: u64,
    /// The number that opened the queue, which finds it again without the key.
    queue: u64,
    number: u64,
}

impl Ticket {
    pub(crate) fn opened_the_queue(self) -> bool {
        self.queue == self.number
    }
}

struct Queue<K> {
    key: K,
    hash: u64,
    id: u64,
    holder: u64,
    waiting: BTreeMap<u64, Waker>,
}

/// Someone waiting for the tickets numbered below `before` to leave.
struct Drain {
    before: u64,
    remaining: usize,
    done: oneshot::Sender<()>,
}

pub(crate) struct Queues<K> {
    table: HashTable<Queue<K>>,
    issued: u64,
    outstanding: usize,
    drains: Vec<Drain>,
}

/// What a departure leaves to be done once the mutex is released, since it runs others' code.
#[must_use]
pub(crate) struct Aftermath<K> {
    next: Option<Waker>,
    drained: Vec<Drain>,
    _own_waker: Option<Waker>,
    _idle_key: Option<K>,
}

impl<K> Aftermath<K> {
    pub(crate) fn run(self) {
        if let Some(next) = self.next {
            next.wake();
        }
        for drain in self.drained {
            let _ = drain.done.send(());
        }
    }
}

impl<K> Queues<K> {
    pub(crate) fn new() -> Self {
        Self { table: HashTable::new(), issued: 0, outstanding: 0, drains: Vec::new() }
    }

    pub(crate) fn keys(&self) -> impl ExactSizeIterator<Item = &K> {
        self.table.iter().map(|queue| &queue.key)
    }

    pub(crate) fn contains<Q: Eq + ?Sized>(&self, hash: u64, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.table.find(hash, |queue| queue.key.borrow() == key).is_some()
    }

    /// Joins the back of the key's queue, if it has one.
    pub(crate) fn join(&mut self, hash: u64, key: &K) -> Option<Ticket>
    where
        K: Eq,
    {
        let queue = self.table.find_mut(hash, |queue| queue.key == *key)?;
        queue.waiting.insert(self.issued, Waker::noop().clone());
        let id = queue.id;
        Some(self.issue(hash, id))
    }

    /// Takes a key that has no queue.
    pub(crate) fn open(&mut self, hash: u64, key: K) -> Ticket {
        let id = self.issued;
        let queue = Queue { key, hash, id, holder: id, waiting: BTreeMap::new() };
        self.table.insert_unique(hash, queue, |queue| queue.hash);
        self.issue(hash, id)
    }

    fn issue(&mut self, hash: u64, queue: u64) -> Ticket {
        let number = self.issued;
        self.issued += 1;
        self.outstanding += 1;
        Ticket { hash, queue, number }
    }

    /// Swaps in the waker of a ticket that is still waiting. `None` means that it holds the key.
    pub(crate) fn wait(&mut self, ticket: Ticket, waker: &Waker) -> Option<Waker> {
        let queue = self.table.find_mut(ticket.hash, |queue| queue.id == ticket.queue)?;
        Some(mem::replace(queue.waiting.get_mut(&ticket.number)?, waker.clone()))
    }

    /// Gives up a ticket, holding or waiting. The key passes straight to the next in line, so
    /// that nobody can slip in between.
    pub(crate) fn leave(&mut self, ticket: Ticket) -> Aftermath<K> {
        let (mut next, mut own_waker, mut idle_key) = (None, None, None);
        if let Ok(mut found) = self.table.find_entry(ticket.hash, |q| q.id == ticket.queue) {
            let queue = found.get_mut();
            if queue.holder != ticket.number {
                own_waker = queue.waiting.remove(&ticket.number);
            } else if let Some((number, waker)) = queue.waiting.pop_first() {
                queue.holder = number;
                next = Some(waker);
            } else {
                idle_key = Some(found.remove().0.key);
                shrink_if_sparse(&mut self.table, |queue| queue.hash);
            }
        }
        self.outstanding -= 1;
        let finished = |drain: &mut Drain| {
            drain.remaining -= usize::from(ticket.number < drain.before);
            drain.remaining == 0
        };
        let drained = self.drains.extract_if(.., finished).collect();
        Aftermath { next, drained, _own_waker: own_waker, _idle_key: idle_key }
    }

    /// A signal for when every ticket now out has left, unless none is.
    pub(crate) fn drain(&mut self) -> Option<oneshot::Receiver<()>> {
        (self.outstanding > 0).then(|| {
            let (done, signal) = oneshot::channel();
            self.drains.retain(|drain| !drain.done.is_closed());
            self.drains.push(Drain { before: self.issued, remaining: self.outstanding, done });
            signal
        })
    }
}
