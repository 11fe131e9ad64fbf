//! Generated workloads in which the write comes first, and a miss is followed by no insert. Each is
//! scaled to a capacity, and depends on its seed alone.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::{Distribution, Zipf};

use self::Beside::{Guesses, Loop, Nothing, Popular, PopularBefore, Table};
use self::Lag::{Batches, Fixed, UpTo};
use self::Life::{Checked, Code, Counter, Heartbeat, Polled, Session, Taken, Visit};

/// What is asked of the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Call {
    /// Store the key.
    Insert(u64),
    /// Read it, and store nothing if it is missing.
    Read(u64),
    /// The same, for a key that was never stored. It is left out of the hit ratio.
    Probe(u64),
    /// Remove it and use its value.
    Take(u64),
    /// Read it, and store it if it is missing.
    Load(u64),
    /// Read it, and store it either way.
    Count(u64),
}

/// What becomes of each key that is written.
#[derive(Clone, Copy, Debug)]
enum Life {
    /// This share of them is read, once.
    Code(f64),
    /// Half are taken out, and the rest abandoned.
    Taken,
    /// Asked for before it is there, and read once after.
    Polled,
    /// Read up to this many times.
    Session(u32),
    /// The same, but asked for before it is there, and read back at once.
    Checked(u32),
    /// This share of them is read up to this many times, and the rest never.
    Visit(f64, u32),
    /// Counted up to this many times more.
    Counter(u32),
    /// Written up to this many times more, and then read once.
    Heartbeat(u32),
}

/// The time between two calls for a key, in new keys of all kinds, as a multiple of the capacity.
#[derive(Clone, Copy, Debug)]
enum Lag {
    Fixed(f64),
    UpTo(f64),
    /// All that were written in such a stretch are read at its end.
    Batches(f64),
}

/// What else the cache is used for. A number is of calls for each key that is written.
#[derive(Clone, Copy, Debug)]
enum Beside {
    Nothing,
    /// Reads of keys that do not exist.
    Guesses(u64),
    /// Loads by Zipf's law, over 20 times the capacity.
    Popular(u64),
    /// The same, but only before the first write.
    PopularBefore,
    /// Loads in a loop over one and a half times the capacity.
    Loop(u64),
    /// Reads at random of a table that was inserted first, and fills this share of the cache.
    Table(f64, u64),
}

/// One workload.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    /// Its name in tables.
    pub name: &'static str,
    /// Whether entries have a [`weight`], and the bound is [`MEAN_WEIGHT`] times the capacity.
    pub is_weighted: bool,
    life: Life,
    lag: Lag,
    beside: Beside,
}

/// The mean of [`weight`].
pub const MEAN_WEIGHT: u64 = 5;

/// A key's weight, from 1 to 9.
pub fn weight(key: u64) -> u64 {
    1 + (key.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) % 9
}

const fn shape(name: &'static str, life: Life, lag: Lag, beside: Beside) -> Shape {
    Shape { name, is_weighted: false, life, lag, beside }
}

const fn weighted(shape: Shape) -> Shape {
    Shape { is_weighted: true, ..shape }
}

const THIRD: f64 = 1.0 / 3.0;

/// The shapes on which the adaptive policy's constants were chosen.
pub const TUNED_ON: [Shape; 26] = [
    shape("codes-0.05", Code(1.0), Fixed(0.05), Nothing),
    shape("codes-0.33", Code(1.0), Fixed(THIRD), Nothing),
    shape("codes-taken", Taken, UpTo(THIRD), Nothing),
    shape("results-polled", Polled, Fixed(THIRD), Nothing),
    shape("sessions", Session(6), UpTo(THIRD), Nothing),
    shape("counters", Counter(4), UpTo(THIRD), Nothing),
    shape("codes+zipf", Code(1.0), Fixed(THIRD), Popular(1)),
    shape("sessions+zipf-9", Session(3), UpTo(THIRD), Popular(9)),
    shape("seldom-read+zipf-3", Code(0.02), UpTo(THIRD), Popular(3)),
    weighted(shape("weighted-codes", Code(1.0), Fixed(THIRD), Nothing)),
    shape("codes+guesses", Code(0.7), UpTo(0.25), Guesses(3)),
    shape("results-batched", Code(1.0), Batches(0.3), Nothing),
    shape("heartbeats", Heartbeat(3), UpTo(THIRD), Nothing),
    shape("long-sessions", Session(20), Fixed(0.15), Nothing),
    shape("zipf-then-codes", Code(1.0), Fixed(0.3), PopularBefore),
    shape("codes+loop", Code(1.0), Fixed(0.2), Loop(2)),
    shape("counters+zipf-2", Counter(8), Fixed(0.1), Popular(2)),
    shape("taken+zipf-4", Taken, Fixed(THIRD), Popular(4)),
    weighted(shape("weighted-sessions", Session(4), Fixed(THIRD), Nothing)),
    weighted(shape("weighted-polled+zipf-2", Polled, UpTo(THIRD), Popular(2))),
    shape("codes-checked", Checked(1), Fixed(THIRD), Nothing),
    shape("unread+table-0.8", Code(0.0), Fixed(THIRD), Table(0.8, 1)),
    weighted(shape("weighted-unread+table-0.8", Code(0.0), Fixed(THIRD), Table(0.8, 1))),
    shape("seldom-read+table-0.7", Code(0.1), UpTo(0.1), Table(0.7, 1)),
    shape("visits+table-0.55", Visit(0.15, 3), UpTo(0.12), Table(0.55, 4)),
    weighted(shape("weighted-taken+table-0.6", Taken, UpTo(0.15), Table(0.6, 2))),
];

