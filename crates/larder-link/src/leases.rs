//! The leases that this cache holds.

use std::fmt;
use std::future::pending;
use std::mem;
use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures_util::future::select;
use larder_health::Access;
use larder_store::{Claim, Lease, Put, PutOutcome, Read, Record, StoreError};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;

use crate::calls::Calls;
use crate::count::Counted;
use crate::note::is_note;
use crate::pending::Invalidation;
use crate::recovery::Recovery;
use crate::runtime::{self, sleep, timeout};
use crate::tasks::{Job, Running, runtime_backlog};
use crate::uploads::Uploads;

/// With up to this many leases held and tasks waiting to run, a lease lasts just `lease_ttl`.
const FEW: usize = 1_024;
/// What each further one adds to a lease's life, since it may be ahead of the holder in a queue.
/// This also keeps renewals under 4,000 a second, however many leases there are.
const QUEUE_TIME: Duration = Duration::from_micros(500);

pub(crate) struct Leases {
    pub(crate) recovery: Arc<Recovery>,
    ttl: Duration,
    held: AtomicUsize,
    /// For puts, renewals and releases, which so never wait behind reads or callers' writes.
    pub(crate) uploads: Uploads,
    turns_given: AtomicUsize,
}

/// How a lease was asked for.
#[derive(Clone, Copy)]
pub(crate) struct Terms {
    since: Instant,
    pub(crate) ttl: Duration,
    /// The number of the latest invalidation that had failed by then.
    owed_before: u64,
}

/// The right to store a key's next value. Dropping it gives it back.
pub struct HeldLease {
    leases: Arc<Leases>,
    key: Vec<u8>,
    /// `None` once the store has ended it.
    lease: Option<Lease>,
    terms: Mutex<Terms>,
    turn: Option<OwnedSemaphorePermit>,
    _work: Counted,
}

impl Leases {
    pub(crate) fn new(recovery: Arc<Recovery>, ttl: Duration) -> Self {
        let uploads = recovery.calls.uploads();
        Self { recovery, ttl, held: AtomicUsize::new(0), uploads, turns_given: AtomicUsize::new(0) }
    }

    /// The terms for a read that is sent now.
    pub(crate) fn terms(&self) -> Terms {
        let (ttl, owed_before) = (self.ttl_with(self.queue_time()), self.recovery.pending.latest());
        Terms { since: Instant::now(), ttl, owed_before }
    }

    pub(crate) fn hold(self: &Arc<Self>, key: Vec<u8>, lease: Lease, terms: Terms) -> HeldLease {
        self.held.fetch_add(1, SeqCst);
        let (leases, terms) = (Arc::clone(self), Mutex::new(terms));
        HeldLease {
            leases,
            key,
            lease: Some(lease),
            terms,
            turn: None,
            _work: self.recovery.lease_work.add(),
        }
    }

    /// Waits for the puts that are queued, so that leases are not taken faster than they are used.
    pub(crate) async fn catch_up(&self) {
        let mut turn = pin!(self.uploads.turn_of_a_put());
        // Only while the queue moves, since turns can be stuck in a runtime that has gone idle.
        loop {
            let given = self.turns_given.load(SeqCst);
            let is_reached = timeout(self.recovery.calls.timeout, &mut turn).await.is_some();
            if is_reached || self.turns_given.load(SeqCst) == given {
                return;
            }
        }
    }

    /// Keeps reading the tag log while leases are held, so that a put can tell whether its tags
    /// were invalidated during a load, however short the stored log is.
    pub(crate) fn follow_tags(self: &Arc<Self>) {
        if self.recovery.calls.client.tag_log.is_in_use()
            && let Some(running) = self.recovery.tasks.begin(Job::FollowTags)
        {
            self.recovery.tasks.spawn(Arc::clone(self).follow(running));
        }
    }

    async fn follow(self: Arc<Self>, running: Running) {
        let (mut running, calls) = (Some(running), &self.recovery.calls);
        while running.is_some() {
            sleep(calls.client.tag_log.pause()).await;
            let is_needed = || self.held.load(SeqCst) > 0;
            if is_needed() {
                calls.client.tag_log.wish();
                // Any read will do. No key has such a name, and each is on another server.
                let name = format!("?{}", larder_random::token().get() as u16);
                let reads = [Read::new(name.as_bytes(), Claim::Never)];
                let read = calls.store.get(&calls.namespace, &reads, Duration::ZERO);
                let _ = self.recovery.call(Access::Read, read).await;
            }
            drop(running);
            running = is_needed().then(|| self.recovery.tasks.begin(Job::FollowTags)).flatten();
        }
    }

    fn queue_time(&self) -> Duration {
        let ahead = self.held.load(SeqCst) + runtime_backlog();
        QUEUE_TIME * u32::try_from(ahead.saturating_sub(FEW)).unwrap_or(u32::MAX)
    }

    fn ttl_with(&self, queue_time: Duration) -> Duration {
        self.ttl.saturating_add(queue_time)
    }

