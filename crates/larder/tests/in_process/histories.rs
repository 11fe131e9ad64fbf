//! Random settings, operations and clock steps, against a model that keeps everything in a list.
//!
//! Loads end only when the history says so, which puts every write inside every kind of load.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use larder::{Eviction, InsertOptions, ManualClock, Update};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tokio::sync::oneshot;

use crate::one_load::paused_runtime;
use crate::origin::*;

#[derive(Clone, Copy, Debug)]
struct Settings {
    ttl: u64,
    stale_for: u64,
    stale_if_error: u64,
    capacity: usize,
    eviction: Eviction,
}

#[derive(Clone, Copy, Debug)]
enum Op {
    Get(u32),
    GetScoped(u32),
    GetIfPresent(u32),
    Update { key: u32, removes: bool },
    Cancel(usize),
    End { load: usize, fails: bool, tagged: bool },
    Insert { key: u32, tagged: bool },
    Invalidate(u32),
    InvalidateTag,
    Clear,
    Advance(u64),
}

/// Jitter makes it from 1.5 to 2 seconds, which is 2 on a clock that moves in whole seconds.
const BACKOFF: u64 = 2;

#[derive(Clone, Copy)]
struct Entry {
    key: u32,
    value: u32,
    born: u64,
    tagged: bool,
    retry_at: Option<u64>,
}

#[derive(Clone, Copy)]
struct Caller {
    id: usize,
    may_stand_in: bool,
    may_retry: bool,
    is_scoped: bool,
}

struct Flight {
    key: u32,
    is_current: bool,
    saw_tag: bool,
    /// The entry that it replaces had the tag.
    is_tied: bool,
    is_beaten: bool,
    callers: Vec<Caller>,
    /// The caller that runs its loader, if that is scoped.
    runs_in: Option<usize>,
}

struct Model {
    settings: Settings,
    now: u64,
    /// The next to be evicted first.
    entries: Vec<Entry>,
    flights: Vec<Flight>,
    answers: HashMap<usize, Option<u32>>,
}

impl Model {
    fn live(&self, key: u32) -> Option<Entry> {
        let Settings { ttl, stale_for, stale_if_error, .. } = self.settings;
        let is_live = |entry: &&Entry| self.now - entry.born < ttl + stale_for.max(stale_if_error);
        self.entries.iter().find(|entry| entry.key == key).filter(is_live).copied()
    }

    fn is_servable(&self, entry: &Entry) -> bool {
        self.now - entry.born < self.settings.ttl + self.settings.stale_for
    }

    fn take(&mut self, key: u32) -> Option<Entry> {
        Some(self.entries.remove(self.entries.iter().position(|entry| entry.key == key)?))
    }

    fn store(&mut self, key: u32, value: u32, tagged: bool) {
        self.take(key);
        self.entries.push(Entry { key, value, born: self.now, tagged, retry_at: None });
        if self.live(key).is_none() {
            self.take(key);
        } else if self.entries.len() > self.settings.capacity {
            self.entries.remove(0);
        }
    }

    fn overtake(&mut self, is_written: impl Fn(u32) -> bool) {
        self.flights.iter_mut().for_each(|flight| flight.is_current &= !is_written(flight.key));
        self.entries.retain(|entry| !is_written(entry.key));
    }

    fn count_use(&mut self, key: u32) {
        if self.settings.eviction == Eviction::Lru {
            let used = self.take(key);
            self.entries.extend(used);
        }
    }

    fn peek(&self, key: u32) -> Option<u32> {
        self.live(key).filter(|entry| self.is_servable(entry)).map(|entry| entry.value)
    }

    /// Returns the position of the flight that the caller took with it, if any.
    fn cancel(&mut self, id: usize) -> Option<usize> {
        self.flights.iter_mut().for_each(|flight| flight.callers.retain(|caller| caller.id != id));
        let at = self.flights.iter().position(|flight| flight.runs_in == Some(id))?;
        let Flight { key, callers, .. } = self.flights.remove(at);
        for caller in callers {
            self.get(key, caller.id, true, caller.is_scoped);
        }
        Some(at)
    }

