use std::collections::{HashMap, HashSet};
use std::time::Duration;

use tokio::time::Instant;

use crate::names::Sweep;
use crate::read::Lease;
use crate::write::Put;

/// The leases of one name, for a store that keeps them in this process.
#[derive(Default)]
pub(crate) struct Leases {
    holders: HashMap<Vec<u8>, Holder>,
}

struct Holder {
    lease: Lease,
    since: Instant,
    ttl: Duration,
    /// The tags invalidated while this lease was held, which its record must not have.
    barred_tags: HashSet<String>,
}

impl Holder {
    fn is_live(&self) -> bool {
        self.since.elapsed() < self.ttl
    }

    fn holds(&self, lease: &Lease) -> bool {
        self.lease == *lease && self.is_live()
    }
}

impl Leases {
    /// The token of the key's lease, if that is held.
    pub(crate) fn holder(&self, key: &[u8]) -> Option<u64> {
        let holder = self.holders.get(key).filter(|holder| holder.is_live())?;
        Some(u64::from_be_bytes(*holder.lease.0.first_chunk()?))
    }

    /// Issues the key's lease, displacing any holder.
    pub(crate) fn take(&mut self, key: &[u8], ttl: Duration) -> Lease {
        let lease = Lease(larder_random::token().get().to_be_bytes().to_vec());
        let since = Instant::now();
        let holder = Holder { lease: lease.clone(), since, ttl, barred_tags: HashSet::new() };
        self.holders.insert(key.to_vec(), holder);
        lease
    }

    pub(crate) fn renew(&mut self, key: &[u8], lease: &Lease, ttl: Duration) -> bool {
        let Some(holder) = self.holders.get_mut(key).filter(|holder| holder.holds(lease)) else {
            return false;
        };
        (holder.since, holder.ttl) = (Instant::now(), ttl);
        true
    }

    /// Ends the lease that `put` ends, and tells whether a record with these tags may be stored.
    pub(crate) fn admit(&mut self, key: &[u8], put: Put<'_>, tags: &[String]) -> bool {
        let Some(lease) = put.lease() else {
            self.revoke(key);
            return true;
        };
        self.redeem(key, lease, tags)
    }

    /// Ends `lease` if it is held, and tells whether it gave the right to store a record with
    /// these tags.
    fn redeem(&mut self, key: &[u8], lease: &Lease, tags: &[String]) -> bool {
        self.holders.get(key).is_some_and(|holder| holder.holds(lease))
            && self
                .holders
                .remove(key)
                .is_some_and(|holder| !tags.iter().any(|tag| holder.barred_tags.contains(tag)))
    }

    pub(crate) fn release(&mut self, key: &[u8], lease: &Lease) {
        self.redeem(key, lease, &[]);
    }

    /// Ends the key's lease, whoever holds it.
    pub(crate) fn revoke(&mut self, key: &[u8]) {
        self.holders.remove(key);
    }

    pub(crate) fn bar_tag(&mut self, tag: &str) {
        for holder in self.holders.values_mut() {
            holder.barred_tags.insert(tag.to_owned());
        }
    }
}

impl Sweep for Leases {
    fn sweep(&mut self) -> usize {
        self.holders.retain(|_, holder| holder.is_live());
        self.holders.shrink_to(2 * self.holders.len());
        self.holders.len()
    }
}
