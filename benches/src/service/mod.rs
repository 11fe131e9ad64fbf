//! What a service asks of a cache: calls from many tasks on a runtime with worker threads, with
//! the settings that one would use in production, and loaders that wait.

mod caches;
mod calls;

use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

pub use self::caches::Entrant;
use self::caches::Feature;
use self::calls::{Call, Calls};
use crate::origin::{Key, Numbers, Rows};
use crate::rounds::{Rounds, Samples};
use crate::table::{Table, figure};
use crate::workload::{KEYS, Popularity, Workload};

/// How much of the trace is replayed.
const REPLAYED: usize = 1_000_000;
/// The capacity for [`Traffic::Inserts`].
const INSERTED_INTO: u64 = 100_000;

/// One kind of traffic.
#[derive(Clone, Debug)]
pub enum Traffic {
    /// Keys never seen before, on a full cache.
    Misses {
        /// The runtime's worker threads. Traffic that does not say has two.
        workers: usize,
    },
    /// The same, inserted and not loaded, into a full cache of 100,000.
    Inserts {
        /// The runtime's worker threads.
        workers: usize,
    },
    /// The start of orm-busy, with `String` keys and `Arc<str>` values.
    Replay(Arc<[u64]>),
    /// Resident keys, by Zipf's law.
    Reads,
    /// The same, and this percentage of the calls overwrite their key.
    Overwrites(u32),
    /// Reads of entries that expire when idle.
    IdleReads,
    /// Reads of entries that have a tag. Only larder has tags.
    TaggedReads,
}

impl Traffic {
    /// Every kind. The replay is among them if its trace is given.
    pub fn all(orm_busy: Option<Arc<[u64]>>) -> Vec<Self> {
        let misses = [1, 2].map(|workers| Self::Misses { workers });
        let inserts = [1, 2].map(|workers| Self::Inserts { workers });
        (misses.into_iter().chain(inserts).chain(orm_busy.map(Self::Replay)).chain([Self::Reads]))
            .chain([5, 25, 100].map(Self::Overwrites))
            .chain([Self::IdleReads, Self::TaggedReads])
            .collect()
    }

    /// Its name on command lines.
    pub fn name(&self) -> String {
        match self {
            Self::Misses { workers } => format!("misses-{workers}"),
            Self::Inserts { workers } => format!("inserts-{workers}"),
            Self::Replay(_) => "replay".to_owned(),
            Self::Reads => "reads".to_owned(),
            Self::Overwrites(percent) => format!("overwrites-{percent}"),
            Self::IdleReads => "idle".to_owned(),
            Self::TaggedReads => "tagged".to_owned(),
        }
    }

    /// Its name in tables.
    pub fn title(&self) -> String {
        match self {
            Self::Misses { workers: 1 } => "Misses that evict, 1 worker".to_owned(),
            Self::Misses { workers } => format!("Misses that evict, {workers} workers"),
            Self::Inserts { workers: 1 } => "Inserts that evict, 1 worker".to_owned(),
            Self::Inserts { workers } => format!("Inserts that evict, {workers} workers"),
            Self::Replay(_) => "A shop's trace, String keys".to_owned(),
            Self::Reads => "Reads".to_owned(),
            Self::Overwrites(percent) => format!("{percent}% overwrites"),
            Self::IdleReads => "Reads with idle expiry".to_owned(),
            Self::TaggedReads => "Reads with a tag".to_owned(),
        }
    }

    /// A new cache under this traffic. Its times are wall time for a number of calls in all.
    pub fn on(&self, entrant: Entrant) -> Box<dyn Workload> {
        let resident = |feature, overwrites| {
            // Twice the keys, since a cache that splits its capacity among shards evicts early.
            let cache = entrant.build::<Numbers>(2 * KEYS as usize, feature);
            Box::new(Calls::resident(cache, zipf_calls(overwrites)))
        };
        match *self {
            Self::Misses { workers } => {
                let cache = entrant.build::<Numbers>(KEYS as usize, Feature::None);
                Box::new(Calls::new_keys(cache, KEYS, Call::Get, workers))
            }
            Self::Inserts { workers } => {
                let cache = entrant.build::<Numbers>(INSERTED_INTO as usize, Feature::None);
                Box::new(Calls::new_keys(cache, INSERTED_INTO, Call::Insert, workers))
            }
            Self::Replay(ref trace) => {
                let cache = entrant.build::<Rows>(KEYS as usize, Feature::None);
                let calls = trace.iter().take(REPLAYED).map(|&key| Call::Get(Key::numbered(key)));
                Box::new(Calls::cold(cache, calls.collect()))
            }
            Self::Reads => resident(Feature::None, 0),
            Self::Overwrites(percent) => resident(Feature::None, percent),
            Self::IdleReads => resident(Feature::IdleExpiry, 0),
            Self::TaggedReads => resident(Feature::Tag, 0),
        }
    }

    /// Each entrant's nanoseconds of wall time for a call, on a new cache in each round.
    pub fn measure(&self, rounds: Rounds, entrants: &[Entrant]) -> Samples<Entrant, f64> {
        rounds.median(&self.name(), entrants, |entrant| {
            let mut workload = self.on(entrant);
            let calls = match (self, entrant) {
                (Self::Replay(_), _) => REPLAYED as u64,
                (Self::Misses { .. }, _) => 64_000,
                (Self::Inserts { .. }, _) => 512_000,
                (_, Entrant::Moka) => 128_000,
                _ => 2_048_000,
            };
            if !matches!(self, Self::Replay(_)) {
                workload.time(calls / 4);
            }
            workload.time(calls).as_nanos() as f64 / calls as f64
        })
    }
}

fn zipf_calls(overwrites: u32) -> Vec<Call<u64>> {
    let mut rng = SmallRng::seed_from_u64(0);
    let call = |&key: &u64| {
        if rng.random_ratio(overwrites, 100) { Call::Insert(key) } else { Call::Get(key) }
    };
    Popularity::Zipf.stream(1).iter().map(call).collect()
}

/// A row for each kind of traffic: the times, and larder's over each other entrant's.
pub fn table(entrants: &[Entrant], rows: &[(String, Samples<Entrant, f64>)]) -> Table {
    let others = || entrants.iter().copied().filter(|&entrant| entrant != Entrant::Larder);
    let ratios: Vec<_> = others().map(|other| format!("larder ÷ {}", other.name())).collect();
    let names = entrants.iter().map(|entrant| entrant.name());
    let mut table = Table::new(&["ns per call"], names.chain(ratios.iter().map(|title| &**title)));
    for (title, times) in rows {
        let ratios = others().map(|other| times.ratio(Entrant::Larder, other));
        table.row(&[title], times.iter().map(|(_, nanos)| nanos).chain(ratios).map(figure));
    }
    table
}
