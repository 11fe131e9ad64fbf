//! What stands behind a loader's context.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use larder_clock::Tick;

use super::{Engine, Fault, Key, Value};
use crate::flight::Flight;
use crate::hooks::RemovalCause;
use crate::journal::Lane;
use crate::register::{Membership, Watch};
use crate::stored::Terms;
use crate::sync::{Mutex, lock};

/// Some of a scope's flights, by position.
pub(crate) type Keys = Range<usize>;

/// What a loader has said about one key's value.
pub(crate) struct Notes<K> {
    pub(crate) ttl: Option<Duration>,
    pub(crate) tags: Vec<String>,
    pub(super) memberships: Vec<Membership<K>>,
    pub(super) do_not_store: bool,
}

pub(crate) struct Scope<K, V, E> {
    flights: Vec<Flight<K, V, E>>,
    began: Tick,
    positions: OnceLock<HashMap<K, usize>>,
    /// `None` once the load has ended, so that a context that outlives it holds nothing up.
    open: Mutex<Option<Open<K>>>,
}

struct Open<K> {
    watch: Arc<Watch<K>>,
    notes: Vec<Notes<K>>,
    /// Each seed, with the keys whose tags it takes.
    seeds: Vec<(Seed<K>, Keys)>,
}

#[derive(Clone)]
struct Seed<K> {
    key: K,
    /// Tells it from a value that has replaced it.
    born: Tick,
}

impl<K, V, E> Scope<K, V, E> {
    /// Returns the notes, the last flight's first.
    pub(super) fn close(&self) -> Vec<Notes<K>> {
        let open = lock(&self.open).take();
        open.into_iter().flat_map(|open| open.notes).rev().collect()
    }
}

impl<K: Key, V: Value, E: Fault> Scope<K, V, E> {
    pub(super) fn new(flights: Vec<Flight<K, V, E>>, watch: Watch<K>, began: Tick) -> Self {
        let blank =
            |_| Notes { ttl: None, tags: Vec::new(), memberships: Vec::new(), do_not_store: false };
        let notes = flights.iter().map(blank).collect();
        let open = Mutex::new(Some(Open { watch: Arc::new(watch), notes, seeds: Vec::new() }));
        Self { flights, began, positions: OnceLock::new(), open }
    }

    pub(crate) fn all(&self) -> Keys {
        0..self.flights.len()
    }

    pub(crate) fn only(&self, key: &K) -> Keys {
        let index = || self.flights.iter().map(|flight| flight.key().clone()).zip(0..).collect();
        self.positions.get_or_init(index).get(key).map_or(0..0, |&at| at..at + 1)
    }

    pub(crate) fn set_ttl(&self, keys: Keys, ttl: Duration) {
        self.if_open(|open| open.notes[keys].iter_mut().for_each(|notes| notes.ttl = Some(ttl)));
    }

    pub(crate) fn do_not_store(&self, keys: Keys) {
        self.if_open(|open| {
            open.notes[keys].iter_mut().for_each(|notes| notes.do_not_store = true)
        });
    }

    pub(crate) fn tag(&self, engine: &Engine<K, V, E>, keys: Keys, tag: &str) {
        let Some(watch) = self.if_open(|open| Arc::clone(&open.watch)) else { return };
        for at in keys.clone() {
            let membership = watch.join(Lane::Tag, tag, self.flights[at].key().clone());
            self.flights[at].state().tie_to([&membership], self.flights[at].key());
            let mut membership = Some(membership);
            self.if_open(|Open { notes, .. }| {
                if !notes[at].tags.iter().any(|known| known == tag) {
                    notes[at].tags.push(tag.to_owned());
                    notes[at].memberships.extend(membership.take());
                }
            });
        }
        let takes_it = |(_, of): &&(Seed<K>, Keys)| of.start.max(keys.start) < of.end.min(keys.end);
        let seeds: Option<Vec<_>> = self.if_open(|open| {
            open.seeds.iter().filter(takes_it).map(|(seed, _)| seed.clone()).collect()
        });
        for seed in seeds.unwrap_or_default() {
            engine.tag_seed(&seed, tag, &watch);
        }
    }

