//! Finds entries by something other than their key: a tag, or their name in a shared store.
//!
//! Entries and loads are members of a group for each such mark. Striking the mark flips the one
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

impl<K> Group<K> {
    fn strike(self) -> impl Iterator<Item = K> {
        self.fate.store(true, SeqCst);
        self.members.into_iter().map(|(_, key)| key)
    }
}

/// Whether a group has been struck.
type Fate = Arc<AtomicBool>;

impl<K> Register<K> {
    pub(crate) fn new() -> Arc<Self> {
        let books = Mutex::new(Books { journal: Journal::default(), groups: HashMap::new() });
        Arc::new(Self { hasher: ahash::RandomState::new(), watchers: AtomicUsize::new(0), books })
    }

    fn mark(&self, lane: Lane, name: &(impl Hash + ?Sized)) -> Mark {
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
        let mut books = lock(&self.books);
        [Lane::Key, Lane::Tag, Lane::StoreKey]
            .into_iter()
            .for_each(|lane| books.journal.record_all(lane));
    }

    /// As [`strike`](Self::strike), for every name in a lane.
    pub(crate) fn strike_all(&self, lane: Lane) -> impl Iterator<Item = K> + use<K> {
        let mut books = lock(&self.books);
        books.journal.record_all(lane);
        let groups = books.groups.extract_if(|mark, _| mark.0 == lane);
        let members: Vec<_> = groups.map(|(_, group)| group.strike()).collect();
        members.into_iter().flatten()
    }

    /// Records a write of `name`, dooms its members, and returns their keys.
    pub(crate) fn strike<N: Hash + ?Sized>(
        &self,
        lane: Lane,
        name: &N,
    ) -> impl Iterator<Item = K> + use<K, N> {
        let mark = self.mark(lane, name);
        let mut books = lock(&self.books);
        if lane != Lane::Errand && self.watchers.load(SeqCst) > 0 {
            books.journal.record(mark);
        }
        books.disband(mark).map(Group::strike).into_iter().flatten()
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
            let fate = Arc::new(AtomicBool::new(true));
            return Membership { register, mark, slot: 0, fate };
        }
        let new = || Group { fate: Fate::default(), members: Slab::with_capacity(1) };
        let group = books.groups.entry(mark).or_insert_with(new);
        Membership { register, mark, slot: group.members.insert(key), fate: group.fate.clone() }
    }
}

impl<K: Clone> Watch<K> {
    pub(crate) fn join_tags<'a>(
        &self,
        tags: impl IntoIterator<Item = &'a String>,
        key: &K,
    ) -> Vec<Membership<K>> {
        tags.into_iter().map(|tag| self.join(Lane::Tag, tag.as_str(), key.clone())).collect()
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
    fate: Fate,
}

impl<K> Membership<K> {
    #[inline]
    pub(crate) fn is_struck(&self) -> bool {
        self.fate.load(SeqCst)
    }

    /// Another place in the same group, which lasts if this one is given up.
    pub(crate) fn for_key(&self, key: K) -> Self {
        let (register, fate) = (Arc::clone(&self.register), Arc::clone(&self.fate));
        let mut books = lock(&self.register.books);
        let group = books.groups.get_mut(&self.mark).filter(|_| !self.is_struck());
        let Some(group) = group else { return Self { register, mark: self.mark, slot: 0, fate } };
        Self { register, mark: self.mark, slot: group.members.insert(key), fate }
    }
}

impl<K> Drop for Membership<K> {
    fn drop(&mut self) {
        let _key_to_drop_unlocked;
        let mut books = lock(&self.register.books);
        if !self.is_struck()
            && let Some(group) = books.groups.get_mut(&self.mark)
        {
            _key_to_drop_unlocked = group.members.remove(self.slot);
            if group.members.is_empty() {
                books.disband(self.mark);
            }
        }
    }
}
