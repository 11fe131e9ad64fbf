//! The queue as plain data: it has no lock and reads no clock.
//!
//! This file has the rule by which turns are handed out. `loads.rs` has what a load can do, and
//! `lines.rs` what a line can.

mod lines;
mod load;
mod loads;

use std::collections::BTreeSet;
use std::mem;
use std::task::Waker;
use std::time::{Duration, Instant};

use slab::Slab;

use self::lines::Line;
pub(crate) use self::load::Stopping;
use self::load::{Load, Phase};
pub use self::load::{Request, Standing, Work};
use crate::order::{Order, Rank, Rule};
use crate::pace::Pace;

/// However many make room. With two, both are often at the store at once.
const MOST_ADMITTED_A_TURN: usize = 4;

/// One who asks for a turn.
#[derive(Clone, Copy)]
enum Asker {
    Load(usize),
    Line(usize),
}

/// An asker's entry in the queue.
#[derive(Clone, Copy)]
struct Listing {
    rank: Rank,
    needs_admission: bool,
    /// How many turns it takes to serve all of it.
    calls: usize,
}

pub(crate) struct State {
    turns: usize,
    running: usize,
    /// Loads that have begun without another needing them, running or not.
    admitted: usize,
    /// Those of them that let another in beside them.
    making_room: usize,
    loads: Slab<Load>,
    lines: Slab<Line>,
    numbers: u64,
    /// Stands for the deadline of a load that has yet to be given one.
    created: Instant,
    newcomers: Order<(Asker, Rank)>,
    /// Those who need no admission, since other loads wait for them or they have begun.
    insiders: Order<(Asker, Rank)>,
    calls_waiting: usize,
    last_deadline: Option<Instant>,
    /// The loads that have begun and not ended, by deadline.
    begun: BTreeSet<(Instant, usize)>,
    /// Whether a load has run out of time in the queue since that was last empty. Under steady
    /// overload, what is left always looks as if it could just be served.
    has_lost_one: bool,
    pace: Pace,
    woken: Vec<Waker>,
}

impl State {
    pub(crate) fn new(turns: usize, now: Instant) -> Self {
        Self {
            turns,
            running: 0,
            admitted: 0,
            making_room: 0,
            loads: Slab::new(),
            lines: Slab::new(),
            numbers: 0,
            created: now,
            newcomers: Order::new(turns != usize::MAX),
            insiders: Order::new(turns != usize::MAX),
            calls_waiting: 0,
            last_deadline: None,
            begun: BTreeSet::new(),
            has_lost_one: false,
            pace: Pace::default(),
            woken: Vec::new(),
        }
    }

    pub(crate) fn take_woken(&mut self) -> Vec<Waker> {
        mem::take(&mut self.woken)
    }

    pub(crate) fn usual_time(&self) -> Duration {
        self.pace.usual()
    }

    /// Gives out the turns that are free.
    fn hand_out(&mut self, now: Instant) {
        while self.running < self.turns && self.calls_waiting > 0 {
            let rule = self.rule(now);
            match self.next(rule) {
                Some(Asker::Load(load)) => self.serve_load(load, now),
                Some(Asker::Line(line)) => self.serve_line(line, rule, now),
                None => break,
            }
        }
        if self.calls_waiting == 0 {
            (self.has_lost_one, self.last_deadline) = (false, None);
        }
    }

    fn rule(&self, now: Instant) -> Rule {
        let fits = |rounds: usize, deadline: Option<Instant>| {
            let time = self.pace.usual().saturating_mul(rounds.try_into().unwrap_or(u32::MAX));
            deadline.is_none_or(|deadline| time <= deadline.saturating_duration_since(now))
        };
        let can_serve_all = !self.has_lost_one
            && fits(1, self.newcomers.first_deadline())
            && fits(1, self.insiders.first_deadline())
            && fits(self.calls_waiting.div_ceil(self.turns), self.last_deadline);
        if can_serve_all { Rule::OldestFirst } else { Rule::MostWantedFirst }
    }

