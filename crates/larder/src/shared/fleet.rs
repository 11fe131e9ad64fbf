//! A cache's tie to its fleet: all that the rest of the cache calls.

use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::StreamExt;
use larder_link::{Availability, Health, Invalidation, Observer};
use larder_store::{Event, StoreError};

use super::check::{self, Checks};
use super::fetch::{self, Polling};
use super::put::Puts;
use super::remote::Remote;
use super::state::{StateLog, StoreState};
use super::write::{self, Action, Target, Written};
use crate::bounds::{Key, LoadError, Value};
use crate::entries::copies::LocalCopy;
use crate::entries::{InsertOptions, Lane, Terms, Watch};
use crate::error::Error;
use crate::loads::Job;
use crate::runtime::{TaskSlot, Tasks, timeout};

pub(crate) struct Fleet<K, V, E> {
    remote: Arc<Remote<K, V, E>>,
    polling: Polling,
    puts: Puts,
    checks: Checks<K>,
    /// The longest that a read waits for the store.
    longest_read: Duration,
    log: StateLog,
    listener: TaskSlot,
    tasks: Tasks,
}

impl<K, V, E> Fleet<K, V, E> {
    pub(crate) fn close(&self) {
        self.remote.link.close();
    }
}

impl<K: Key, V: Value, E: LoadError> Fleet<K, V, E> {
    pub(super) fn new(
        remote: Remote<K, V, E>,
        (polling, puts, longest_read): (Polling, Puts, Duration),
        cache: &Arc<str>,
        tasks: Tasks,
    ) -> Arc<Self> {
        let fleet = Arc::new(Self {
            log: StateLog::new(Arc::clone(cache), remote.link.health()),
            remote: Arc::new(remote),
            polling,
            puts,
            checks: Checks::new(),
            longest_read,
            listener: TaskSlot::default(),
            tasks,
        });
        fleet.remote.link.observe(Watcher(Arc::downgrade(&fleet)));
        fleet
    }

    /// Lands each of the job's flights, from the store or by loading under a lease. Returns the
    /// reason if a refresh did not reach the store.
    pub(crate) async fn fetch(self: Arc<Self>, job: Job<K, V, E>) -> Option<StoreError> {
        fetch::fetch((&self.remote, &self.puts, &self.polling), job).await
    }

    /// Whether a read may use a copy that is due for checking.
    pub(crate) async fn check(&self, key: &K, copy: LocalCopy) -> bool {
        self.checks.check(&self.remote, key, copy).await
    }

    pub(crate) async fn read_stored(&self, key: &K) -> Result<Option<V>, StoreError> {
        check::read_stored(&self.remote, key, self.longest_read).await
    }

    /// Removes a copy's version from the store, and has `expire_here` remove the copy.
    pub(crate) async fn expire(
        self: &Arc<Self>,
        key: &K,
        copy: LocalCopy,
        expire_here: impl FnOnce(),
    ) {
        let Some(version) = copy.version() else { return expire_here() };
        // Its task has timers of its own, but on a runtime that may have stalled.
        let discard = self.write(Target::Key(key.clone()), Action::Discard(version));
        if let Some(Err(error)) = timeout(self.longest_read, discard).await {
            self.remote.report(key, error);
        }
        expire_here();
        // A flight may be bringing the same version back, and a process does not hear itself.
        let (table, is_another) = (&self.remote.table, |it: &LocalCopy| !it.has_version_of(&copy));
        if !table.entries().holds(key, |stored| stored.copy().is_some_and(is_another)) {
            table.invalidate(key);
        }
    }

    pub(crate) fn insert(self: &Arc<Self>, key: K, value: V, options: InsertOptions) -> Written {
        self.write(Target::Key(key), Action::Insert(value, options))
    }

    pub(crate) fn invalidate(self: &Arc<Self>, key: &K) -> Written {
        self.write(Target::Key(key.clone()), Action::Invalidate)
    }

    pub(crate) fn invalidate_tag(self: &Arc<Self>, tag: String) -> Written {
        self.write(Target::Tag(tag), Action::Invalidate)
    }

    pub(crate) fn clear(self: &Arc<Self>) -> Written {
        self.write(Target::All, Action::Invalidate)
    }