    /// Seeds are read by this load too, so whatever beats it beats them, and they take its tags.
    pub(crate) fn seed(
        &self,
        engine: &Arc<Engine<K, V, E>>,
        keys: &Keys,
        entries: impl IntoIterator<Item = (K, V)>,
    ) {
        let Some(watch) = self.if_open(|open| Arc::clone(&open.watch)) else { return };
        let is_beaten = |flight: &Flight<K, V, E>| {
            flight.state().is_beaten() || watch.saw(Lane::Key, flight.key())
        };
        let is_beaten = self.flights.iter().any(is_beaten);
        let tags = || {
            self.if_open(|open| {
                open.notes[keys.clone()]
                    .iter()
                    .flat_map(|n| n.tags.clone())
                    .collect::<BTreeSet<_>>()
            })
        };
        let (Some(early), mut seeded) = (tags(), Vec::new()) else { return };
        for (key, value) in entries {
            self.flights[self.only(&key)].iter().for_each(|own| own.state().seeds_own_key.set());
            if is_beaten {
                continue;
            }
            let born = engine.now();
            let mut terms = Terms::plain(engine.config.lifetimes.begin(born, None));
            terms.tags = watch.join_tags(&early, &key);
            terms.copy = engine.local_copy(&key, &watch, self.began);
            if let Some(copy) = &mut terms.copy {
                copy.seeded_by = Some(self.flights[0].state().load.id);
            }
            engine.store_seed(&key, value, terms, &watch);
            seeded.push(Seed { key, born });
        }
        self.if_open(|open| {
            open.seeds.extend(seeded.iter().map(|seed| (seed.clone(), keys.clone())))
        });
        // A clone of the context, on another thread, may have named a tag meanwhile.
        for tag in tags().unwrap_or_default().difference(&early) {
            seeded.iter().for_each(|seed| engine.tag_seed(seed, tag, &watch));
        }
    }

    pub(crate) fn previous(&self, engine: &Engine<K, V, E>, at: usize) -> Option<V> {
        let (key, ticket) = (self.flights[at].key(), self.flights[at].state());
        self.if_open(|_| ())?;
        engine.entries.peek(key, |entry| {
            engine
                .standing(entry, engine.now())
                .filter(|seen| seen.trusted || ticket.has_copied())?;
            ticket.tie_to(entry.value().tags(), key);
            Some(entry.value().value.clone())
        })?
    }

    fn if_open<T>(&self, change: impl FnOnce(&mut Open<K>) -> T) -> Option<T> {
        lock(&self.open).as_mut().map(change)
    }
}

impl<K: Key, V: Value, E: Fault> Engine<K, V, E> {
    fn store_seed(self: &Arc<Self>, key: &K, value: V, terms: Terms<K>, watch: &Watch<K>) {
        let mut change = self.prepare(key, value, terms);
        let gate = self.flights.gate(key);
        // An entry that is struck but not yet freed is a write that the journal has yet to hear of.
        let is_written = watch.saw(Lane::Key, key)
            || self.entries.peek(key, |held| held.value().is_struck()) == Some(true);
        if !is_written && change.has_value() {
            self.apply(key, &mut change);
        }
        drop(gate);
        self.finish(&mut change);
    }

    /// A value that replaced the seed at the same tick gets the tag too, which can only cost a load.
    fn tag_seed(&self, Seed { key, born }: &Seed<K>, tag: &str, watch: &Watch<K>) {
        let (mut membership, lifetimes) =
            (Some(watch.join(Lane::Tag, tag, key.clone())), &self.config.lifetimes);
        let gate = self.flights.gate(key);
        self.entries.update(key, |stored| {
            if stored.life(lifetimes).born == *born {
                stored.add_tags(membership.take(), lifetimes);
            }
        });
        let struck = self.entries.remove_if(key, |held| held.value().is_struck());
        drop(gate);
        if let Some(entry) = struck {
            self.dispose(entry, RemovalCause::Invalidated);
        }
    }
}