    fn next(&self, rule: Rule) -> Option<Asker> {
        let most = self.turns.saturating_mul(MOST_ADMITTED_A_TURN);
        let room = self.turns.saturating_add(self.making_room).min(most);
        let newcomer = self.newcomers.first(rule).filter(|_| self.admitted < room);
        match (newcomer, self.insiders.first(rule)) {
            (Some((newcomer, its)), Some((_, others))) if its.goes_before(&others, rule) => {
                Some(newcomer)
            }
            (newcomer, insider) => insider.or(newcomer).map(|(asker, _)| asker),
        }
    }

    fn serve_load(&mut self, index: usize, now: Instant) {
        let needs_admission = self.loads[index].needs_admission();
        if self.is_too_late(&self.loads[index], now) {
            self.has_lost_one = true;
            self.set_phase(index, Phase::TooLate);
        } else {
            self.set_phase(index, Phase::Running);
            self.begin(index, needs_admission, now);
        }
    }

    /// A load that finds a free turn begins however little time it has, and so the queue learns
    /// when the origin has become quicker.
    fn is_too_late(&self, load: &Load, now: Instant) -> bool {
        let Some(left) = load.deadline.checked_duration_since(now) else { return true };
        load.has_queued && (left.is_zero() || load.began.is_none() && self.pace.rules_out(left))
    }

    fn begin(&mut self, index: usize, needs_admission: bool, now: Instant) {
        let load = &mut self.loads[index];
        if load.began.is_none() {
            (load.began, load.is_admitted) = (Some(now), needs_admission);
            self.admitted += usize::from(needs_admission);
            self.begun.insert((load.deadline, index));
        }
    }

    fn set_phase(&mut self, index: usize, phase: Phase) {
        self.change_load(index, |load| load.phase = phase);
        if phase != Phase::Waiting {
            self.woken.append(&mut self.loads[index].wakers);
        }
    }

    /// The one way to change what a load's place or turn depends on.
    fn change_load(&mut self, index: usize, change: impl FnOnce(&mut Load)) {
        let listing = |load: &Load| Listing {
            rank: load.rank(),
            needs_admission: load.needs_admission(),
            calls: 1,
        };
        match self.loads[index].phase {
            Phase::Waiting => self.unlist(&listing(&self.loads[index])),
            Phase::InLine { line, .. } => self.lines[line].remove(&self.loads[index]),
            Phase::Running => self.running -= 1,
            Phase::Away | Phase::TooLate | Phase::Paused => {}
        }
        change(&mut self.loads[index]);
        match self.loads[index].phase {
            Phase::Waiting => self.list(Asker::Load(index), &listing(&self.loads[index])),
            Phase::InLine { line, .. } => self.lines[line].insert(index, &self.loads[index]),
            Phase::Running => self.running += 1,
            Phase::Away | Phase::TooLate | Phase::Paused => {}
        }
    }

    fn list(&mut self, asker: Asker, listing: &Listing) {
        self.order_of(listing).insert(&listing.rank, (asker, listing.rank));
        self.calls_waiting += listing.calls;
        self.last_deadline = self.last_deadline.max(Some(listing.rank.wanted_by));
    }

    fn unlist(&mut self, listing: &Listing) {
        self.order_of(listing).remove(&listing.rank);
        self.calls_waiting -= listing.calls;
    }

    fn order_of(&mut self, listing: &Listing) -> &mut Order<(Asker, Rank)> {
        if listing.needs_admission { &mut self.newcomers } else { &mut self.insiders }
    }

    /// The time at which a turn is next overdue, or `deadline` if that is sooner.
    fn next_look(&self, deadline: Instant) -> Instant {
        self.begun.first().map_or(deadline, |&(overdue, _)| overdue.min(deadline))
    }

    fn next_number(&mut self) -> u64 {
        self.numbers += 1;
        self.numbers
    }
}
