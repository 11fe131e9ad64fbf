//! The nodes of a Cluster, as whichever runtime last read its slots found them.

use std::sync::{Mutex, MutexGuard, PoisonError};

use redis::ConnectionAddr;

use crate::slots::Member;

#[derive(Default)]
pub(crate) struct Members(Mutex<Vec<Member<ConnectionAddr>>>);

impl Members {
    /// Takes in the nodes, and tells whether a master has ceased to be one.
    pub(crate) fn update(&self, now: Vec<Member<ConnectionAddr>>) -> bool {
        let mut members = self.lock();
        let is_master = |id: &str| now.iter().any(|node| node.is_master && node.id == id);
        let has_lost_one = members.iter().any(|node| node.is_master && !is_master(&node.id));
        *members = now;
        has_lost_one
    }

    pub(crate) fn addresses(&self) -> Vec<ConnectionAddr> {
        self.lock().iter().map(|node| node.address.clone()).collect()
    }

    pub(crate) fn hostname_of(&self, address: &ConnectionAddr) -> Option<String> {
        self.lock().iter().find(|node| node.address == *address)?.hostname.clone()
    }

    fn lock(&self) -> MutexGuard<'_, Vec<Member<ConnectionAddr>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