    fn get(&mut self, key: u32, id: usize, is_retry: bool, is_scoped: bool) {
        if !is_retry {
            self.count_use(key);
        }
        let entry = self.live(key);
        let served = entry.filter(|entry| {
            self.is_servable(entry) || entry.retry_at.is_some_and(|at| self.now < at + 60)
        });
        if let Some(entry) = served {
            self.answers.insert(id, Some(entry.value));
            if self.now - entry.born < self.settings.ttl || entry.retry_at > Some(self.now) {
                return;
            }
        }
        let is_worth_joining = |flight: &Flight| {
            flight.is_current && flight.key == key && (entry.is_some() || !flight.is_beaten)
        };
        let running = self.flights.iter().position(is_worth_joining);
        if running.is_none() {
            self.flights.iter_mut().for_each(|flight| flight.is_current &= flight.key != key);
            let is_tied = entry.is_some_and(|entry| entry.tagged);
            self.flights.push(Flight {
                key,
                is_current: true,
                saw_tag: false,
                is_tied,
                is_beaten: false,
                callers: vec![],
                runs_in: is_scoped.then_some(id),
            });
        }
        if served.is_none() || (is_scoped && running.is_none()) {
            self.answers.remove(&id);
            let caller = Caller {
                id,
                may_stand_in: entry.is_some(),
                may_retry: running.is_some() && !is_retry,
                is_scoped,
            };
            let at = running.unwrap_or(self.flights.len() - 1);
            self.flights[at].callers.push(caller);
        }
    }

    fn end(&mut self, load: usize, value: Option<u32>, tagged: bool) {
        let Flight { key, is_current, saw_tag, is_beaten, callers, .. } = self.flights.remove(load);
        let is_beaten = is_beaten || tagged && saw_tag;
        match value {
            _ if !is_current => {}
            Some(_) if is_beaten => drop(self.take(key)),
            Some(value) => self.store(key, value, tagged),
            None => {
                let is_due = |entry: &&mut Entry| {
                    entry.key == key && self.now - entry.born >= self.settings.ttl
                };
                self.entries
                    .iter_mut()
                    .filter(is_due)
                    .for_each(|entry| entry.retry_at = Some(self.now + BACKOFF));
            }
        }
        for caller in callers {
            if is_beaten && caller.may_retry {
                self.get(key, caller.id, true, caller.is_scoped);
            } else {
                let stand_in =
                    self.live(key).filter(|_| caller.may_stand_in).map(|entry| entry.value);
                self.answers.insert(caller.id, value.or(stand_in));
            }
        }
    }
}

type Ending = (Option<u32>, bool);

async fn settle() {
    for _ in 0..8 {
        tokio::task::yield_now().await;
    }
}

