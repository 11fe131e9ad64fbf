use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use larder_clock::Timeline;
use larder_health::{Servers, Status};
use larder_store::{Claim, Part, PutOutcome, Read, Record, Store, StoreError};

use crate::calls::Calls;
use crate::leases::Leases;
use crate::observer::Observer;
use crate::pending::Invalidation;
use crate::queue::ReadQueue;
use crate::reads::{Found, Reader};
use crate::recovery::Recovery;
use crate::runtime::{sleep, timeout};
use crate::uploads::Uploads;
use crate::watch::Watch;
use crate::writes::StoreWrite;

/// Between two tries, for a process that is about to exit.
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// What a [`Link`] needs of its cache's settings.
#[derive(Debug)]
pub struct LinkSettings {
    /// The cache's name in the store.
    pub name: String,
    /// How long a server may be silent.
    pub store_timeout: Duration,
    /// How long a lease lasts unless it is renewed.
    pub lease_ttl: Duration,
    /// Unless it is zero, outages are looked for even while no call is made.
    pub trust_in_outage: Duration,
    /// The clock of [`Found::sent`].
    pub timeline: Timeline,
}

/// One cache's way to its store. Clones share it.
#[derive(Clone)]
pub struct Link {
    recovery: Arc<Recovery>,
    reads: Arc<ReadQueue>,
    watch: Arc<Watch>,
    writes: Arc<Uploads>,
}

impl Link {
    /// Needs no runtime, and starts no task.
    pub fn new(store: Arc<dyn Store>, settings: LinkSettings) -> Self {
        let LinkSettings { name, store_timeout, lease_ttl, trust_in_outage, timeline } = settings;
        let calls = Calls::new(store, &name, store_timeout);
        let writes = Arc::new(calls.uploads());
        let recovery = Arc::new(Recovery::new(calls));
        let watch = Arc::new(Watch::new(Arc::clone(&recovery), timeline.clone(), trust_in_outage));
        let leases = Arc::new(Leases::new(Arc::clone(&recovery), lease_ttl));
        let reads = Arc::new(ReadQueue::new(Reader::new(leases, timeline)));
        Self { recovery, reads, watch, writes }
    }

    /// Sets who hears of what happens in the background. Only the first call counts.
    pub fn observe(&self, observer: impl Observer) {
        self.recovery.observe(Box::new(observer));
    }

    /// Starts the tasks that follow the store, if there is a runtime and they are not running. The
    /// runtime that had them may be gone, and in an outage a cache may make no other call.
    pub fn keep_running(&self) {
        self.watch.keep_running();
        if !self.recovery.calls.health.is_well() {
            self.recovery.start();
        }
    }

    /// Reads each key, once it is its turn. A key fails if a server that it needs does.
    ///
    /// The wait for a turn has no bound of its own. The future may be dropped at any time.
    pub async fn get(&self, reads: &[Read<'_>]) -> Vec<Result<Found, StoreError>> {
        let _work = self.recovery.lease_work.add();
        self.reads.get(reads).await
    }

    /// As [`get`](Self::get), for one key.
    pub async fn get_one(&self, read: Read<'_>) -> Result<Found, StoreError> {
        self.get(&[read]).await.pop().expect("each read has a result")
    }

    /// A number that changes when a read finds that the name was cleared. Zero if the store has none.
    pub(crate) fn generation(&self) -> u64 {
        larder_lease::last_generation(&self.recovery.calls.namespace)
    }

    /// Runs a task that takes a lease, until it ends or the link is closed.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let work = self.recovery.lease_work.add();
        self.recovery.tasks.spawn(async move {
            let _work = work;
            task.await;
        });
    }

    /// Whether the store loses even the lease of a name that nobody writes.
    pub async fn loses_leases(&self) -> bool {
        let name = format!("?{:x}", self.recovery.calls.namespace.member());
        // A clear ends that lease too, but hardly each of several.
        for _ in 0..5 {
            if self.try_a_lease(name.as_bytes()).await != Some(PutOutcome::Refused) {
                return false;
            }
        }
        true
    }

    async fn try_a_lease(&self, name: &[u8]) -> Option<PutOutcome> {
        let found = self.get_one(Read::new(name, Claim::IfDue)).await.ok()?;
        let nothing = Record::new(vec![1], Vec::new(), Duration::ZERO, Duration::ZERO);
        found.lease.ok()??.put(&nothing, false).await.ok()
    }

    /// Begins a write that does away with what `invalidation` names. From this call on, that is
    /// owed to the store unless the write gets through.
    pub fn write(&self, invalidation: Invalidation) -> StoreWrite {
        StoreWrite::new(Arc::clone(&self.recovery), Arc::clone(&self.writes), invalidation)
    }

    /// Has `invalidation` sent in the background, until it gets through.
    pub fn owe(&self, invalidation: Invalidation) {
        self.recovery.owe(invalidation);
    }

    /// How many writes are under way or owed.
    pub fn unsent_writes(&self) -> usize {
        // In this order, since a write is owed before it ceases to be under way.
        self.recovery.writes_under_way.get() + self.recovery.pending.count()
    }

    /// For a process that will not be there to hear of a failover: asks the store now.
    pub async fn ask_about_failovers(&self) {
        self.watch.ask_about_failovers().await;
    }

    /// Ends when there are no [such writes](Self::unsent_writes), and hurries the owed ones on.
    pub async fn flush_writes(&self) {
        self.hurry(|| self.unsent_writes() == 0, || !self.recovery.pending.is_empty()).await;
    }

    /// Ends when this cache has no lease left in the store, or a store timeout has passed.
    pub async fn return_leases(&self) {
        let (recovery, calls) = (&self.recovery, &self.recovery.calls);
        let is_any_abandoned = || !calls.client.abandoned.is_empty();
        let is_done = || recovery.lease_work.get() == 0 && !is_any_abandoned();
        timeout(calls.timeout, self.hurry(is_done, is_any_abandoned)).await;
    }

    async fn hurry(&self, is_done: impl Fn() -> bool, needs_a_retry: impl Fn() -> bool) {
        let mut pause = Duration::from_millis(1);
        while !is_done() {
            if needs_a_retry() {
                self.recovery.make_up().await;
            }
            if !is_done() {
                sleep(pause).await;
                pause = (pause * 2).min(LONGEST_PAUSE);
            }
        }
    }

    /// How the store is now.
    pub fn status(&self) -> Status {
        self.recovery.status()
    }

    /// The server that holds `part`, to compare with an [`Outage`](larder_health::Outage).
    pub fn servers_of(&self, part: Part<'_>) -> Servers {
        let calls = &self.recovery.calls;
        if calls.has_nodes { calls.health.set_of(calls.server_of(part)) } else { Servers::ALL }
    }

    /// Whether the store tells of other processes' writes.
    pub fn has_broadcasts(&self) -> bool {
        self.watch.has_broadcasts
    }

    /// An error to report, of which no call has failed.
    pub fn take_notice(&self) -> Option<StoreError> {
        self.recovery.calls.client.notices.take()
    }

    /// How long a server may be silent.
    pub fn store_timeout(&self) -> Duration {
        self.recovery.calls.timeout
    }

    /// Ends the background tasks. Calls that have begun go on, and leases are still given back.
    pub fn close(&self) {
        self.recovery.tasks.close();
    }
}

impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Link").finish_non_exhaustive()
    }
}
