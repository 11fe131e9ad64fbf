//! A service: its settings, its origin, what its callers do and what goes wrong.

mod faults;
mod settings;
mod terms;
mod workload;

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use larder_checker::{Fault, Key, Tag, Time};

pub(crate) use self::settings::{Settings, Sharing, TtlBy};
pub(crate) use self::workload::{Keys, Pace, Stream, Verb};
use crate::dice::Dice;

/// A key from here on is a page, whose loader reads the key that is this much lower.
pub(crate) const PAGES: u32 = 1 << 24;

#[derive(Clone, Debug, Default)]
pub(crate) struct Service {
    /// How long callers keep coming.
    pub(crate) length: Duration,
    pub(crate) processes: usize,
    pub(crate) settings: Settings,
    pub(crate) sharing: Option<Sharing>,
    pub(crate) origin: Origin,
    /// How many times what the origin can do is asked of it.
    overload: Option<f64>,
    pub(crate) data: Data,
    pub(crate) streams: Vec<Stream>,
    pub(crate) faults: Vec<(Fault, Range<Time>)>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Origin {
    pub(crate) load_time: Duration,
    /// The share of that by which a load may be quicker.
    pub(crate) spread: f64,
    /// The shares of loads that fail, and that never end.
    pub(crate) fails: f64,
    pub(crate) hangs: f64,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Data {
    /// How many keys are used again and again.
    pub(crate) keys: usize,
    pub(crate) bytes: usize,
    pub(crate) tags: usize,
    pub(crate) pages: Pages,
    /// The loader calls `do_not_store` for one key in this many.
    pub(crate) unkept: Option<u32>,
}

/// Where the values are kept that are made from others.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Pages {
    #[default]
    None,
    InTheSameCache,
    InAnotherCache,
}

impl Data {
    pub(crate) fn tag(&self, key: Key) -> Option<Tag> {
        (key.0 % PAGES).checked_rem(self.tags as u32).map(Tag)
    }

    pub(crate) fn caches(&self) -> u32 {
        if self.pages == Pages::InAnotherCache { 2 } else { 1 }
    }

    pub(crate) fn is_kept(&self, key: Key) -> bool {
        self.unkept.is_none_or(|one_in| !key.0.is_multiple_of(one_in))
    }

    /// The name of the key's cache in the store.
    pub(crate) fn name(&self, key: Key) -> &'static str {
        if key.0 >= PAGES && self.pages == Pages::InAnotherCache { "pages" } else { "rows" }
    }
}

impl Service {
    /// Most features are left out of a run and a few are overdone, since a mix of all hides faults.
    pub(crate) fn draw(dice: &mut Dice) -> Self {
        let overload = dice.maybe(0.15, |dice| dice.pick(&[0.9, 1.25, 3.0, 10.0]));
        let sharing = dice.maybe(if overload.is_some() { 0.25 } else { 0.85 }, Sharing::draw);
        let processes = match sharing {
            Some(_) if overload.is_none() => dice.pick(&[4, 8, 50]),
            Some(_) => dice.pick(&[1, 3]),
            None => 1,
        };
        let origin = Origin::draw(dice, overload.is_some());
        let mut service = Self {
            length: Duration::from_secs(dice.pick(&[10, 20, 30])),
            processes: dice.scale(processes.min(2)..=processes)
                - usize::from(processes > 1 && dice.chance(0.1)),
            data: Data::draw(dice, sharing.as_ref()),
            sharing,
            origin,
            overload,
            ..Self::default()
        };
        service.settings = Settings::draw(dice, &service);
        service.fit_keys_to_the_network();
        service.streams = workload::draw(dice, &service);
        if service.sharing.is_some() && dice.chance(0.4) {
            service.length = Duration::from_secs(40);
            service.streams.iter_mut().for_each(Stream::slow_down);
            service.faults = faults::draw(dice, &service);
        }
        service
    }

    /// Whether an update may write the row that it read. It rightly beats a running refresh or another
    /// process's write, and the checker would take its value for the old one.
    pub(crate) fn may_write_a_row_back(&self) -> bool {
        self.sharing.is_none() && self.streams.iter().all(|stream| stream.verb != Verb::Refresh)
    }

