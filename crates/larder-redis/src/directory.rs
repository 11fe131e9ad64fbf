use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::{OnceLock, PoisonError, RwLock, RwLockReadGuard};

use crate::slots::SlotMap;

/// A number and a name for the node of each key, by which a cache keeps each node's health.
///
/// A node's number is the same on every runtime. It is zero for a single server, and for every key
/// of a Cluster that has not been reached yet.
#[derive(Default)]
pub(crate) struct Directory(OnceLock<RwLock<Nodes>>);

type Nodes = SlotMap<(u64, String)>;

impl Directory {
    pub(crate) fn number(name: &str) -> u64 {
        BuildHasherDefault::<DefaultHasher>::default().hash_one(name)
    }

    pub(crate) fn update(&self, names: &SlotMap<String>) {
        let nodes = || names.map(|name| (Self::number(name), name.clone()));
        let current = self.0.get_or_init(|| RwLock::new(nodes()));
        *current.write().unwrap_or_else(PoisonError::into_inner) = nodes();
    }

    pub(crate) fn node(&self, key: &str) -> u64 {
        self.nodes().map_or(0, |nodes| nodes.owner(key).0)
    }

    pub(crate) fn name_of(&self, node: u64) -> Option<String> {
        self.nodes()?.owners().find(|(number, _)| *number == node).map(|(_, name)| name.clone())
    }

    fn nodes(&self) -> Option<RwLockReadGuard<'_, Nodes>> {
        Some(self.0.get()?.read().unwrap_or_else(PoisonError::into_inner))
    }
}