async fn run(settings: Settings, ops: Vec<Op>) {
    let (clock, secs) = (ManualClock::new(), Duration::from_secs);
    let loads = Arc::new(Mutex::new(Vec::<(u32, oneshot::Sender<Ending>)>::new()));
    let for_loader = Arc::clone(&loads);
    let cache = Cache::auto_fetch(settings.capacity, secs(settings.ttl))
        .stale_for(secs(settings.stale_for))
        .stale_if_error(secs(settings.stale_if_error))
        .eviction(settings.eviction)
        .backoff(secs(BACKOFF), secs(BACKOFF))
        .clock(clock.clone())
        .build_with_context(move |key, load: Load| {
            let (end, ending) = oneshot::channel();
            for_loader.lock().unwrap().push((key, end));
            async move {
                let (value, tagged) = ending.await.unwrap();
                tagged.then(|| load.tag("t"));
                value.ok_or_else(String::new)
            }
        })
        .unwrap();
    let mut model =
        Model { settings, now: 0, entries: vec![], flights: vec![], answers: HashMap::new() };
    let mut callers = Vec::new();

    for (step, op) in ops.into_iter().enumerate() {
        let value = step as u32;
        match op {
            Op::Get(key) => {
                callers.push((step, spawn_get(&cache, key)));
                model.get(key, step, false, false);
            }
            Op::GetScoped(key) => {
                let (cache, loads) = (cache.clone(), Arc::clone(&loads));
                let read = async move {
                    let loader = async {
                        let (end, ending) = oneshot::channel();
                        loads.lock().unwrap().push((key, end));
                        ending.await.unwrap().0.ok_or_else(String::new)
                    };
                    cache.get_scoped(&key, loader).await
                };
                callers.push((step, tokio::spawn(read)));
                model.get(key, step, false, true);
            }
            Op::GetIfPresent(key) => {
                assert_eq!(cache.get_if_present(&key), model.peek(key));
                model.count_use(key);
            }
            Op::Update { key, removes } => {
                let replace = Update::Replace(value, InsertOptions::new());
                let update = if removes { Update::Remove } else { replace };
                assert_eq!(cache.update_local(key, |_| update.clone()), model.peek(key));
                model.overtake(|written| written == key);
                if !removes {
                    model.store(key, value, false);
                }
            }
            Op::Cancel(at) if at < callers.len() => {
                let (id, caller) = callers.remove(at);
                caller.abort();
                if let Some(load) = model.cancel(id) {
                    loads.lock().unwrap().remove(load);
                }
            }
            Op::End { load, fails, tagged } if load < model.flights.len() => {
                let value = (!fails).then_some(value);
                let tagged = tagged && model.flights[load].runs_in.is_none();
                loads.lock().unwrap().remove(load).1.send((value, tagged)).unwrap();
                model.end(load, value, tagged);
            }
            Op::Cancel(_) | Op::End { .. } => {}
            Op::Insert { key, tagged } => {
                let options = InsertOptions::new().tag(if tagged { "t" } else { "other" });
                cache.insert_with(key, value, options).await.unwrap();
                model.overtake(|written| written == key);
                model.store(key, value, tagged);
            }
            Op::Invalidate(key) => {
                let was_held = cache.invalidate(&key).await.unwrap();
                assert!(was_held || model.take(key).is_none());
                model.overtake(|written| written == key);
            }
            Op::InvalidateTag => {
                cache.invalidate_tag("t").await.unwrap();
                model.entries.retain(|entry| !entry.tagged);
                for flight in &mut model.flights {
                    (flight.saw_tag, flight.is_beaten) = (true, flight.is_tied);
                }
            }
            Op::Clear => {
                cache.clear().await.unwrap();
                model.overtake(|_| true);
                model.flights.iter_mut().for_each(|flight| flight.saw_tag = true);
            }
            Op::Advance(by) => {
                clock.advance(secs(by));
                model.now += by;
                model.entries =
                    model.entries.iter().filter_map(|entry| model.live(entry.key)).collect();
            }
        }
        settle().await;
        if step % 5 == 0 {
            let dead = cache.len() - model.entries.len();
            assert_eq!((cache.purge_expired(), cache.len()), (dead, model.entries.len()));
        }

        let mut answers = HashMap::new();
        for (id, caller) in callers.extract_if(.., |(_, caller)| caller.is_finished()) {
            answers.insert(id, caller.await.unwrap().ok());
        }
        assert_eq!(answers, std::mem::take(&mut model.answers), "step {step}");
        let loading: Vec<_> = loads.lock().unwrap().iter().map(|(key, _)| *key).collect();
        assert_eq!(
            loading,
            model.flights.iter().map(|flight| flight.key).collect::<Vec<_>>(),
            "step {step}"
        );
        let servable = model.entries.iter().filter(|entry| model.is_servable(entry));
        assert_eq!(
            cache.values(),
            servable.map(|entry| entry.value).collect::<Vec<_>>(),
            "step {step}"
        );
        assert_eq!(cache.loads_in_flight(), loading.len());
        // Entries past their limit may be freed at any step, and the model holds none.
        assert!((model.entries.len()..=model.settings.capacity).contains(&cache.len()));
    }
}

fn settings() -> impl Strategy<Value = Settings> {
    let eviction = prop::sample::select(&[Eviction::Fifo, Eviction::Lru][..]);
    (0..4u64, 0..4u64, 0..8u64, 1..5usize, eviction).prop_map(
        |(ttl, stale_for, stale_if_error, capacity, eviction)| Settings {
            ttl,
            stale_for,
            stale_if_error,
            capacity,
            eviction,
        },
    )
}

fn op() -> impl Strategy<Value = Op> {
    prop_oneof![
        12 => (0..3u32).prop_map(Op::Get),
        4 => (0..3u32).prop_map(Op::GetScoped),
        1 => (0..3u32).prop_map(Op::GetIfPresent),
        1 => (0..3u32, any::<bool>()).prop_map(|(key, removes)| Op::Update { key, removes }),
        2 => (0..3usize).prop_map(Op::Cancel),
        8 => (0..2usize, any::<bool>(), any::<bool>()).prop_map(|(load, fails, tagged)| Op::End { load, fails, tagged }),
        2 => (0..3u32, any::<bool>()).prop_map(|(key, tagged)| Op::Insert { key, tagged }),
        1 => (0..3u32).prop_map(Op::Invalidate),
        1 => Just(Op::InvalidateTag),
        1 => Just(Op::Clear),
        5 => (1..3u64).prop_map(Op::Advance),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_history_agrees_with_the_model(settings in settings(), ops in prop::collection::vec(op(), 1..120)) {
        paused_runtime().block_on(run(settings, ops));
    }
}