    /// How many flights or calls can be waiting for an origin or a network that does not keep up, or
    /// for their turns at one that fails.
    pub(crate) fn most_queued(&self) -> usize {
        let (mut rate, mut burst) = (0.0, 0);
        for stream in &self.streams {
            let keys = if let Verb::GetMany(keys) = stream.verb { keys } else { 1 };
            match stream.pace {
                Pace::ASecond(calls) => rate += calls * keys as f64,
                Pace::Burst { calls, .. } => burst = burst.max(calls * keys * self.data.bytes),
            }
        }
        let Self { settings, origin, .. } = self;
        let mut wait =
            settings.max_concurrent_loads.map_or(Duration::ZERO, |_| settings.load_timeout);
        if let Some(sharing) = &self.sharing {
            let load = if origin.hangs > 0.0 { settings.load_timeout } else { origin.load_time };
            let turns = if origin.fails + origin.hangs > 0.0 { self.processes } else { 0 };
            wait += (load + sharing.poll_every) * turns as u32
                + Duration::from_secs_f64(burst as f64 / sharing.layout.bytes_a_second());
        }
        let caches = if self.data.pages == Pages::None { 1.0 } else { 2.0 };
        (caches * rate * wait.as_secs_f64()) as usize
    }

    /// How many new values a second the network carries with ease, and a run can afford.
    fn values_a_second(&self) -> f64 {
        const BYTES_OF_A_RUN: f64 = 40e6;
        let affordable = BYTES_OF_A_RUN / self.length.as_secs_f64() / self.processes as f64;
        let Some(sharing) = &self.sharing else { return f64::MAX };
        affordable.min(sharing.layout.bytes_a_second() / 40.0) / self.data.bytes as f64
    }

    fn fit_keys_to_the_network(&mut self) {
        let lasts = self.settings.fresh_for().min(self.length).as_secs_f64();
        self.data.keys = self.data.keys.min((self.values_a_second() * lasts) as usize).max(1);
        let least = Duration::from_millis((1e3 / self.values_a_second()) as u64);
        self.settings.ttl = self.settings.ttl.map(|ttl| ttl.max(least));
    }
}

impl Origin {
    fn draw(dice: &mut Dice, is_overloaded: bool) -> Self {
        let load_time = match is_overloaded {
            true => dice.millis(20..=200),
            false => dice.maybe(0.95, |dice| dice.millis(2..=1_000)).unwrap_or_default(),
        };
        let is_sick = dice.chance(if is_overloaded { 0.1 } else { 0.25 });
        let share = if is_sick { dice.pick(&[0.02, 0.3, 1.0]) } else { 0.0 };
        let (fails, hangs) = if dice.chance(0.6) { (share, 0.0) } else { (0.0, share) };
        Self { load_time, spread: dice.pick(&[0.0, 0.0, 0.8]), fails, hangs }
    }
}

impl Data {
    fn draw(dice: &mut Dice, sharing: Option<&Sharing>) -> Self {
        // One value has to cross the network well within the store's timeout.
        let largest = sharing
            .map_or(10.0, |it| it.layout.bytes_a_second() * it.store_timeout.as_secs_f64() / 5.0);
        let bytes = if dice.chance(0.2) {
            dice.pick(&[10_000, 100_000, 1_000_000])
        } else {
            dice.scale(10..=300)
        };
        let pages =
            dice.maybe(0.25, |dice| dice.pick(&[Pages::InTheSameCache, Pages::InAnotherCache]));
        Self {
            keys: dice.scale(1..=300),
            bytes: bytes.min(largest as usize),
            tags: dice.maybe(0.4, |dice| dice.scale(1..=100)).unwrap_or(0),
            pages: pages.unwrap_or_default(),
            unkept: dice.maybe(if bytes < 1_000 { 0.05 } else { 0.0 }, |dice| dice.pick(&[1, 3])),
        }
    }
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "  {} processes for {:?}, {:?}, {:?}",
            self.processes, self.length, self.data, self.origin
        )?;
        writeln!(f, "  {}", without_defaults(&self.settings))?;
        self.sharing
            .iter()
            .try_for_each(|sharing| writeln!(f, "  {}", without_defaults(sharing)))?;
        self.streams.iter().try_for_each(|stream| writeln!(f, "  {}", without_defaults(stream)))?;
        self.faults.iter().try_for_each(|(fault, span)| writeln!(f, "  {fault:?} in {span:?}"))
    }
}

/// The fields of a struct that are set.
fn without_defaults(value: &impl fmt::Debug) -> String {
    let text = format!("{value:?}");
    let fields = text.split_once(" { ").map_or(&*text, |(_, fields)| fields.trim_end_matches(" }"));
    let is_set = |field: &&str| !field.ends_with(": None") && *field != "of_pages: false";
    fields.split(", ").filter(is_set).collect::<Vec<_>>().join(", ")
}
