//! A cache's tie to its fleet: all that the rest of the cache calls.

use std::sync::Arc;
use std::time::Duration;

use larder_health::StoreState;
use larder_store::{StoreError, StoreErrorKind};

use super::fetch::{self};
use super::news::News;
use super::put::Puts;
use super::remote::Remote;
use super::state::StateLog;
use super::stored::StoredReads;
use super::write::{self, Action, Target, Written};
use crate::bounds::{Key, LoadError, Value};
use crate::entries::copies::LocalCopy;
use crate::entries::{InsertOptions, Lane, Terms, Watch};
use crate::loads::Job;
use crate::runtime::timeout;

pub(crate) struct Fleet<K, V, E> {
    remote: Arc<Remote<K, V, E>>,
    wait_for_lease: Duration,
    puts: Puts,
    stored_reads: Arc<StoredReads<K, V, E>>,
    /// The longest that a read waits for the store.
    longest_read: Duration,
    #[cfg(feature = "metrics")]
    log: Arc<StateLog>,
}

impl<K, V, E> Fleet<K, V, E> {
    pub(crate) fn close(&self) {
        self.remote.link.close();
    }
}

impl<K: Key, V: Value, E: LoadError> Fleet<K, V, E> {
    pub(super) fn new(
        remote: Remote<K, V, E>,
        (wait_for_lease, puts, longest_read): (Duration, Puts, Duration),
        cache: &Arc<str>,
    ) -> Arc<Self> {
        let (remote, log) = (Arc::new(remote), Arc::new(StateLog::new(Arc::clone(cache))));
        remote.link.observe(News { remote: Arc::downgrade(&remote), log: Arc::clone(&log) });
        Arc::new(Self {
            stored_reads: StoredReads::new(Arc::clone(&remote), longest_read),
            remote,
            wait_for_lease,
            puts,
            longest_read,
            #[cfg(feature = "metrics")]
            log,
        })
    }

    /// Lands each of the job's flights, from the store or by loading under a lease. Returns the
    /// reason if a refresh did not reach the store.
    pub(crate) async fn fetch(self: Arc<Self>, job: Job<K, V, E>) -> Option<StoreError> {
        fetch::fetch((&self.remote, &self.puts, self.wait_for_lease), job).await
    }

    /// Whether a read may use a copy that is due for checking.
    pub(crate) async fn check(&self, key: &K, copy: LocalCopy) -> bool {
        self.stored_reads.check(key, copy).await
    }

    pub(crate) async fn read_stored(&self, key: &K) -> Result<Option<V>, StoreError> {
        self.stored_reads.read(key).await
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

    /// Ends when no write is under way or owed.
    pub(crate) async fn flush_writes(&self) {
        self.remote.link.flush_writes().await;
    }

    /// Ends when the store has said that no failover has lost a recent write, or it is sent again.
    pub(crate) async fn confirm_writes(&self) {
        self.remote.link.ask_about_failovers().await;
        self.flush_writes().await;
    }

    /// Gives back the leases of loads that have ended, and fails if a write has not reached the store.
    pub(crate) async fn leave(&self) -> Result<(), StoreError> {
        let link = &self.remote.link;
        link.return_leases().await;
        let writes = match link.unsent_writes() {
            0 => return Ok(()),
            1 => "1 write has".to_owned(),
            count => format!("{count} writes have"),
        };
        let why = link.status().cause.map(|cause| format!(" ({cause})")).unwrap_or_default();
        let cause = format_args!("{writes} not reached it, and would be lost by an exit{why}");
        Err(StoreError::new(StoreErrorKind::Unavailable, cause))
    }

    pub(crate) fn state(&self) -> StoreState {
        self.remote.link.status().state
    }

    #[cfg(feature = "metrics")]
    pub(crate) fn report_state(&self) {
        self.log.report_to_metrics();
    }

    /// Starts the tasks that follow the store, if there is a runtime and they are not running.
    pub(crate) fn keep_listening(self: &Arc<Self>) {
        self.remote.link.keep_running();
    }
}