    async fn turn(&self, turn: impl Future<Output = OwnedSemaphorePermit>) -> OwnedSemaphorePermit {
        let turn = turn.await;
        self.turns_given.fetch_add(1, SeqCst);
        turn
    }

    async fn release(&self, key: &[u8], lease: &Lease) -> Result<(), StoreError> {
        let Calls { store, namespace, client, .. } = &self.recovery.calls;
        self.recovery.call(Access::Write, store.release(namespace, key, lease)).await.inspect_err(
            |error| {
                if error.is_outage() {
                    client.abandoned.add(key, lease);
                    self.recovery.start();
                }
            },
        )
    }
}

impl HeldLease {
    /// Waits for its turn, after which a put is sent with no further wait. Make the record after
    /// this, since its times count from the put.
    pub async fn ready(&mut self) {
        if self.turn.is_some() {
            return;
        }
        let leases = Arc::clone(&self.leases);
        if is_note(&self.key) {
            return self.turn = Some(leases.turn(leases.uploads.turn()).await);
        }
        let turn = pin!(leases.turn(leases.uploads.turn_of_a_put()));
        // Behind large values, the wait is as long as the network takes, which may outlast a lease.
        let renewing = async {
            while leases.uploads.are_large() {
                sleep((leases.ttl / 3).saturating_sub(self.age())).await;
                if self.renew().await.ok() != Some(true) {
                    break;
                }
                sleep(leases.ttl / 6).await;
            }
            pending().await
        };
        let turn = select(turn, Box::pin(renewing)).await.factor_first().0;
        self.turn = Some(turn);
    }

    /// Stores a load's record. A refresh's is also broadcast.
    pub async fn put(
        mut self,
        record: &Record,
        is_refresh: bool,
    ) -> Result<PutOutcome, StoreError> {
        self.ready().await;
        let (recovery, owed_before) = (&self.leases.recovery, self.terms().owed_before);
        let Some(lease) = &self.lease else { return Ok(PutOutcome::Refused) };
        // An invalidation that the store has yet to get would have made it refuse.
        if recovery.pending.covers(&self.key)
            || recovery.pending.tags().latest_of(&record.tags) > owed_before
        {
            let _ = self.release().await;
            return Ok(PutOutcome::Refused);
        }
        let Calls { store, namespace, .. } = &recovery.calls;
        if is_refresh {
            recovery.remember(&Invalidation::Key(self.key.clone()));
        }
        let right = if is_refresh { Put::Refresh(lease) } else { Put::Load(lease) };
        let put = recovery.call(Access::Write, store.put(namespace, &self.key, record, right));
        let outcome = if is_note(&self.key) {
            put.await
        } else {
            self.leases.uploads.send(record, put).await
        };
        if outcome.as_ref().err().is_none_or(StoreError::took_effect) {
            self.lease = None;
        }
        outcome
    }

    /// Makes it last another `lease_ttl` at least, and tells whether it was still held. Call it
    /// every third of `lease_ttl`.
    pub async fn renew(&self) -> Result<bool, StoreError> {
        let (leases, terms) = (&self.leases, self.terms());
        let Some(lease) = &self.lease else { return Ok(false) };
        let left = terms.ttl.saturating_sub(terms.since.elapsed());
        if left > leases.ttl_with(leases.queue_time() / 2) {
            return Ok(true);
        }
        let _turn = leases.turn(leases.uploads.turn()).await;
        let (since, ttl) = (Instant::now(), leases.ttl_with(leases.queue_time()));
        let Calls { store, namespace, .. } = &leases.recovery.calls;
        let is_held = leases
            .recovery
            .call(Access::Write, store.renew(namespace, &self.key, lease, ttl))
            .await?;
        *self.terms.lock().unwrap_or_else(PoisonError::into_inner) = Terms { since, ttl, ..terms };
        Ok(is_held)
    }

    /// The time since it was asked for or renewed.
    pub fn age(&self) -> Duration {
        self.terms().since.elapsed()
    }

    /// Gives it back, and waits for the store's answer.
    pub async fn release(mut self) -> Result<(), StoreError> {
        if self.turn.is_none() {
            self.turn = Some(self.leases.turn(self.leases.uploads.turn()).await);
        }
        let Some(lease) = &self.lease else { return Ok(()) };
        let released = self.leases.release(&self.key, lease).await;
        self.lease = None;
        released
    }

    /// Gives it back in the background. A put is then refused without a call.
    pub fn give_back(&mut self) {
        if let Some(lease) = self.lease.take() {
            let (leases, key) = (Arc::clone(&self.leases), mem::take(&mut self.key));
            let work = leases.recovery.lease_work.add();
            runtime::spawn(async move {
                let (_work, _turn) = (work, leases.turn(leases.uploads.turn()).await);
                let _ = leases.release(&key, &lease).await;
            });
        }
    }

    fn terms(&self) -> Terms {
        *self.terms.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for HeldLease {
    fn drop(&mut self) {
        self.leases.held.fetch_sub(1, SeqCst);
        self.give_back();
    }
}

impl fmt::Debug for HeldLease {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HeldLease").finish_non_exhaustive()
    }
}
