//! Each key's entry and flight, which change together under the key's *gate*.
//!
//! A value is kept only if its flight is still the key's current one, and every write makes that
//! flight not current, both under the gate. That is what makes writes win.
//!
//! Lock order: a key's gate (or all gates), then the entries' locks, then those of tags, the journal
//! or the graph of waiting loads. Users' callbacks and destructors run after the gate is released.

mod changes;
#[cfg(feature = "shared")]
mod copies;
mod landing;
mod lookup;
mod purge;
mod seeds;
mod update;
mod writes;

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use self::changes::Changes;
pub(crate) use self::landing::Landing;
pub(crate) use self::lookup::{Begun, Checked, Expect, Lookup};
use self::purge::Unfreed;
pub use self::update::Update;
use crate::bounds::{Key, LoadError, Value};
use crate::entries::{
    Change, Entries, Entry, Errors, Journal, RemovalCause, Tags, TakenError, Watch,
};
use crate::flights::{Flight, Flights};
use crate::observe::Reporter;
use crate::runtime::Tasks;
use crate::runtime::sync::{AtomicBool, Mutex};

pub(crate) type OnRefresh<K, V> = Box<dyn Fn(&K, &V) + Send + Sync>;

pub(crate) struct Table<K, V, E> {
    entries: Arc<Entries<K, V>>,
    /// The errors that `error_ttl` keeps. Whatever changes a key's entry removes its error.
    errors: Option<Errors>,
    flights: Flights<K, V, E>,
    tags: Arc<Tags<K>>,
    /// Of writes, for loads that must yield to them.
    writes: Arc<Journal>,
    /// Of every change to an entry, for an update that must not overlook one.
    changes: Changes,
    unfreed: Mutex<Vec<Unfreed<K>>>,
    /// Changed only with every gate locked.
    is_enabled: AtomicBool,
    on_refresh: Option<OnRefresh<K, V>>,
    reporter: Arc<Reporter<K, E>>,
    tasks: Tasks,
}

/// What was taken out under a gate, to be [disposed of](Table::dispose) outside it.
#[must_use]
struct Taken<K, V> {
    entry: Option<Entry<K, V>>,
    error: Option<TakenError>,
}

/// What came of a change under a gate, to be [finished](Table::finish) outside it.
#[must_use]
struct Applied {
    is_stored: bool,
    error: Option<TakenError>,
}

impl Applied {
    const NOTHING: Self = Self { is_stored: false, error: None };
}

impl<K: Key, V: Value, E: LoadError> Table<K, V, E> {
    pub(crate) fn new(
        entries: Arc<Entries<K, V>>,
        errors: Option<Errors>,
        on_refresh: Option<OnRefresh<K, V>>,
        reporter: Arc<Reporter<K, E>>,
        tasks: Tasks,
        is_enabled: bool,
    ) -> Arc<Self> {
        let table = Arc::new(Self {
            entries,
            errors,
            flights: Flights::new(),
            tags: Tags::new(),
            writes: Journal::new(),
            changes: Changes::new(),
            unfreed: Mutex::default(),
            is_enabled: AtomicBool::new(is_enabled),
            on_refresh,
            reporter,
            tasks,
        });
        table.entries.sweeper().serve(Arc::downgrade(&table) as Weak<Self>);
        table
    }

    #[inline]
    pub(crate) fn entries(&self) -> &Entries<K, V> {
        &self.entries
    }

    pub(crate) fn tags(&self) -> &Arc<Tags<K>> {
        &self.tags
    }

    #[cfg(feature = "shared")]
    pub(crate) fn tasks(&self) -> &Tasks {
        &self.tasks
    }

    pub(crate) fn reporter(&self) -> &Arc<Reporter<K, E>> {
        &self.reporter
    }

    /// Sees the writes that are made from now on.
    pub(crate) fn watch(&self) -> Watch {
        self.writes.watch()
    }

    #[inline]
    pub(crate) fn is_enabled(&self) -> bool {
        self.is_enabled.load(SeqCst)
    }

    /// Every flight that has not ended, overtaken ones too.
    pub(crate) fn running(&self) -> Vec<Flight<K, V, E>> {
        self.flights.running()
    }

    pub(crate) fn running_count(&self) -> usize {
        self.flights.running_count()
    }

    /// Gives the key the new value if that `may_stay`, and otherwise none. Call under its gate.
    ///
    /// A tag that is invalidated after the check here is purged under the same gate, so later.
    #[inline]
    fn apply(&self, key: &K, change: &mut Change<K, V>, may_stay: bool) -> Applied {
        let is_stored = self.entries.apply(key, change, may_stay && self.is_enabled());
        self.changes.record(key);
        Applied { is_stored, error: self.take_error(key) }
    }

    #[inline]
    fn take_error<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<TakenError>
    where
        K: Borrow<Q>,
    {
        self.errors.as_ref()?.take::<K, Q>(key)
    }

    /// Tells whether there was an entry.
    #[inline]
    fn dispose(&self, Taken { entry, error }: Taken<K, V>, cause: RemovalCause) -> bool {
        self.dispose_of_error(error);
        entry.map(|entry| self.entries.dispose(entry, cause)).is_some()
    }

    #[inline]
    fn dispose_of_error(&self, error: Option<TakenError>) {
        if let Some((errors, error)) = self.errors.as_ref().zip(error) {
            errors.dispose(error);
        }
    }

    /// What follows [`apply`](Self::apply), once the gate is released. Tells whether the key got
    /// the new value.
    #[inline]
    fn finish(&self, change: &mut Change<K, V>, applied: Applied) -> bool {
        self.entries.finish(change);
        self.dispose_of_error(applied.error);
        applied.is_stored
    }
}
