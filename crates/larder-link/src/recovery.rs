//! Making up for failed calls in the background: probing what is down, giving back leases that
//! nobody holds, and retrying invalidations.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Duration;

use futures_util::future::join_all;
use larder_health::{Access, Hearing, Outage, Status, StoreState};
use larder_store::{Part, StoreError, StoreErrorKind};

use crate::calls::Calls;
use crate::count::Count;
use crate::lines::Lines;
use crate::observer::Observer;
use crate::pending::{Invalidation, Pending};
use crate::probes::Probes;
use crate::recent::Recent;
use crate::runtime::{sleep, timeout};
use crate::tasks::{Job, Running, Tasks};

const RETRY_EVERY: Duration = Duration::from_millis(250);

pub(crate) struct Recovery {
    pub(crate) calls: Calls,
    pub(crate) probes: Probes,
    pub(crate) pending: Pending,
    pub(crate) tasks: Tasks,
    pub(crate) lines: Lines,
    pub(crate) writes_under_way: Count,
    /// The reads that may take a lease, the leases that are held, and their releases.
    pub(crate) lease_work: Count,
    recent: Recent,
    observer: OnceLock<Box<dyn Observer>>,
    reported: Mutex<(StoreState, Outage)>,
    /// Whether the last report was of trouble that a call can end.
    is_troubled: AtomicBool,
}

/// Sees to whatever a call leaves behind, even if it is cancelled.
struct AfterCall<'a>(&'a Arc<Recovery>);

impl Drop for AfterCall<'_> {
    fn drop(&mut self) {
        self.0.review();
    }
}

impl Recovery {
    pub(crate) fn new(calls: Calls) -> Self {
        Self {
            probes: Probes::new(&calls),
            calls,
            pending: Pending::default(),
            tasks: Tasks::default(),
            lines: Lines::default(),
            writes_under_way: Count::default(),
            lease_work: Count::default(),
            recent: Recent::new(),
            observer: OnceLock::new(),
            reported: Mutex::new((StoreState::InUse, Outage::default())),
            is_troubled: AtomicBool::new(false),
        }
    }

    pub(crate) fn observe(&self, observer: Box<dyn Observer>) {
        let _ = self.observer.set(observer);
    }

    pub(crate) fn tell(&self, tell: impl FnOnce(&dyn Observer)) {
        if let Some(observer) = self.observer.get() {
            tell(&**observer);
        }
    }

    pub(crate) fn status(&self) -> Status {
        self.calls.health.status(self.calls.server_of(Part::Name), !self.pending.is_empty())
    }

    /// Makes one call to the store.
    pub(crate) async fn call<T>(
        self: &Arc<Self>,
        access: Access,
        call: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let _after = AfterCall(self);
        self.calls.call(access, call).await
    }

    pub(crate) fn owe(self: &Arc<Self>, invalidation: Invalidation) {
        let dead_node = match &invalidation {
            Invalidation::Key(key) => self.calls.dead_node_of(key),
            _ => None,
        };
        self.remember(&invalidation);
        self.pending.add(invalidation, dead_node);
        self.review();
    }

    /// Call as a write is sent, since a server may acknowledge it after it has been replaced.
    pub(crate) fn remember(&self, invalidation: &Invalidation) {
        if self.age_recent_writes() {
            self.recent.add(invalidation);
        }
    }

    /// Tells whether the store has a way to announce a failover.
    pub(crate) fn age_recent_writes(&self) -> bool {
        let health = &self.calls.health;
        let hearing = health.hearing();
        // A refusal to subscribe is an answer, and may last for good.
        let is_refused = matches!(&hearing, Hearing::Lost(Some(cause)) if !cause.is_outage());
        self.recent.age(health.is_well() && (health.is_heard() || is_refused));
        !matches!(hearing, Hearing::NotOffered)
    }

    pub(crate) fn has_recent_writes(&self) -> bool {
        self.age_recent_writes() && !self.recent.is_empty()
    }

    /// Owes the recent writes of `server`, or of all, again. This process may itself have read back
    /// what they removed.
    pub(crate) fn write_again(self: &Arc<Self>, server: Option<u64>) {
        // A wrapper may pass on the numbers of servers that it does not otherwise tell of.
        let server = server.filter(|_| self.calls.has_nodes);
        let is_there = |part: Part<'_>| server.is_none_or(|it| self.calls.server_of(part) == it);
        let mut lost = self.recent.list();
        lost.retain(|invalidation| match invalidation {
            Invalidation::Key(key) => is_there(Part::Key(key)),
            Invalidation::Tag(tag) => is_there(Part::Tag(tag)) || is_there(Part::Name),
            Invalidation::Clear => is_there(Part::Name),
        });
        if !lost.is_empty() {
            let (cache, writes) = (self.calls.namespace.name(), lost.len());
            let with_a_clear = lost.contains(&Invalidation::Clear);
            tracing::warn!(
                cache,
                writes,
                with_a_clear,
                "recent writes are sent again after a failover"
            );
        }
        for invalidation in lost {
            self.pending.add_again(invalidation.clone());
            self.tell(|observer| observer.outdated(&invalidation));
        }
        self.review();
    }

