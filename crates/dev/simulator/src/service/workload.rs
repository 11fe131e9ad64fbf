//! What a service's callers do.

use std::time::Duration;

use larder_checker::Time;

use super::{Pages, Service, TtlBy};
use crate::dice::Dice;

/// About how many calls one stream makes at most, which keeps a run short.
const CALLS: f64 = 4_000.0;

/// Calls of one kind.
#[derive(Clone, Debug)]
pub(crate) struct Stream {
    pub(crate) verb: Verb,
    pub(crate) keys: Keys,
    pub(crate) of_pages: bool,
    pub(crate) pace: Pace,
    /// The slots of the processes that call.
    pub(crate) by: std::ops::Range<usize>,
    /// When a caller gives up.
    pub(crate) patience: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Verb {
    Get,
    GetMany(usize),
    GetScoped,
    GetIfPresent,
    GetIfStored,
    UpdateLocal,
    Refresh,
    Invalidate,
    Insert,
    InvalidateTag,
    Clear,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Keys {
    /// Always the first.
    Hot,
    /// Any of those in use.
    Warm,
    /// Each of those in use, in turn.
    Each,
    /// One that nobody has asked for.
    Cold,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Pace {
    /// In the whole fleet, at random moments.
    ASecond(f64),
    /// At once, in each of the processes.
    Burst { calls: usize, at: Time },
}

impl Verb {
    /// An invalidation is cheap, and a storm of them is worth having.
    fn most_calls(self) -> f64 {
        if matches!(self, Self::Invalidate | Self::InvalidateTag) { 4.0 * CALLS } else { CALLS }
    }
}

impl Stream {
    pub(crate) fn new(verb: Verb, keys: Keys, pace: Pace, processes: usize) -> Self {
        Self { verb, keys, of_pages: false, pace, by: 0..processes, patience: None }
    }

    /// For a run that is made longer.
    pub(super) fn slow_down(&mut self) {
        if let Pace::ASecond(rate) = &mut self.pace {
            *rate = rate.min(self.verb.most_calls() / 40.0);
        }
    }
}

pub(super) fn draw(dice: &mut Dice, service: &Service) -> Vec<Stream> {
    let mut workload = Workload { dice, service, streams: Vec::new() };
    match service.overload {
        Some(times) => workload.overload(times),
        None => workload.mix(),
    }
    workload.streams
}

struct Workload<'a> {
    dice: &'a mut Dice,
    service: &'a Service,
    streams: Vec<Stream>,
}

impl Workload<'_> {
    fn mix(&mut self) {
        let Service { data, processes, .. } = *self.service;
        let focus = self.dice.pick(&[Keys::Hot, Keys::Warm, Keys::Warm]);
        for _ in 0..self.dice.scale(1..=3) {
            let (verb, rate) = (self.read(), self.dice.scale(20..=400));
            let keys = self.dice.pick(&[focus, focus, focus, Keys::Warm, Keys::Cold]);
            self.add(verb, keys, rate as f64);
        }
        let writes = [
            Verb::Invalidate,
            Verb::Invalidate,
            Verb::Insert,
            Verb::Refresh,
            Verb::UpdateLocal,
            Verb::Clear,
        ];
        for _ in 0..self.dice.pick(&[0, 1, 1, 2]) {
            let verb = if data.tags > 0 && self.dice.chance(0.5) {
                Verb::InvalidateTag
            } else {
                self.dice.pick(&writes)
            };
            let most = self.dice.pick(&[1.0, 30.0, 30.0, 1_500.0]);
            let (keys, rate) = (
                self.dice.pick(&[focus, focus, focus, Keys::Warm, Keys::Warm, Keys::Cold]),
                most * (0.2 + 0.8 * self.dice.fraction()),
            );
            self.add(verb, keys, rate);
        }
        if self.dice.chance(if data.bytes > 1_000 { 0.5 } else { 0.15 }) {
            // One process asks for all the keys, and later a second does.
            let affordable = (60e6 / data.bytes as f64) as usize;
            let (calls, verb) = (self.dice.scale(20..=2_000).min(affordable), self.read());
            let calls = if let Verb::GetMany(keys) = verb { calls.div_ceil(keys) } else { calls };
            for (slot, eighths) in [(0, 0), (processes - 1, 3)] {
                let pace = Pace::Burst {
                    calls,
                    at: Duration::from_secs(self.service.length.as_secs() * eighths / 8),
                };
                self.streams
                    .push(Stream { by: slot..slot + 1, ..Stream::new(verb, Keys::Each, pace, 0) });
            }
        }
    }

    fn overload(&mut self, times: f64) {
        let Service { settings, origin, processes, length, .. } = self.service;
        let batch = settings.batch_window.and(settings.max_batch_size).unwrap_or(1);
        let turns = settings.max_concurrent_loads.unwrap_or(1) * processes * batch;
        let capacity = turns as f64 / origin.load_time.as_secs_f64();
        let (verb, keys) = match self.read() {
            Verb::GetMany(keys) if settings.max_batch_size.is_none() => (Verb::GetMany(keys), keys),
            verb @ (Verb::GetMany(_) | Verb::GetScoped) => (verb, 1),
            _ => (Verb::Get, 1),
        };
        self.add(verb, Keys::Cold, capacity * times / keys as f64);
        if self.dice.chance(0.5) {
            self.add(Verb::Get, Keys::Hot, 100.0);
        }
        if self.dice.chance(0.4) {
            let work = settings.load_timeout.as_secs_f64() * self.dice.pick(&[0.25, 10.0]);
            let calls = (capacity * work).min(CALLS).min(self.service.values_a_second()) as usize
                / processes;
            let pace = Pace::Burst { calls, at: Duration::from_secs(length.as_secs() / 4) };
            self.streams.push(Stream::new(Verb::Get, Keys::Cold, pace, *processes));
        }
        if self.dice.chance(0.25) {
            let of_many =
                if self.service.data.tags > 0 { Verb::InvalidateTag } else { Verb::Clear };
            let verb = self.dice.pick(&[Verb::Invalidate, Verb::Insert, Verb::Refresh, of_many]);
            self.add(verb, Keys::Hot, 1.0);
        }
    }

    fn read(&mut self) -> Verb {
        // A scoped loader has no context.
        let Service { data, settings, .. } = self.service;
        let scoped =
            if data.tags == 0 && data.unkept.is_none() && settings.ttl_by != Some(TtlBy::Writer) {
                Verb::GetScoped
            } else {
                Verb::Get
            };
        let many = Verb::GetMany(self.dice.scale(2..=20));
        let others = [many, many, scoped, scoped, Verb::GetIfPresent, Verb::GetIfStored];
        if self.dice.chance(0.6) { Verb::Get } else { self.dice.pick(&others) }
    }

    fn add(&mut self, verb: Verb, keys: Keys, rate: f64) {
        let Service { data, processes, length, .. } = *self.service;
        let keys_of_a_call = if let Verb::GetMany(keys) = verb { keys } else { 1 };
        let new_values = match verb {
            Verb::Clear => data.keys,
            Verb::InvalidateTag => data.keys.div_ceil(data.tags),
            Verb::Refresh | Verb::Invalidate | Verb::Insert | Verb::UpdateLocal => 1,
            _ => usize::from(keys == Keys::Cold) * keys_of_a_call,
        };
        // Small values are no load on the network, however often they change.
        let affordable = if data.bytes > 1_000 {
            self.service.values_a_second() / new_values as f64
        } else {
            f64::MAX
        };

        let rate = rate
            .min(affordable)
            .min(verb.most_calls() / length.as_secs_f64() / keys_of_a_call as f64);
        let callers =
            if self.dice.chance(0.75) { processes } else { self.dice.scale(1..=processes) };
        let longest = self.service.origin.load_time.as_millis() as usize * 2;
        self.streams.push(Stream {
            of_pages: data.pages != Pages::None && verb != Verb::GetScoped && self.dice.chance(0.7),
            patience: self.dice.maybe(0.1, |dice| dice.millis(1..=longest)),
            ..Stream::new(verb, keys, Pace::ASecond((rate * 100.0).ceil() / 100.0), callers)
        });
    }
}