/// Shapes that were written beforehand, and not run until the constants were fixed.
pub const HELD_OUT: [Shape; 14] = [
    shape("sessions-checked", Checked(5), UpTo(0.3), Nothing),
    shape("slow-sessions", Session(12), Fixed(0.25), Nothing),
    shape("sessions-batched", Session(3), Batches(0.25), Nothing),
    shape("sessions+guesses", Session(5), Fixed(0.1), Guesses(2)),
    shape("zipf-then-sessions", Session(4), UpTo(0.3), PopularBefore),
    shape("visits", Visit(0.3, 8), UpTo(THIRD), Nothing),
    shape("codes+table-0.4", Code(0.9), Fixed(0.1), Table(0.4, 3)),
    shape("seldom-read+table-0.65", Code(0.05), UpTo(0.2), Table(0.65, 2)),
    shape("counters+loop", Counter(3), UpTo(0.25), Loop(1)),
    shape("heartbeats+zipf-3", Heartbeat(5), Fixed(0.2), Popular(3)),
    weighted(shape("weighted-long-sessions", Session(16), UpTo(0.2), Nothing)),
    weighted(shape("weighted-unread+table-0.7", Code(0.0), Fixed(THIRD), Table(0.7, 3))),
    shape("codes+table-0.6", Code(0.5), Fixed(0.08), Table(0.6, 5)),
    weighted(shape("weighted-visits+table-0.75", Visit(0.05, 2), UpTo(0.1), Table(0.75, 2))),
];

/// Keys from here on are those of [`Beside`].
const LOADED: u64 = 1 << 48;

impl Shape {
    /// The calls, for about eight times the capacity in new keys, and at least 30,000.
    pub fn calls(&self, capacity: usize, seed: u64) -> Vec<Call> {
        let (mut rng, capacity) = (SmallRng::seed_from_u64(seed), capacity as u64);
        let zipf = Zipf::new(20.0 * capacity as f64, 0.9).expect("the law is valid");
        let popular = |rng: &mut SmallRng| Call::Load(LOADED + zipf.sample(rng) as u64);
        // About half of the popular keys miss, and under LRU all of a loop's.
        let new_keys_in_a_round = match self.beside {
            Popular(calls) => 1.0 + calls as f64 / 2.0,
            Loop(calls) => 1.0 + calls as f64,
            _ => 1.0,
        };
        let turnover = capacity as f64 / new_keys_in_a_round;
        let rounds = ((8 * capacity).max(30_000) as f64 / new_keys_in_a_round) as u64;

        let (mut calls, mut later) = (Vec::new(), BinaryHeap::new());
        let table = |share: f64| LOADED..LOADED + (share * capacity as f64) as u64;
        match self.beside {
            PopularBefore => calls.extend((0..4 * capacity).map(|_| popular(&mut rng))),
            Table(share, _) => calls.extend(table(share).map(Call::Insert)),
            _ => {}
        }
        for round in 0..rounds {
            let (first, rest) = self.life.calls(round, &mut rng);
            calls.extend(first);
            let mut due = round;
            for call in rest {
                due = self.lag.after(due, turnover, &mut rng);
                later.push(Reverse((due, call)));
            }
            while let Some(&Reverse((due, call))) = later.peek()
                && due <= round
            {
                later.pop();
                calls.push(call);
            }
            match self.beside {
                Nothing | PopularBefore => {}
                Guesses(n) => calls.extend((0..n).map(|i| Call::Probe(LOADED + round * n + i))),
                Popular(n) => calls.extend((0..n).map(|_| popular(&mut rng))),
                Loop(n) => calls.extend(
                    (0..n).map(|i| Call::Load(LOADED + (round * n + i) % (3 * capacity / 2))),
                ),
                Table(share, n) => {
                    calls.extend((0..n).map(|_| Call::Read(rng.random_range(table(share)))));
                }
            }
        }
        calls
    }
}

impl Life {
    /// The calls that a key begins with, and those that follow, each after a lag.
    fn calls(self, key: u64, rng: &mut SmallRng) -> (Vec<Call>, Vec<Call>) {
        use Call::{Count, Insert, Probe, Read, Take};
        let up_to =
            |most, call, rng: &mut SmallRng| vec![call; rng.random_range(1..=most) as usize];
        let maybe = |share, call, rng: &mut SmallRng| vec![call; rng.random_bool(share).into()];
        match self {
            Code(share) => (vec![Insert(key)], maybe(share, Read(key), rng)),
            Taken => (vec![Insert(key)], maybe(0.5, Take(key), rng)),
            Polled => (vec![Probe(key), Probe(key), Insert(key)], vec![Read(key)]),
            Session(most) => (vec![Insert(key)], up_to(most, Read(key), rng)),
            Checked(most) => {
                (vec![Probe(key), Insert(key), Read(key)], up_to(most, Read(key), rng))
            }
            Visit(share, most) if rng.random_bool(share) => Session(most).calls(key, rng),
            Visit(..) => (vec![Insert(key)], Vec::new()),
            Counter(most) => (vec![Probe(key), Insert(key)], up_to(most, Count(key), rng)),
            Heartbeat(most) => {
                (vec![Insert(key)], [up_to(most, Insert(key), rng), vec![Read(key)]].concat())
            }
        }
    }
}

impl Lag {
    /// The round of a key's next call. A `turnover` is the rounds in which a capacity of keys is new.
    fn after(self, round: u64, turnover: f64, rng: &mut SmallRng) -> u64 {
        let rounds = |multiple: f64| ((multiple * turnover) as u64).max(1);
        match self {
            Fixed(lag) => round + rounds(lag),
            UpTo(lag) => round + rng.random_range(1..=rounds(lag)),
            Batches(lag) => (round + 1).next_multiple_of(rounds(lag)),
        }
    }
}
