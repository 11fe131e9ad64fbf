//! What stands behind a loader's context.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use larder_clock::Tick;
use larder_random::HashMap;

use crate::bounds::{Key, LoadError, Value};
use crate::entries::{Lane, Tagged, Terms, Watch};
use crate::flights::Flight;
use crate::runtime::sync::{Mutex, lock};
use crate::table::Table;

/// Some of a scope's flights, by position: all, one or none.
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
    /// One for each flight.
    keys: Vec<OfKey<K>>,
    /// The tags that any key has, each with the number of keys that have it.
    tags: BTreeMap<String, usize>,
    /// The seeds that take all those tags.
    seeds: Vec<Seed<K>>,
    verdict: Option<Verdict>,
}

/// Whether any of the flights was beaten, when that was last looked into.
#[derive(Clone, Copy)]
enum Verdict {
    Beaten,
    UnbeatenAsOf { write: u64, tags: usize },
}

struct OfKey<K> {
    notes: Notes<K>,
    tags: BTreeSet<String>,
    /// The seeds that take only this key's tags.
    seeds: Vec<Seed<K>>,
}

#[derive(Clone)]
struct Seed<K> {
    key: K,
    /// Tells it from a value that has replaced it.
    born: Tick,
}

impl<K: Clone> Open<K> {
    /// Notes a key's tag unless it has that, and returns the seeds that are to get it too.
    fn add_tag(&mut self, at: usize, tag: &str, tagged: &mut Option<Tagged<K>>) -> Vec<Seed<K>> {
        let OfKey { notes, tags, seeds } = &mut self.keys[at];
        if !tags.insert(tag.to_owned()) {
            return Vec::new();
        }
        notes.labels.tags.push(tag.to_owned());
        notes.tags.extend(tagged.take());
        let keys_with_it = self.tags.entry(tag.to_owned()).or_default();
        *keys_with_it += 1;
        let of_all = if *keys_with_it == 1 { self.seeds.as_slice() } else { &[] };
        [seeds.as_slice(), of_all].concat()
    }
}

impl<K, V, E> Scope<K, V, E> {
    /// Returns the notes, the last flight's first.
    pub(super) fn close(&self) -> Vec<Notes<K>> {
        let open = lock(&self.open).take();
        open.into_iter().flat_map(|open| open.keys).map(|key| key.notes).rev().collect()
    }
}

impl<K: Key, V: Value, E: LoadError> Scope<K, V, E> {
    pub(crate) fn new(flights: &[Flight<K, V, E>], table: &Table<K, V, E>) -> Arc<Self> {
        let of_key =
            |_| OfKey { notes: Notes::default(), tags: BTreeSet::new(), seeds: Vec::new() };
        let open = Open {
            watch: Arc::new(table.watch()),
            keys: flights.iter().map(of_key).collect(),
            tags: BTreeMap::new(),
            seeds: Vec::new(),
            verdict: None,
        };
        let (flights, open) = (flights.to_vec(), Mutex::new(Some(open)));
        Arc::new(Self { flights, positions: OnceLock::new(), open })
    }

    /// For a future that has yet to be polled, which the writes so far cannot have beaten.
    #[cfg(feature = "shared")]
    pub(super) fn watch_from_now(&self, table: &Table<K, V, E>) {
        let watch = Arc::new(table.watch());
        self.if_open(|open| (open.watch, open.verdict) = (watch, None));
    }

    pub(crate) fn only(&self, key: &K) -> Keys {
        let index = || self.flights.iter().map(|flight| flight.key().clone()).zip(0..).collect();
        self.positions.get_or_init(index).get(key).map_or(0..0, |&at| at..at + 1)
    }

    pub(crate) fn set_ttl(&self, keys: Keys, ttl: Duration) {
        self.if_open(|open| {
            open.keys[keys].iter_mut().for_each(|it| it.notes.labels.ttl = Some(ttl))
        });
    }

    pub(crate) fn do_not_store(&self, keys: Keys) {
        self.if_open(|_| {
            self.flights[keys].iter().for_each(|it| it.state().is_not_to_be_kept.set())
        });
    }

    pub(crate) fn tag(&self, table: &Table<K, V, E>, keys: Keys, tag: &str) {
        let lacking = |open: &mut Open<K>| {
            let is_on_all = open.tags.get(tag) == Some(&open.keys.len());
            let keys = if is_on_all { 0..0 } else { keys };
            let lacking = keys.filter(|&at| !open.keys[at].tags.contains(tag));
            (lacking.collect::<Vec<_>>(), Arc::clone(&open.watch))
        };
        let Some((lacking, watch)) = self.if_open(lacking) else { return };
        for at in lacking {
            let flight = &self.flights[at];
            let mut tagged = Some(table.tags().join(tag, flight.key(), Some(&watch)));
            flight.state().tie_to(&tagged, flight.key());
            let seeds = self.if_open(|open| open.add_tag(at, tag, &mut tagged));
            for Seed { key, born } in seeds.unwrap_or_default() {
                table.tag_seed(&key, born, tag, &watch);
            }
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
        let is_beaten = self.is_beaten(keys, &watch);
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
        self.if_open(|open| match &mut open.keys[keys.clone()] {
            [] => {}
            [key] => key.seeds.extend_from_slice(&seeded),
            _ => open.seeds.extend_from_slice(&seeded),
        });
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
        self.flights[0].state().load.or_batch().id
    }

    /// Whether a write has beaten one of these flights, or any if they are none.
    fn is_beaten(&self, keys: &Keys, watch: &Watch) -> bool {
        let is_beaten = |flight: &Flight<K, V, E>| {
            flight.state().is_beaten() || watch.saw(Lane::Key, flight.key())
        };
        if keys.len() == 1 {
            return is_beaten(&self.flights[keys.start]);
        }
        // Only a write or a new tag changes the answer, so most seeds need no look at each flight.
        let state = |open: &mut Open<K>| (watch.latest_write(), open.tags.len());
        let Some((now, known)) = self.if_open(|open| (state(open), open.verdict)) else {
            return true;
        };
        match known {
            Some(Verdict::Beaten) => true,
            Some(Verdict::UnbeatenAsOf { write, tags }) if (write, tags) == now => false,
            _ => {
                let is_beaten = self.flights.iter().any(is_beaten);
                let (write, tags) = now;
                let verdict =
                    if is_beaten { Verdict::Beaten } else { Verdict::UnbeatenAsOf { write, tags } };
                self.if_open(|open| open.verdict = Some(verdict));
                is_beaten
            }
        }
    }

    fn tags_of(&self, keys: &Keys) -> BTreeSet<String> {
        let tags = |open: &mut Open<K>| match &open.keys[keys.clone()] {
            [] => BTreeSet::new(),
            [key] => key.tags.clone(),
            _ => open.tags.keys().cloned().collect(),
        };
        self.if_open(tags).unwrap_or_default()
    }

    fn if_open<T>(&self, change: impl FnOnce(&mut Open<K>) -> T) -> Option<T> {
        lock(&self.open).as_mut().map(change)
    }
}
