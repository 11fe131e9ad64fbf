//! What stands behind a loader's context.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use larder_clock::Tick;

use crate::bounds::{Key, LoadError, Value};
use crate::entries::{Lane, Tagged, Terms, Watch};
use crate::flights::Flight;
use crate::runtime::sync::{Mutex, lock};
use crate::table::Table;

/// Some of a scope's flights, by position.
pub(crate) type Keys = Range<usize>;

/// What a loader has said about one key's value.
pub(super) struct Notes<K> {
    pub(super) labels: Labels,
    pub(super) tags: Vec<Tagged<K>>,
}

/// The part of that which goes with the value to a shared store.
#[derive(Default)]
pub(crate) struct Labels {
    pub(crate) ttl: Option<Duration>,
    pub(crate) tags: Vec<String>,
}

impl<K> Default for Notes<K> {
    #[inline]
    fn default() -> Self {
        Self { labels: Labels::default(), tags: Vec::new() }
    }
}

pub(crate) struct Scope<K, V, E> {
    flights: Vec<Flight<K, V, E>>,
    positions: OnceLock<HashMap<K, usize>>,
    /// `None` once the load has ended, so that a context that outlives it holds nothing up.
    open: Mutex<Option<Open<K>>>,
}

struct Open<K> {
    watch: Arc<Watch>,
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

impl<K: Key, V: Value, E: LoadError> Scope<K, V, E> {
    pub(crate) fn new(flights: &[Flight<K, V, E>], table: &Table<K, V, E>) -> Arc<Self> {
        let notes = flights.iter().map(|_| Notes::default()).collect();
        let open = Open { watch: Arc::new(table.watch()), notes, seeds: Vec::new() };
        let (flights, open) = (flights.to_vec(), Mutex::new(Some(open)));
        Arc::new(Self { flights, positions: OnceLock::new(), open })
    }

    pub(crate) fn only(&self, key: &K) -> Keys {
        let index = || self.flights.iter().map(|flight| flight.key().clone()).zip(0..).collect();
        self.positions.get_or_init(index).get(key).map_or(0..0, |&at| at..at + 1)
    }

    pub(crate) fn set_ttl(&self, keys: Keys, ttl: Duration) {
        self.if_open(|open| open.notes[keys].iter_mut().for_each(|it| it.labels.ttl = Some(ttl)));
    }

    pub(crate) fn do_not_store(&self, keys: Keys) {
        self.if_open(|_| {
            self.flights[keys].iter().for_each(|it| it.state().is_not_to_be_kept.set())
        });
    }

    pub(crate) fn tag(&self, table: &Table<K, V, E>, keys: Keys, tag: &str) {
        let Some(watch) = self.if_open(|open| Arc::clone(&open.watch)) else { return };
        for (at, flight) in keys.clone().zip(&self.flights[keys.clone()]) {
            let mut tagged = Some(table.tags().join(tag, flight.key(), Some(&watch)));
            flight.state().tie_to(&tagged, flight.key());
            self.if_open(|Open { notes, .. }| {
                if !notes[at].labels.tags.iter().any(|known| known == tag) {
                    notes[at].labels.tags.push(tag.to_owned());
                    notes[at].tags.extend(tagged.take());
                }
            });
        }
        let takes_it = |(_, of): &&(Seed<K>, Keys)| of.start.max(keys.start) < of.end.min(keys.end);
        let seeds: Option<Vec<_>> = self.if_open(|open| {
            open.seeds.iter().filter(takes_it).map(|(seed, _)| seed.clone()).collect()
        });
        for Seed { key, born } in seeds.unwrap_or_default() {
            table.tag_seed(&key, born, tag, &watch);
        }
    }

    /// Seeds are read by this load too, so whatever beats it beats them, and they take its tags.
    /// `store` puts each in the table.
    pub(crate) fn seed(
        &self,
        table: &Table<K, V, E>,
        keys: &Keys,
        entries: impl IntoIterator<Item = (K, V)>,
        store: impl Fn(&K, V, Terms<K>, &Watch),
    ) {
        let Some(watch) = self.if_open(|open| Arc::clone(&open.watch)) else { return };
        let is_beaten = |flight: &Flight<K, V, E>| {
            flight.state().is_beaten() || watch.saw(Lane::Key, flight.key())
        };
        let is_beaten = self.flights.iter().any(is_beaten);
        let (early_tags, mut seeded) = (self.tags_of(keys), Vec::new());
        for (key, value) in entries {
            self.flights[self.only(&key)].iter().for_each(|own| own.state().seeds_own_key.set());
            if !is_beaten {
                let ttl = table.entries().ttl_of(&key, &value, None);
                let life = table.entries().lifetimes().begin(table.entries().now(), ttl);
                let tags = table.tags().join_all(&early_tags, &key, Some(&watch));
                store(&key, value, Terms { tags, ..Terms::new(life) }, &watch);
                seeded.push(Seed { key, born: life.born });
            }
        }
        self.if_open(|open| open.seeds.extend(seeded.iter().map(|it| (it.clone(), keys.clone()))));
        // A clone of the context, on another thread, may have named a tag meanwhile.
        for tag in self.tags_of(keys).difference(&early_tags) {
            seeded.iter().for_each(|seed| table.tag_seed(&seed.key, seed.born, tag, &watch));
        }
    }

    pub(crate) fn previous(&self, table: &Table<K, V, E>, at: usize) -> Option<V> {
        let (key, state) = (self.flights[at].key(), self.flights[at].state());
        self.if_open(|_| ())?;
        table.entries().inspect(key, |entry, standing| {
            (standing.is_trusted || state.store.copied().is_some()).then(|| {
                state.tie_to(entry.value().tags(), key);
                entry.value().value.clone()
            })
        })?
    }

    pub(crate) fn load(&self) -> crate::nesting::LoadId {
        self.flights[0].state().load.id
    }

    fn tags_of(&self, keys: &Keys) -> BTreeSet<String> {
        let tags = |open: &mut Open<K>| {
            open.notes[keys.clone()].iter().flat_map(|notes| notes.labels.tags.clone()).collect()
        };
        self.if_open(tags).unwrap_or_default()
    }

    fn if_open<T>(&self, change: impl FnOnce(&mut Open<K>) -> T) -> Option<T> {
        lock(&self.open).as_mut().map(change)
    }
}
