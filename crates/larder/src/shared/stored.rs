//! Bringing a key's copy in line with the store, with no lease and no load.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use larder_clock::Tick;
use larder_freshness::State;
use larder_link::Found;
use larder_lock::SingleFlight;
use larder_store::{Claim, Read, StoreError, StoreErrorKind, Version};
use tokio::sync::oneshot;
use tracing::Instrument;

use super::remote::Remote;
use crate::bounds::{Key, LoadError, Value};
use crate::entries::copies::LocalCopy;
use crate::nesting::{Epoch, Errand};
use crate::runtime::{self, timeout};

/// A key has one call under way, and those who come too late for it share the next. So a large value
/// crosses the network once for all of them.
///
/// Calls are made in tasks, and shared only within a runtime. So nobody waits for a caller that has
/// ceased to be polled, or for a runtime that is not driven.
pub(super) struct StoredReads<K, V, E> {
    remote: Arc<Remote<K, V, E>>,
    /// The longest that a read waits for the store.
    longest: Duration,
    running: SingleFlight<(K, Option<NonZeroU64>), Call<V>>,
    callers: AtomicU64,
}

/// The number of the last caller that a call is known to have begun after, and its answer.
type Call<V> = (u64, Result<Seen<V>, StoreError>);

#[derive(Clone)]
struct Seen<V> {
    version: Option<Version>,
    /// If it is fresh or stale.
    value: Option<V>,
    /// Until when a read can begin and still take this answer for a check.
    good_until: Tick,
}

impl<K: Key, V: Value, E: LoadError> StoredReads<K, V, E> {
    pub(super) fn new(remote: Arc<Remote<K, V, E>>, longest: Duration) -> Arc<Self> {
        Arc::new(Self { remote, longest, running: SingleFlight::new(), callers: AtomicU64::new(0) })
    }

    /// The key's value, from an answer that the store gives after this call began.
    pub(super) async fn read(self: &Arc<Self>, key: &K) -> Result<Option<V>, StoreError> {
        match self.share(key, Tick::NEVER).await {
            Err(_) if self.remote.trusted_in_outage(key).is_some() => {
                let own =
                    self.remote.table.entries().read_if(key, |it| it.state() != State::Expired);
                Ok(own.map(|(value, _)| value))
            }
            seen => Ok(seen?.value),
        }
    }

    /// Whether a read that found `copy` due for checking may use the one that the key has afterwards.
    pub(super) async fn check(self: &Arc<Self>, key: &K, copy: LocalCopy) -> bool {
        let remote = &self.remote;
        if (copy.version().is_none() && !remote.copies.trusts_in_outage())
            || !runtime::is_available()
        {
            return false;
        }
        // A call that is under way may be from before the lease of the loader that reads.
        let came =
            if Errand::is_leased_after(Epoch::default()) { Tick::NEVER } else { remote.now() };
        match self.share(key, came).await {
            Ok(Seen { version, .. }) => version.is_some() && version == remote.held_version(key),
            Err(error) => {
                remote.report(key, error);
                remote.trusted_in_outage(key).is_some()
            }
        }
    }

    /// An earlier call will do if its answer is still good at the tick `came`.
    async fn share(self: &Arc<Self>, key: &K, came: Tick) -> Result<Seen<V>, StoreError> {
        let (reads, id) = (Arc::clone(self), (key.clone(), runtime::id()));
        let (place, (reply, seen)) = (self.callers.fetch_add(1, SeqCst), oneshot::channel());
        // A call outlasts its caller, so that the next finds the copy.
        let task = async move {
            let mut next = place;
            while !reply.is_closed() {
                let asking = async { (next, Box::pin(ask(&reads.remote, &id.0)).await) };
                let (serves, seen) = reads.running.run(id.clone(), asking).await;
                if serves >= place || seen.as_ref().is_ok_and(|it| came < it.good_until) {
                    return drop(reply.send(seen));
                }
                next = reads.callers.load(SeqCst) - 1;
            }
        };
        self.remote.table.tasks().spawn(task.in_current_span());
        let (kind, cause) = match timeout(self.longest, seen).await {
            Some(Ok(seen)) => return seen,
            Some(Err(_)) => {
                (StoreErrorKind::Unavailable, "the read's task has ended, or has no runtime")
            }
            None => (StoreErrorKind::Timeout, "the read did not get its turn in time"),
        };
        Err(StoreError::new(kind, cause))
    }
}

/// Renews the key's copy, replaces it or removes it.
async fn ask<K: Key, V: Value, E: LoadError>(
    remote: &Remote<K, V, E>,
    key: &K,
) -> Result<Seen<V>, StoreError> {
    let (table, entries, name) = (&remote.table, remote.table.entries(), remote.name(key)?);
    let (writes, changes) = (table.watch(), table.watch_changes(key));
    let (listening, trust) = (remote.listen_for(key, Some(&name)), remote.trust_for().await);
    let held = remote.held_version(key).and_then(|it| Some((it, remote.held_value(key, it)?)));
    let (held_version, held_value) = held.unzip();
    let reply = remote.link.get_one(Read::new(&name, Claim::Never).holding(held_version)).await;
    // With no claim to refuse, that error says that the store's entry is not to be read.
    let reply = reply.and_then(|found| found.lease.as_ref().err().cloned().map_or(Ok(found), Err));
    let Found { entry, sent, .. } = reply.inspect_err(|_| remote.count_error())?;

    let version = entry.as_ref().map(|entry| entry.version);
    let mut seen = Seen { version, value: None, good_until: trust.unheard().from(sent).until };
    let is_held = version.is_some() && version == held_version;
    let opened = entry.and_then(|entry| {
        let (copy, held) =
            (listening.copy(version, trust.from(sent)), held_value.filter(|_| is_held));
        let decoded = remote.decode(key, (&entry, held), (copy, sent), &writes);
        let (value, terms) = decoded.map_err(|error| remote.report(key, error)).ok()?;
        Some((value?, terms))
    });
    if let Some((value, terms)) = opened {
        let (life, lifetimes, now) = (terms.life, entries.lifetimes(), remote.now());
        let is_alive = now < lifetimes.deadlines(life).limit;
        let is_expired = lifetimes.policy(life.ttl).state(now.since(life.born)) == State::Expired;
        seen.value = (is_alive && !is_expired).then(|| value.clone());
        if is_alive && !terms.copy.is_some_and(|copy| entries.renew_copy(key, copy)) {
            table.copy_unless_changed(key, (value, terms), held_version, &changes);
        }
    }
    match held_version.filter(|_| !is_held) {
        // With nothing in its place, it was written, which also beats a load that is to replace it.
        Some(outdated) if version.is_none() => table.invalidate_version(key, outdated),
        Some(outdated) => table.drop_copy(key, |copy| copy.version() == Some(outdated)),
        None => {}
    }
    remote.drop_outdated_copy(key, version, sent);
    Ok(seen)
}
