use std::sync::Arc;
use std::time::Duration;

use larder_clock::Timeline;
use larder_store::{Events, Part, Read, Store, StoreError};
use tokio::sync::Semaphore;

use crate::calls::Calls;
use crate::health::Health;
use crate::leases::Leases;
use crate::pending::Invalidation;
use crate::queue::ReadQueue;
use crate::reads::Found;
use crate::reads::Reader;
use crate::recovery::Observer;
use crate::recovery::Recovery;
use crate::writes::StoreWrite;

pub struct LinkSettings {
    pub name: String,
    pub store_timeout: Duration,
    pub lease_ttl: Duration,
    /// The clock of [`Found::sent`].
    pub timeline: Timeline,
}

pub struct Link {
    recovery: Arc<Recovery>,
    reads: Arc<ReadQueue>,
    write_turns: Arc<Semaphore>,
}

impl Link {
    /// Needs no runtime, and starts no task.
    pub fn new(store: Arc<dyn Store>, settings: LinkSettings) -> Arc<Self> {
        let calls = Calls::new(store, settings.name, settings.store_timeout);
        let write_turns = Arc::new(Semaphore::new(calls.most_writes()));
        let recovery = Arc::new(Recovery::new(calls));
        let leases = Arc::new(Leases::new(Arc::clone(&recovery), settings.lease_ttl));
        let reads = Arc::new(ReadQueue::new(Reader::new(leases, settings.timeline)));
        Arc::new(Self { recovery, reads, write_turns })
    }

    /// Sets who hears of what happens in the background. Only the first call counts.
    pub fn observe(&self, observer: impl Observer) {
        self.recovery.observe(Box::new(observer));
    }

    /// Reads each key, once it is its turn. A key fails if its server does, or if the store may
    /// still have a value for it that this process has invalidated.
    ///
    /// The wait for a turn has no bound of its own. The future may be dropped at any time.
    pub async fn get(&self, reads: &[Read<'_>]) -> Vec<Result<Found, StoreError>> {
        self.reads.get(reads).await
    }

    /// Begins a write that does away with what `invalidation` names. From this call on, that is
    /// owed to the store unless the write gets through.
    pub fn write(&self, invalidation: Invalidation) -> StoreWrite {
        StoreWrite::new(Arc::clone(&self.recovery), Arc::clone(&self.write_turns), invalidation)
    }

    /// Has `invalidation` sent in the background, until it gets through.
    pub fn owe(&self, invalidation: Invalidation) {
        self.recovery.owe(invalidation);
    }

    pub fn health(&self) -> Health {
        self.recovery.health()
    }

    /// A node that is down, and that a value with these tags cannot be stored without. Its number
    /// is cut short, to fit in a copy.
    pub fn dead_node_of_tags(&self, tags: &[String]) -> Option<u16> {
        let Calls { store, namespace, client, .. } = &self.recovery.calls;
        let mut nodes = tags.iter().filter_map(|tag| store.server_of(namespace, Part::Tag(tag)));
        nodes.find(|node| client.health.outage_of(*node).is_some()).map(|node| node as u16)
    }

    /// Why the node with this short number is down, if it is.
    pub fn outage_of(&self, node: u16) -> Option<StoreError> {
        self.recovery.calls.client.health.outage_among(|number| number as u16 == node)
    }

    /// For a caller that makes no call while the store is down: the runtime that was probing it may
    /// be gone.
    pub fn keep_probing(&self) {
        self.recovery.start();
    }

    /// The other processes' writes, or `None` if the store does not broadcast.
    pub fn subscribe(&self) -> Option<Events> {
        self.recovery.calls.store.subscribe(&self.recovery.calls.namespace)
    }

    /// Why the subscription is down, if the store has said. Ask on each gap.
    pub fn gap_cause(&self) -> Option<StoreError> {
        self.recovery.calls.namespace.gap_cause()
    }

    /// An error to report, of which no call has failed.
    pub fn take_notice(&self) -> Option<StoreError> {
        self.recovery.calls.client.notices.take()
    }

    pub fn store_timeout(&self) -> Duration {
        self.recovery.calls.timeout
    }

    /// Ends the background tasks. Calls that have begun go on, and leases are still given back.
    pub fn close(&self) {
        self.recovery.tasks.close();
    }
}
