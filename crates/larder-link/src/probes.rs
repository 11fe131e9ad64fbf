//! Finding out how servers are, with requests that no caller waits for.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::join_all;
use larder_health::Access;
use larder_store::{Claim, Part, Read, StoreError};

use crate::calls::Calls;

/// A server that holds none of this many names is taken to hold no key.
const NAMES_TRIED: u32 = 4_096;

pub(crate) struct Probes {
    calls: Calls,
    /// Each failure moves on to another name, since a store may have servers that it does not tell of.
    failures: AtomicU32,
}

impl Probes {
    pub(crate) fn new(calls: &Calls) -> Self {
        Self { calls: calls.for_probes(), failures: AtomicU32::new(0) }
    }

    /// Tries each server that is down or takes no writes.
    pub(crate) async fn try_the_troubled(&self) {
        let probe = |server| async move {
            // A lease of no length is a write that leaves nothing behind.
            match self.probe(server, Claim::Always).await {
                Some(Ok(())) => self.calls.health.takes_writes(server),
                Some(Err(error)) if !error.is_outage() => {
                    _ = self.probe(server, Claim::Never).await
                }
                _ => {}
            }
        };
        join_all(self.calls.health.troubled().into_iter().map(probe)).await;
    }

    /// Asks each server that has been quiet for `time`, until it has answered or counts as down.
    pub(crate) async fn try_the_quiet(&self, time: Duration) {
        let health = &self.calls.health;
        health.set_of(self.calls.server_of(Part::Name));
        let probe = |server| async move {
            for _ in 0..3 {
                if self.probe(server, Claim::Never).await.is_none() || !health.is_in_doubt(server) {
                    return;
                }
            }
        };
        join_all(health.quiet_for(time).into_iter().map(probe)).await;
    }

    /// `None` if other servers have taken its keys over.
    async fn probe(&self, server: u64, claim: Claim) -> Option<Result<(), StoreError>> {
        let Calls { store, namespace, health, .. } = &self.calls;
        let (member, first) = (namespace.member(), self.failures.load(Relaxed));
        // No key is encoded as one of these.
        let mut names = (0..NAMES_TRIED).map(|n| format!("?{member:x}-{}", first.wrapping_add(n)));
        let Some(name) = names.find(|it| self.calls.server_of(Part::Key(it.as_bytes())) == server)
        else {
            health.forget(server);
            return None;
        };
        let access = if claim == Claim::Never { Access::Read } else { Access::Write };
        let reads = [Read::new(name.as_bytes(), claim)];
        let result = self.calls.call(access, store.get(namespace, &reads, Duration::ZERO)).await;
        Some(result.map(drop).inspect_err(|_| _ = self.failures.fetch_add(1, Relaxed)))
    }
}
