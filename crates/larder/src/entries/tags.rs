//! Finds entries by tag.
//!
//! The entries and flights with one tag are members of a group. Invalidating the tag sets the one
//! flag that they all share, so it takes the same time however many there are.

use std::hash::Hash;
use std::mem;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use hashbrown::HashTable;
use larder_random::RandomState;

use super::journal::{Journal, Lane, Watch};
use super::split_table::SplitTable;
use crate::runtime::sync::{AtomicBool, Mutex, MutexGuard, lock};

const SHARDS: usize = 16;

/// Each with its tag's hash. A collision can only drop a value that could have stayed.
type Groups<K> = SplitTable<(u64, Weak<Group<K>>)>;

/// Its locks may be taken inside a gate. Only the journal's is taken inside them.
pub(crate) struct Tags<K> {
    hasher: RandomState,
    /// A destructor cannot ask for `K: Hash`.
    hash_key: fn(&RandomState, &K) -> u64,
    groups: [Mutex<Groups<K>>; SHARDS],
}

struct Group<K> {
    is_invalidated: AtomicBool,
    tag: u64,
    tags: Arc<Tags<K>>,
    /// The key of each membership, by which its entry is freed after an invalidation.
    members: Mutex<SplitTable<K>>,
}

impl<K: Hash + Clone> Tags<K> {
    pub(crate) fn new() -> Arc<Self> {
        let hash_key = |hasher: &RandomState, key: &K| hasher.hash_one(key);
        Arc::new(Self { hasher: RandomState::new(), hash_key, groups: Default::default() })
    }

    /// Gives `key` a tag. If `watch` has seen the tag invalidated, so is the membership.
    pub(crate) fn join(self: &Arc<Self>, tag: &str, key: &K, watch: Option<&Watch>) -> Tagged<K> {
        let hash = self.hasher.hash_one(tag);
        let mut groups = self.groups_for(hash);
        let is_late = watch.is_some_and(|watch| watch.saw(Lane::Tag, tag));
        let known = groups.part(hash).find(hash, |it| it.0 == hash).filter(|_| !is_late);
        let known = known.and_then(|(_, group)| group.upgrade());
        let group = known.unwrap_or_else(|| {
            let (is_invalidated, tags) = (AtomicBool::new(is_late), Arc::clone(self));
            let new =
                Arc::new(Group { is_invalidated, tag: hash, tags, members: Mutex::default() });
            if !is_late {
                groups.remove(hash, |it| it.0 == hash, &|it| it.0);
                groups.insert(hash, (hash, Arc::downgrade(&new)), &|it| it.0);
            }
            new
        });
        drop(groups);
        Tagged::new(group, key)
    }

    #[inline]
    pub(crate) fn join_all<'a>(
        self: &Arc<Self>,
        tags: impl IntoIterator<Item = &'a String>,
        key: &K,
        watch: Option<&Watch>,
    ) -> Vec<Tagged<K>> {
        let mut joined = Vec::new();
        tags.into_iter().for_each(|tag| joined.push(self.join(tag, key, watch)));
        joined
    }

    /// Invalidates the tag's members, and returns their keys, in parts.
    pub(crate) fn invalidate(&self, tag: &str, journal: &Journal) -> Vec<HashTable<K>> {
        let hash = self.hasher.hash_one(tag);
        let mut groups = self.groups_for(hash);
        let group =
            groups.remove(hash, |it| it.0 == hash, &|it| it.0).and_then(|it| it.1.upgrade());
        group.as_ref().inspect(|group| group.is_invalidated.store(true, SeqCst));
        journal.record(Lane::Tag, tag);
        drop(groups);
        let members = group.map(|group| mem::take(&mut *lock(&group.members)));
        members.map(SplitTable::into_parts).unwrap_or_default()
    }
}

impl<K> Tags<K> {
    fn hash(&self, key: &K) -> u64 {
        (self.hash_key)(&self.hasher, key)
    }

    /// By bits that a [`SplitTable`] does not use.
    fn groups_for(&self, tag: u64) -> MutexGuard<'_, Groups<K>> {
        lock(&self.groups[(tag >> 48) as usize % SHARDS])
    }
}

impl<K> Drop for Group<K> {
    fn drop(&mut self) {
        let is_this =
            |(tag, group): &(u64, Weak<Self>)| *tag == self.tag && group.strong_count() == 0;
        self.tags.groups_for(self.tag).remove(self.tag, is_this, &|it| it.0);
    }
}

/// One key's membership of a tag's group, given up on drop so that no group keeps a dead key.
pub(crate) struct Tagged<K> {
    group: Arc<Group<K>>,
    /// Stands for the key. Keys that share it can only delay the freeing of each other's entries.
    hash: u64,
}

impl<K> Tagged<K> {
    fn new(group: Arc<Group<K>>, key: &K) -> Self
    where
        K: Clone,
    {
        let (hash, key) = (group.tags.hash(key), key.clone());
        let mut members = lock(&group.members);
        if !group.is_invalidated.load(SeqCst) {
            members.insert(hash, key, &|key| group.tags.hash(key));
        }
        drop(members);
        Self { group, hash }
    }

    #[inline]
    pub(crate) fn is_invalidated(&self) -> bool {
        self.group.is_invalidated.load(SeqCst)
    }

    /// Another membership of the same group, which lasts if this one is given up.
    pub(crate) fn for_key(&self, key: &K) -> Self
    where
        K: Clone,
    {
        Self::new(Arc::clone(&self.group), key)
    }
}

impl<K> Drop for Tagged<K> {
    fn drop(&mut self) {
        let hash = |key: &K| self.group.tags.hash(key);
        let _key_to_drop_unlocked =
            lock(&self.group.members).remove(self.hash, |key| hash(key) == self.hash, &hash);
    }
}
