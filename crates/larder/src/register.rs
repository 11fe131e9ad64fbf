//! Finds entries by something other than their key: a tag, or their name in a shared store.
//!
//! Entries and flights are members of a group for each such mark. Striking the mark flips the one
//! flag that they all share, so it takes the same time however many there are.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use slab::Slab;

use crate::journal::{Journal, Lane, Mark};
use crate::sync::{AtomicBool, AtomicUsize, Mutex, lock};

/// Its lock may be taken inside a gate, and nothing is locked inside it.
pub(crate) struct Register<K> {
    hasher: ahash::RandomState,
    /// Changed under the lock, but read without it so that an unwatched write skips the lock.
    watchers: AtomicUsize,
    books: Mutex<Books<K>>,
}

struct Books<K> {
    journal: Journal,
    groups: HashMap<Mark, Group<K>>,
}

struct Group<K> {
    fate: Fate,
    members: Slab<K>,
}

/// Tells whether a group has been struck.
#[derive(Clone, Default)]
pub(crate) struct Fate(Arc<AtomicBool>);

impl Fate {
    #[inline]
    pub(crate) fn is_struck(&self) -> bool {
        self.0.load(SeqCst)
    }
}

impl<K> Register<K> {
    pub(crate) fn new() -> Arc<Self> {
        let books = Mutex::new(Books { journal: Journal::default(), groups: HashMap::new() });
        Arc::new(Self { hasher: ahash::RandomState::new(), watchers: AtomicUsize::new(0), books })
    }

    pub(crate) fn mark(&self, lane: Lane, name: &(impl Hash + ?Sized)) -> Mark {
        Mark(lane, self.hasher.hash_one(name))
    }

    /// Has writes recorded from now until the watch is dropped.
    pub(crate) fn watch(self: &Arc<Self>) -> Watch<K> {
        let books = lock(&self.books);
        self.watchers.fetch_add(1, SeqCst);
        Watch { register: Arc::clone(self), since: books.journal.position() }
    }

    /// Records a write of a key. The caller holds the key's gate and has made the write, so a
    /// watch that this misses began after it.
    #[inline]
    pub(crate) fn record_key(&self, key: &(impl Hash + ?Sized)) {
        if self.watchers.load(SeqCst) > 0 {
            let mark = self.mark(Lane::Key, key);
            lock(&self.books).journal.record(mark);
        }
    }

    pub(crate) fn record_all(&self) {
        lock(&self.books).journal.record_all();
    }

    /// Records a write of `mark`, dooms its members, and returns their keys.
    pub(crate) fn strike(&self, mark: Mark) -> impl Iterator<Item = K> + use<K> {
        let mut books = lock(&self.books);
        if self.watchers.load(SeqCst) > 0 {
            books.journal.record(mark);
        }
        let group = books.disband(mark).inspect(|group| group.fate.0.store(true, SeqCst));
        group.into_iter().flat_map(|group| group.members).map(|(_, key)| key)
    }
}

impl<K> Books<K> {
    fn disband(&mut self, mark: Mark) -> Option<Group<K>> {
        let group = self.groups.remove(&mark);
        if self.groups.len() + 8 < self.groups.capacity() / 8 {
            self.groups.shrink_to_fit();
        }
        group
    }
}

pub(crate) struct Watch<K> {
    register: Arc<Register<K>>,
    since: u64,
}

impl<K> Watch<K> {
    pub(crate) fn saw(&self, lane: Lane, name: &(impl Hash + ?Sized)) -> bool {
        let mark = self.register.mark(lane, name);
        lock(&self.register.books).journal.is_written_since(mark, self.since)
    }

    /// Makes `key` a member of a group. If that was struck since the watch began, so is the
    /// membership.
    pub(crate) fn join(&self, lane: Lane, name: &(impl Hash + ?Sized), key: K) -> Membership<K> {
        let (register, mark) = (Arc::clone(&self.register), self.register.mark(lane, name));
        let mut books = lock(&self.register.books);
        if books.journal.is_written_since(mark, self.since) {
            let fate = Fate(Arc::new(AtomicBool::new(true)));
            return Membership { register, mark, slot: 0, fate };
        }
        let new = || Group { fate: Fate::default(), members: Slab::with_capacity(1) };
        let group = books.groups.entry(mark).or_insert_with(new);
        Membership { register, mark, slot: group.members.insert(key), fate: group.fate.clone() }
    }
}

impl<K: Clone> Watch<K> {
    pub(crate) fn join_tags(&self, tags: &[String], key: &K) -> Vec<Membership<K>> {
        tags.iter().map(|tag| self.join(Lane::Tag, tag.as_str(), key.clone())).collect()
    }
}

impl<K> Drop for Watch<K> {
    fn drop(&mut self) {
        let mut books = lock(&self.register.books);
        if self.register.watchers.fetch_sub(1, SeqCst) == 1 {
            books.journal = Journal::default();
        }
    }
}

/// A place in a group, given up on drop so that no group keeps a dead key.
pub(crate) struct Membership<K> {
    register: Arc<Register<K>>,
    mark: Mark,
    slot: usize,
    pub(crate) fate: Fate,
}

impl<K> Drop for Membership<K> {
    fn drop(&mut self) {
        let _key_to_drop_unlocked;
        let mut books = lock(&self.register.books);
        if !self.fate.is_struck()
            && let Some(group) = books.groups.get_mut(&self.mark)
        {
            _key_to_drop_unlocked = group.members.remove(self.slot);
            if group.members.is_empty() {
                books.disband(self.mark);
            }
        }
    }
}
