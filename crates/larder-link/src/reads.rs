//! One call that reads a batch of keys.

use std::sync::Arc;
use std::thread;

use futures_util::future::BoxFuture;
use larder_clock::{Tick, Timeline};
use larder_health::Access;
use larder_lease::Size;
use larder_store::{Claim, Entry, Read, Reply, StoreError, StoreErrorKind, Version};
use tokio::time::Instant;

use crate::batch_size::{Batch, BatchSize};
use crate::calls::Calls;
use crate::leases::{HeldLease, Leases};
use crate::pending::Invalidation;
use crate::runtime::timeout;

/// A new cache asks for so many keys at once, since it knows nothing of their values.
const KEYS_OF_UNKNOWN_SIZE: usize = 8;
/// A burst begins with at most so many keys in flight, since its values may be unlike the last.
const MOST_KEYS_AT_FIRST: usize = 64;
/// How many windows would be in flight if each read brought a value.
const WINDOWS_AT_WORST: usize = 4;
/// One caller's batch of so many keys stays whole while nothing is known of their values.
const BATCH_OF_UNKNOWN_SIZE: usize = 128;

/// The store's answer for one key.
#[derive(Debug)]
pub struct Found {
    /// The key's entry, if it has one that this process has not invalidated.
    pub entry: Option<Entry>,
    /// The lease if this read took it, or why none is to be had from the store for now.
    pub lease: Result<Option<HeldLease>, StoreError>,
    /// As [`Reply::holder`].
    pub holder: Option<u64>,
    /// When the read left the queue. The answer is no older.
    pub sent: Tick,
}

pub(crate) type Key = (Vec<u8>, Claim, Option<Version>);
pub(crate) type Results = Vec<Result<Found, StoreError>>;

pub(crate) struct Reader {
    pub(crate) leases: Arc<Leases>,
    pub(crate) batch_size: BatchSize,
    /// Of the latest replies, for each key.
    reply: Size,
    timeline: Timeline,
}

/// A call that is given one more `store_timeout` in the background if it is dropped, so that the
/// leases in a late reply are given back. A store with nodes knows its leases without the reply.
struct Lingering<'a> {
    leases: &'a Leases,
    call: Option<BoxFuture<'static, Result<Results, StoreError>>>,
}

impl Reader {
    pub(crate) fn new(leases: Arc<Leases>, timeline: Timeline) -> Self {
        let batch_size = BatchSize::new(if leases.recovery.calls.has_nodes { 64 } else { 8 });
        Self { leases, batch_size, reply: Size::default(), timeline }
    }

    /// How many keys a burst may have in flight, once `answered` of its reads are.
    pub(crate) fn most_keys(&self, answered: usize) -> usize {
        let Some(reply) = self.reply.get() else { return KEYS_OF_UNKNOWN_SIZE };
        let by_bytes = (self.calls().reads.bytes() / reply.max(1)).min(self.most_keys_at_worst());
        by_bytes.clamp(1, MOST_KEYS_AT_FIRST.saturating_add(answered.saturating_mul(4)))
    }

    /// How many keys may be read in one call.
    pub(crate) fn most_keys_at_worst(&self) -> usize {
        // Where reads find nothing, only puts show what the network carries.
        let (puts, put) = (&self.leases.uploads, self.leases.uploads.size.get());
        let window = self.calls().reads.bytes().max(put.map_or(0, |_| puts.window.bytes()));
        match (self.calls().client.values.get().max(put), self.reply.get()) {
            (Some(value), _) => WINDOWS_AT_WORST * window / value.max(1),
            (None, Some(_)) => usize::MAX,
            (None, None) => BATCH_OF_UNKNOWN_SIZE,
        }
    }

    pub(crate) fn calls(&self) -> &Calls {
        &self.leases.recovery.calls
    }

    /// One result for each key.
    pub(crate) async fn read(&self, keys: Vec<Key>) -> Results {
        let pending = &self.leases.recovery.pending;
        if pending.is_empty() {
            return self.claim_or_read(keys).await;
        }
        // A refresh that finds its key owed would owe it again, and so would the one behind it.
        for (key, ..) in
            keys.iter().filter(|(key, it, _)| *it == Claim::Always && pending.covers(key))
        {
            Box::pin(self.leases.recovery.retry(&Invalidation::Key(key.clone()))).await;
        }
        let now = self.timeline.now();
        let are_owed: Vec<_> = keys.iter().map(|(key, ..)| pending.covers(key)).collect();
        let others = keys.into_iter().zip(&are_owed).filter(|(_, is_owed)| !**is_owed);
        let others: Vec<_> = others.map(|(key, _)| key).collect();
        let mut results = self.claim_or_read(others).await.into_iter();
        self.leases.recovery.start();
        let result = |is_owed| if is_owed { Some(Ok(Found::owed(now))) } else { results.next() };
        are_owed.into_iter().filter_map(result).collect()
    }