    fn write(self: &Arc<Self>, target: Target<K>, action: Action<V>) -> Written {
        self.keep_listening();
        write::begin(&self.remote, target, action)
    }

    /// For a value that is new now and stays in this process. With no key, it is the pattern for
    /// what a load that begins now will [`seed`](Self::seed).
    pub(crate) fn local_copy(&self, key: Option<&K>) -> LocalCopy {
        self.remote.local_copy(key)
    }

    /// Stores a seed, unless any process has written its key since `watch` began.
    pub(crate) fn seed(&self, key: &K, value: V, mut terms: Terms<K>, watch: &Watch) {
        let name = self.remote.format.key(key).ok();
        let listening = self.remote.listen_for(key, name.as_deref());
        terms.copy = terms.copy.map(|pattern| listening.copy(None, pattern.trust()));
        if !name.is_some_and(|name| watch.saw(Lane::Name, name.as_slice())) {
            self.remote.table.seed(key, value, terms, watch);
        }
    }

    pub(crate) fn state(&self) -> StoreState {
        let Remote { link, subscription, .. } = &*self.remote;
        StoreState::of(&link.health(), subscription.is_down(self.remote.now()))
    }

    #[cfg(feature = "metrics")]
    pub(crate) fn report_state(&self) {
        self.log.report_to_metrics();
    }

    /// Starts the tasks that follow the store, if there is a runtime and they are not running.
    pub(crate) fn keep_listening(self: &Arc<Self>) {
        if self.remote.copies.is_store_down() {
            self.remote.link.keep_probing();
        }
        if self.remote.subscription.has_broadcasts()
            && let Some(claim) = self.listener.claim()
            && let Some(mut events) = self.remote.link.subscribe()
        {
            let listener = Listener(Arc::downgrade(self));
            self.tasks.spawn(async move {
                let (_claim, listener) = (claim, listener);
                while let Some(event) = events.next().await {
                    listener.hear(event);
                    tokio::task::coop::consume_budget().await;
                }
            });
        }
    }

    fn hear(&self, event: Event) {
        let (Remote { table, subscription, copies, format, link, .. }, now) =
            (&*self.remote, self.remote.now());
        match event {
            Event::Key(name) => {
                table.record_broadcast(&name);
                for key in copies.keys_named(&name) {
                    _ = format.key(&key).is_ok_and(|it| it == name) && table.invalidate(&key);
                }
            }
            Event::Tag(tag) => table.invalidate_tag(&tag),
            Event::Live(until) => {
                subscription.live(until, now);
                self.log.subscribed();
            }
            Event::Gap => {
                let cause = link.gap_cause();
                self.log.unsubscribed(cause.as_ref());
                subscription.lost(cause, now);
            }
            _ => table.clear(),
        }
    }
}

/// Holds the fleet weakly, so that dropping a cache frees it at once.
struct Listener<K: Key, V: Value, E: LoadError>(Weak<Fleet<K, V, E>>);

impl<K: Key, V: Value, E: LoadError> Listener<K, V, E> {
    fn hear(&self, event: Event) {
        if let Some(fleet) = self.0.upgrade().filter(|fleet| !fleet.tasks.is_closed()) {
            fleet.hear(event);
        }
    }
}

/// The end of the listener's runtime is a gap like any other.
impl<K: Key, V: Value, E: LoadError> Drop for Listener<K, V, E> {
    fn drop(&mut self) {
        self.hear(Event::Gap);
    }
}

struct Watcher<K, V, E>(Weak<Fleet<K, V, E>>);

impl<K: Key, V: Value, E: LoadError> Observer for Watcher<K, V, E> {
    fn retried(&self, invalidation: &Invalidation) {
        match (self.0.upgrade(), invalidation) {
            (Some(fleet), Invalidation::Tag(tag)) => fleet.remote.table.invalidate_tag(tag),
            (Some(fleet), Invalidation::Clear) => fleet.remote.table.clear(),
            _ => {}
        }
    }

    fn health_changed(&self, health: &Health) {
        if let Some(fleet) = self.0.upgrade() {
            fleet.remote.copies.set_store_is_down(health.availability == Availability::Down);
            fleet.log.health_changed(health);
        }
    }

    fn broadcast_refused(&self, error: StoreError) {
        self.0.upgrade().inspect(|fleet| fleet.remote.table.reporter().log(&Error::Store(error)));
    }
}