    pub(crate) async fn send(&self, invalidation: &Invalidation) -> Result<(), StoreError> {
        let Calls { store, namespace, .. } = &self.calls;
        match invalidation {
            Invalidation::Key(key) => store.delete(namespace, key).await,
            Invalidation::Tag(tag) => store.invalidate_tag(namespace, tag).await,
            Invalidation::Clear => store.clear(namespace).await,
        }
    }

    /// Reports any change of status, and starts the task if there is work for it.
    pub(crate) fn review(self: &Arc<Self>) {
        if self.has_work() || self.is_troubled.load(SeqCst) {
            self.report();
            self.start();
        }
    }

    pub(crate) fn start(self: &Arc<Self>) {
        if self.has_work()
            && let Some(running) = self.tasks.begin(Job::Recover)
        {
            self.tasks.spawn(Arc::clone(self).run(running));
        }
    }

    fn has_work(&self) -> bool {
        !self.calls.health.is_well()
            || !self.pending.is_empty()
            || !self.calls.client.abandoned.is_empty()
    }

    pub(crate) fn report(&self) {
        let mut reported = self.reported.lock().unwrap_or_else(PoisonError::into_inner);
        let status = self.status();
        let now = (status.state, status.outage);
        if std::mem::replace(&mut *reported, now) != now {
            let is_calm = matches!(status.state, StoreState::InUse | StoreState::Unheard);
            self.is_troubled.store(!is_calm, SeqCst);
            self.tell(|observer| observer.status_changed(&status));
        }
    }

    async fn run(self: Arc<Self>, running: Running) {
        // Sent now, these are answered at the moment when a stalled server goes on.
        self.probe_and_give_back().await;
        let mut running = Some(running);
        while running.is_some() {
            sleep(RETRY_EVERY).await;
            self.make_up().await;
            // Stopping before looking means that work which comes meanwhile finds a task.
            drop(running);
            running = self.has_work().then(|| self.tasks.begin(Job::Recover)).flatten();
        }
    }

    /// One try at all that is left to do.
    pub(crate) async fn make_up(&self) {
        self.probe_and_give_back().await;
        self.retry_all().await;
        self.report();
    }

    async fn probe_and_give_back(&self) {
        let Calls { store, namespace, client, has_nodes, .. } = &self.calls;
        self.probes.try_the_troubled().await;
        self.report();
        let mut leases = client.abandoned.list();
        leases.retain(|(key, _)| !self.calls.is_down_for(key));
        for window in leases.chunks(self.calls.most_writes()) {
            let releases = window.iter().map(|(key, lease)| async move {
                let released = self.calls.retry(store.release(namespace, key, lease)).await;
                let is_answered = !released.is_err_and(|error| error.is_outage());
                is_answered.then(|| client.abandoned.released(lease)).is_some()
            });
            if !join_all(releases.collect::<Vec<_>>()).await.contains(&true) && !has_nodes {
                break;
            }
        }
    }

    async fn retry_all(&self) {
        self.pending.owe_clear_if_due(|key| self.calls.is_down_for(key));
        // Some of a store's servers may be up, so nothing waits behind the same others for ever.
        let mut owed = self.pending.list();
        larder_random::shuffle(&mut owed);
        for window in owed.chunks(self.calls.most_writes()) {
            let retries: Vec<_> = window.iter().map(|owed| self.retry(owed)).collect();
            let errors: Vec<_> = join_all(retries).await.into_iter().flatten().collect();
            // A call to a node that is down costs nothing, and says nothing of the others.
            let is_futile = |error: &StoreError| !(self.calls.has_nodes && error.is_outage());
            if errors.len() == window.len() && errors.iter().all(is_futile) {
                break;
            }
        }
    }

    /// Gives the store's error, if it is still owed because of one.
    pub(crate) async fn retry(&self, invalidation: &Invalidation) -> Option<StoreError> {
        // The write that has the turn may be in a runtime that has gone idle.
        let _turn = timeout(self.calls.timeout, self.lines.turn(invalidation)).await?;
        let number = self.pending.number_of(invalidation)?;
        let refusal = match self.calls.retry(self.send(invalidation)).await {
            Err(error) if !error.took_effect() => return Some(error),
            sent => sent.err(),
        };
        // A tag or a clear has also removed what this process stored since it first failed, which
        // must not live on here alone.
        if !matches!(invalidation, Invalidation::Key(_)) {
            self.tell(|observer| observer.outdated(invalidation));
        }
        refusal.into_iter().for_each(|error| self.tell(|observer| observer.failed(error)));
        if *invalidation == Invalidation::Clear && self.pending.take_overflow() {
            self.remember(invalidation);
            let cause = "so many writes were owed that the whole name was cleared in their place";
            tracing::warn!(cache = self.calls.namespace.name(), "{cause}");
            self.calls.client.notices.post(StoreError::new(StoreErrorKind::Unavailable, cause));
        }
        self.pending.settle(invalidation, number);
        None
    }
}
