//! What stands behind a loader's context.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::{Engine, Fault, Key, Value};
use crate::flight::Flight;
use crate::journal::Lane;
use crate::register::{Fate, Membership, Watch};
use crate::stored::Terms;
use crate::sync::{Mutex, lock};

/// What a loader has said about one key's value.
pub(crate) struct Notes<K> {
    pub(crate) ttl: Option<Duration>,
    pub(crate) tags: Vec<String>,
    pub(super) memberships: Vec<Membership<K>>,
    /// Those of its own tags, and of the previous value if the loader read it.
    fates: Vec<Fate>,
    pub(super) do_not_store: bool,
}

impl<K> Notes<K> {
    pub(super) fn is_beaten(&self) -> bool {
        self.fates.iter().any(Fate::is_struck)
    }
}

pub(crate) struct Scope<K> {
    /// Each key, and whether the shared store has just vouched for its old value.
    keys: Vec<(K, bool)>,
    positions: OnceLock<HashMap<K, usize>>,
    /// `None` once the load has ended, so that a context that outlives it holds nothing up.
    open: Mutex<Option<Open<K>>>,
}

struct Open<K> {
    watch: Arc<Watch<K>>,
    notes: Vec<Notes<K>>,
}

impl<K> Scope<K> {
    pub(super) fn close(&self) -> Vec<Notes<K>> {
        let open = lock(&self.open).take();
        open.map(|open| open.notes).unwrap_or_default()
    }
}

impl<K: Key> Scope<K> {
    pub(super) fn new<V, E>(engine: &Engine<K, V, E>, flights: &[Flight<K, V, E>]) -> Self {
        let blank = |_| Notes {
            ttl: None,
            tags: Vec::new(),
            memberships: Vec::new(),
            fates: Vec::new(),
            do_not_store: false,
        };
        let notes = flights.iter().map(blank).collect();
        Self {
            keys: flights.iter().map(|f| (f.key().clone(), f.state().has_copied())).collect(),
            positions: OnceLock::new(),
            open: Mutex::new(Some(Open { watch: Arc::new(engine.register.watch()), notes })),
        }
    }

    pub(crate) fn all(&self) -> Range<usize> {
        0..self.keys.len()
    }

    pub(crate) fn only(&self, key: &K) -> Range<usize> {
        let index = || self.keys.iter().map(|(key, _)| key.clone()).zip(0..).collect();
        self.positions.get_or_init(index).get(key).map_or(0..0, |&at| at..at + 1)
    }

    pub(crate) fn set_ttl(&self, keys: Range<usize>, ttl: Duration) {
        self.note(keys, |notes| notes.ttl = Some(ttl));
    }

    pub(crate) fn do_not_store(&self, keys: Range<usize>) {
        self.note(keys, |notes| notes.do_not_store = true);
    }

    /// Joins the tag's group at once, so that invalidating it overtakes the flight from now on.
    pub(crate) fn tag(&self, keys: Range<usize>, tag: &str) {
        let Some(watch) = self.watch() else { return };
        for at in keys {
            let mut joined = Some(watch.join(Lane::Tag, tag, self.keys[at].0.clone()));
            self.note(at..at + 1, |notes| {
                let is_new = !notes.tags.iter().any(|known| known == tag);
                if let Some(membership) = joined.take_if(|_| is_new) {
                    notes.tags.push(tag.to_owned());
                    notes.fates.push(membership.fate.clone());
                    notes.memberships.push(membership);
                }
            });
        }
    }

    fn note(&self, keys: Range<usize>, note: impl FnMut(&mut Notes<K>)) {
        if let Some(open) = &mut *lock(&self.open) {
            open.notes[keys].iter_mut().for_each(note);
        }
    }

    fn watch(&self) -> Option<Arc<Watch<K>>> {
        lock(&self.open).as_ref().map(|open| Arc::clone(&open.watch))
    }

    /// The load's watch, unless it has ended or a write has beaten it.
    fn unbeaten_watch(&self) -> Option<Arc<Watch<K>>> {
        let watch = lock(&self.open)
            .as_ref()
            .filter(|open| !open.notes.iter().any(Notes::is_beaten))
            .map(|open| Arc::clone(&open.watch))?;
        (!self.keys.iter().any(|(key, _)| watch.saw(Lane::Key, key))).then_some(watch)
    }
}

impl<K: Key, V: Value, E: Fault> Engine<K, V, E> {
    pub(crate) fn seed(
        self: &Arc<Self>,
        scope: &Scope<K>,
        entries: impl IntoIterator<Item = (K, V)>,
    ) {
        let Some(watch) = scope.unbeaten_watch() else { return };
        for (key, value) in entries {
            let mut terms = Terms::plain(self.config.lifetimes.begin(self.now(), None));
            terms.copy = self.local_copy(&key, &watch);
            let mut change = self.prepare(&key, value, terms);
            let gate = self.flights.gate(&key);
            if !watch.saw(Lane::Key, &key) && change.has_value() {
                self.apply(&key, &mut change);
            }
            drop(gate);
            self.finish(change);
        }
    }

    pub(crate) fn previous(&self, scope: &Scope<K>, at: usize) -> Option<V> {
        let (key, vouched) = &scope.keys[at];
        scope.watch()?;
        let (value, fates) = self.entries.peek(key, |entry| {
            self.standing(entry, self.now()).filter(|standing| standing.trusted || *vouched)?;
            let tags = entry.value().extras.iter().flat_map(|extras| &extras.terms.tags);
            Some((
                entry.value().value.clone(),
                tags.map(|tag| tag.fate.clone()).collect::<Vec<_>>(),
            ))
        })??;
        scope.note(at..at + 1, |notes| notes.fates.extend_from_slice(&fates));
        Some(value)
    }
}
