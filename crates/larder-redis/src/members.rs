//! The nodes of a Cluster, as whichever runtime last read its slots found them.

use std::sync::{Mutex, MutexGuard, PoisonError};

use redis::ConnectionAddr;

use crate::slots::Member;

#[derive(Default)]
pub(crate) struct Members(Mutex<Vec<Member<ConnectionAddr>>>);

impl Members {
    /// Takes in the nodes, and gives those that have become masters as another has ceased to be one.
    pub(crate) fn update(&self, now: Vec<Member<ConnectionAddr>>) -> Vec<ConnectionAddr> {
        let mut members = self.lock();
        let before = std::mem::replace(&mut *members, now);
        let has_lost_one = masters_only_in(&before, &members).next().is_some();
        let new = masters_only_in(&members, &before).filter(|_| has_lost_one);
        new.map(|node| node.address.clone()).collect()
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

fn masters_only_in<'a, A>(
    these: &'a [Member<A>],
    others: &[Member<A>],
) -> impl Iterator<Item = &'a Member<A>> {
    let is_in_others = |id: &str| others.iter().any(|node| node.is_master && node.id == id);
    these.iter().filter(move |node| node.is_master && !is_in_others(&node.id))
}
