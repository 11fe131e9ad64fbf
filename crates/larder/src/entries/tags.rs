//! Finds entries by tag.
//!
//! The entries and flights with one tag are members of a group. Invalidating the tag sets the one
//! flag that they all share, so it takes the same time however many there are.

use std::collections::HashMap;
use std::hash::Hash;
use std::mem;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use hashbrown::HashTable;
use hashbrown::hash_table::IntoIter;
use larder_random::RandomState;

use super::journal::{Journal, Lane, Watch};
use crate::runtime::sync::{AtomicBool, Mutex, lock};

/// Its locks may be taken inside a gate. Only the journal's is taken inside them.
pub(crate) struct Tags<K> {
    hasher: RandomState,
    /// A destructor cannot ask for `K: Hash`.
    hash_key: fn(&RandomState, &K) -> u64,
    /// By the tag's hash. A collision can only drop a value that could have stayed.
    groups: Mutex<HashMap<u64, Weak<Group<K>>>>,
}

struct Group<K> {
    is_invalidated: AtomicBool,
    tag: u64,
    tags: Arc<Tags<K>>,
    /// The key of each membership, by which its entry is freed after an invalidation.
    members: Mutex<HashTable<K>>,
}

impl<K: Hash + Clone> Tags<K> {
    pub(crate) fn new() -> Arc<Self> {
        let hash_key = |hasher: &RandomState, key: &K| hasher.hash_one(key);
        Arc::new(Self { hasher: RandomState::new(), hash_key, groups: Mutex::default() })
    }

    /// Gives `key` a tag. If `watch` has seen the tag invalidated, so is the membership.
    pub(crate) fn join(self: &Arc<Self>, tag: &str, key: &K, watch: Option<&Watch>) -> Tagged<K> {
        let hash = self.hasher.hash_one(tag);
        let mut groups = lock(&self.groups);
        let is_late = watch.is_some_and(|watch| watch.saw(Lane::Tag, tag));
        let known = groups.get(&hash).filter(|_| !is_late).and_then(Weak::upgrade);
        let group = known.unwrap_or_else(|| {
            let (is_invalidated, tags) = (AtomicBool::new(is_late), Arc::clone(self));
            let new =
                Arc::new(Group { is_invalidated, tag: hash, tags, members: Mutex::default() });
            if !is_late {
                groups.insert(hash, Arc::downgrade(&new));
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

    /// Invalidates the tag's members, and returns their keys.
    pub(crate) fn invalidate(&self, tag: &str, journal: &Journal) -> IntoIter<K> {
        let mut groups = lock(&self.groups);
        let group = groups.remove(&self.hasher.hash_one(tag)).and_then(|group| group.upgrade());
        group.as_ref().inspect(|group| group.is_invalidated.store(true, SeqCst));
        journal.record(Lane::Tag, tag);
        drop(groups);
        group.map(|group| mem::take(&mut *lock(&group.members))).unwrap_or_default().into_iter()
    }
}

impl<K> Tags<K> {
    fn hash(&self, key: &K) -> u64 {
        (self.hash_key)(&self.hasher, key)
    }
}

impl<K> Drop for Group<K> {
    fn drop(&mut self) {
        let mut groups = lock(&self.tags.groups);
        if groups.get(&self.tag).is_some_and(|group| group.strong_count() == 0) {
            groups.remove(&self.tag);
        }
        if groups.len() + 8 < groups.capacity() / 8 {
            groups.shrink_to_fit();
        }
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
            members.insert_unique(hash, key, |key| group.tags.hash(key));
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
        let (_key_to_drop_unlocked, hash) = (&mut None, |key: &K| self.group.tags.hash(key));
        let mut members = lock(&self.group.members);
        if let Ok(found) = members.find_entry(self.hash, |key| hash(key) == self.hash) {
            *_key_to_drop_unlocked = Some(found.remove().0);
        }
        if members.len() + 8 < members.num_buckets() / 8 {
            members.shrink_to_fit(hash);
        }
    }
}