    /// A store that refuses a claim may still say what it has.
    async fn claim_or_read(&self, keys: Vec<Key>) -> Results {
        let keys = Arc::<[Key]>::from(keys);
        let mut results = self.send(Arc::clone(&keys)).await;
        let is_refused = |result: &Result<_, StoreError>| {
            result.as_ref().is_err_and(|error| error.kind() == StoreErrorKind::Rejected)
        };
        let refused = keys.iter().zip(&mut results);
        let refused: Vec<_> = refused
            .filter(|((_, claim, _), it)| *claim != Claim::Never && is_refused(it))
            .collect();
        if !refused.is_empty() {
            let reads = refused
                .iter()
                .map(|((key, _, held), _)| (key.clone(), Claim::Never, *held))
                .collect();
            let again = Box::pin(self.send(reads)).await;
            for ((_, result), found) in refused.into_iter().zip(again) {
                if let (Err(refusal), Ok(found)) = (&*result, found) {
                    *result = Ok(Found { lease: Err(refusal.clone()), ..found });
                }
            }
        }
        results
    }

    async fn send(&self, keys: Arc<[Key]>) -> Results {
        let (leases, count, began) = (&self.leases, keys.len(), Instant::now());
        if count == 0 {
            return Vec::new();
        }
        let Calls { has_nodes, timeout, .. } = *self.calls();
        let claims = keys.iter().any(|(_, claim, _)| *claim != Claim::Never);
        let (access, may_linger) =
            (if claims { Access::Write } else { Access::Read }, claims && !has_nodes);
        let transfer = self.calls().reads.begin();
        let call = Box::pin(get(Arc::clone(leases), keys, self.timeline.now()));
        let results = leases.recovery.call(access, async {
            if may_linger {
                Lingering { leases, call: Some(call) }.wait().await
            } else {
                call.await
            }
        });
        let results = results.await;
        let was_slow = !has_nodes && began.elapsed() > timeout / 4;
        if results.is_ok() || was_slow {
            let found = || results.iter().flatten().flatten();
            let bytes: usize = found().filter_map(|it| Some(it.entry.as_ref()?.data.len())).sum();
            let leases = found().filter(|it| it.has_lease()).count();
            if found().next().is_some() {
                self.reply.learn(bytes / count);
                self.calls().reads.end(transfer, bytes);
            }
            self.batch_size.learn(Batch { keys: count, bytes, leases, was_slow });
        }
        results.unwrap_or_else(|error| (0..count).map(|_| Err(error.clone())).collect())
    }
}

/// Fails as a whole only if every key does, and in the same way.
async fn get(leases: Arc<Leases>, keys: Arc<[Key]>, sent: Tick) -> Result<Results, StoreError> {
    let Calls { store, namespace, has_nodes, .. } = &leases.recovery.calls;
    let (terms, owed_tags) = (leases.terms(), leases.recovery.pending.tags());
    // A store of the application's may wrap one that cuts data, and not expect that.
    let reads = keys
        .iter()
        .map(|(key, claim, held)| Read::new(key, *claim).holding(held.filter(|_| *has_nodes)));
    let reads: Vec<_> = reads.collect();
    let replies = store.get_each(namespace, &reads, terms.ttl).await;
    if replies.len() != keys.len() {
        return Err(StoreError::new(StoreErrorKind::Data, "replies do not match the reads"));
    }
    if let (Err(first), false) = (&replies[0], has_nodes)
        && replies.iter().all(|reply| reply.as_ref().is_err_and(|it| it.kind() == first.kind()))
    {
        return Err(first.clone());
    }
    let results = keys.iter().zip(replies).map(|((key, ..), reply)| {
        let Reply { entry, lease, holder, .. } = reply?;
        let lease = lease.map(|lease| leases.hold(key.clone(), lease, terms));
        if entry.as_ref().is_some_and(|entry| owed_tags.latest_of(&entry.tags) > 0) {
            return Ok(Found::owed(sent));
        }
        Ok(Found { entry, lease: Ok(lease), holder, sent })
    });
    let results: Results = results.collect();
    if has_leases(&results) {
        leases.follow_tags();
    }
    Ok(results)
}

pub(crate) fn has_leases(results: &Results) -> bool {
    results.iter().flatten().any(Found::has_lease)
}

impl Found {
    /// Whatever the store has for the key is known to be out of date.
    fn owed(sent: Tick) -> Self {
        let cause = "an earlier write has yet to reach it";
        let lease = Err(StoreError::new(StoreErrorKind::Unavailable, cause));
        Self { entry: None, lease, holder: None, sent }
    }

    fn has_lease(&self) -> bool {
        matches!(self.lease, Ok(Some(_)))
    }
}

impl Lingering<'_> {
    async fn wait(mut self) -> Result<Results, StoreError> {
        let results = self.call.as_mut().expect("it is waited for once").await;
        self.call = None;
        results
    }
}

impl Drop for Lingering<'_> {
    fn drop(&mut self) {
        if let Some(call) = self.call.take().filter(|_| !thread::panicking()) {
            let (recovery, limit) = (&self.leases.recovery, self.leases.recovery.calls.timeout);
            recovery.tasks.spawn(async move { drop(timeout(limit, call).await) });
        }
    }
}
