//! A key of any type, for a map that is to be compiled only once.

use std::any::Any;
use std::borrow::Borrow;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use crate::bounds::Key;

/// A key as the map holds it. All in one map have the same type, and hashes by the same hasher.
#[derive(Clone)]
pub(super) struct AnyKey {
    hash: u64,
    key: Arc<dyn Any + Send + Sync>,
    are_equal: fn(&dyn Any, &dyn Any) -> bool,
}

/// A borrowed form of a key, to look one up by.
pub(super) struct Sought<'a> {
    pub(super) hash: u64,
    pub(super) is: &'a dyn Fn(&dyn Any) -> bool,
}

/// Either of those.
pub(super) trait KeyLike {
    fn key_hash(&self) -> u64;

    fn held(&self) -> Option<&dyn Any>;

    fn is(&self, key: &dyn Any) -> bool;
}

impl AnyKey {
    pub(super) fn new<K: Key>(key: K, hash: u64) -> Self {
        let are_equal = |a: &dyn Any, b: &dyn Any| a.downcast_ref::<K>() == b.downcast_ref();
        Self { hash, key: Arc::new(key), are_equal }
    }
}

/// Whether `held` is a `K` that equals `key`.
pub(super) fn is<K: Key + Borrow<Q>, Q: Eq + ?Sized>(held: &dyn Any, key: &Q) -> bool {
    held.downcast_ref::<K>().is_some_and(|held| held.borrow() == key)
}

impl KeyLike for AnyKey {
    fn key_hash(&self) -> u64 {
        self.hash
    }

    fn held(&self) -> Option<&dyn Any> {
        Some(&*self.key)
    }

    fn is(&self, key: &dyn Any) -> bool {
        (self.are_equal)(&*self.key, key)
    }
}

impl KeyLike for Sought<'_> {
    fn key_hash(&self) -> u64 {
        self.hash
    }

    fn held(&self) -> Option<&dyn Any> {
        None
    }

    fn is(&self, key: &dyn Any) -> bool {
        (self.is)(key)
    }
}

impl<'a> Borrow<dyn KeyLike + 'a> for AnyKey {
    fn borrow(&self) -> &(dyn KeyLike + 'a) {
        self
    }
}

impl Hash for AnyKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.hash.hash(state);
    }
}

impl Hash for dyn KeyLike + '_ {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.key_hash().hash(state);
    }
}

impl PartialEq for AnyKey {
    fn eq(&self, other: &Self) -> bool {
        self.is(&*other.key)
    }
}

impl PartialEq for dyn KeyLike + '_ {
    fn eq(&self, other: &Self) -> bool {
        match self.held() {
            Some(key) => other.is(key),
            None => other.held().is_some_and(|key| self.is(key)),
        }
    }
}

impl Eq for AnyKey {}

impl Eq for dyn KeyLike + '_ {}
