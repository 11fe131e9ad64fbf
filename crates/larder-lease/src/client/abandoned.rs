use std::num::NonZeroU64;
use std::sync::{Mutex, MutexGuard, PoisonError};

use larder_random::HashMap;
use larder_store::Lease;

use crate::grant::Grant;

/// Any more are left to lapse.
const MOST: usize = 65_536;
/// A claim that was held up on one connection can arrive after a release on another.
const RELEASES: u8 = 2;

/// Leases to give back: those of reads that failed or were cancelled after they were sent, and
/// those whose release failed. This cache's own reads take them for free meanwhile.
#[derive(Debug, Default)]
pub struct Abandoned(Mutex<HashMap<NonZeroU64, Unwanted>>);

#[derive(Debug)]
struct Unwanted {
    key: Vec<u8>,
    lease: Lease,
    releases_left: u8,
}

impl Abandoned {
    /// Adds `lease`, if it begins with a token, as those of this crate's stores do.
    pub fn add(&self, key: &[u8], lease: &Lease) {
        if let Some(grant) = Grant::of(lease) {
            self.insert(grant.token, key, lease.clone());
        }
    }

    /// Whether there is nothing to give back.
    pub fn is_empty(&self) -> bool {
        self.leases().is_empty()
    }

    /// Each key, with a lease that is good only for releasing.
    pub fn list(&self) -> Vec<(Vec<u8>, Lease)> {
        self.leases().values().map(|it| (it.key.clone(), it.lease.clone())).collect()
    }

    /// Notes that a server has answered a release of `lease`.
    pub fn released(&self, lease: &Lease) {
        let (Some(Grant { token, .. }), mut leases) = (Grant::of(lease), self.leases()) else {
            return;
        };
        match leases.get_mut(&token) {
            Some(Unwanted { releases_left: left @ 2.., .. }) => *left -= 1,
            _ => drop(leases.remove(&token)),
        }
        if leases.is_empty() {
            leases.shrink_to_fit();
        }
    }

    pub(crate) fn add_token(&self, key: &[u8], token: NonZeroU64) {
        self.insert(token, key, Grant { token, generation: 0, tag_count: 0 }.lease());
    }

    fn insert(&self, token: NonZeroU64, key: &[u8], lease: Lease) {
        let mut leases = self.leases();
        if leases.len() < MOST {
            leases.insert(token, Unwanted { key: key.to_vec(), lease, releases_left: RELEASES });
        }
    }

    pub(crate) fn contains(&self, token: NonZeroU64) -> bool {
        self.leases().contains_key(&token)
    }

    fn leases(&self) -> MutexGuard<'_, HashMap<NonZeroU64, Unwanted>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
