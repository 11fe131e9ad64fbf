//! What a line can do. It asks for a turn as one load would, with the rank of its next batch.

use std::collections::{BTreeSet, VecDeque};
use std::task::Waker;
use std::time::{Duration, Instant};

use super::load::{Load, Phase, add_waker};
use super::{Asker, Listing, State};
use crate::order::{Order, Rank, Rule};

pub(super) struct Line {
    number: u64,
    batch_size: usize,
    window: Duration,
    waiting: Order<usize>,
    /// Totals over those who wait.
    callers: u64,
    needed: usize,
    company: Company,
    listing: Option<Listing>,
    /// Whether it has found no free turn since it was last empty.
    pub(super) has_queued: bool,
    /// Batches that have a turn: each one's own load, and its members.
    leaving: VecDeque<(usize, Vec<usize>)>,
    /// Members that will be in no batch, each with the time at which to say so.
    dropped: BTreeSet<(Instant, usize)>,
    wakers: Vec<Waker>,
}

/// How long a batch that is not full waits for more.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Company {
    Unlimited,
    Until(Instant),
    /// Only a poll gets here, so even a window of zero gathers what comes before that.
    NoLonger,
}

impl Line {
    pub(super) fn insert(&mut self, index: usize, load: &Load) {
        self.waiting.insert(&load.rank(), index);
        self.callers += u64::from(load.callers);
        self.needed += usize::from(load.is_needed);
    }

    pub(super) fn remove(&mut self, load: &Load) {
        self.waiting.remove(&load.rank());
        self.callers -= u64::from(load.callers);
        self.needed -= usize::from(load.is_needed);
    }
}

impl State {
    pub(crate) fn add_line(&mut self, batch_size: usize, window: Duration) -> usize {
        let line = Line {
            number: self.next_number(),
            batch_size: batch_size.max(1),
            window,
            waiting: Order::new(self.turns != usize::MAX),
            callers: 0,
            needed: 0,
            company: Company::Unlimited,
            listing: None,
            has_queued: false,
            leaving: VecDeque::new(),
            dropped: BTreeSet::new(),
            wakers: Vec::new(),
        };
        self.lines.insert(line)
    }

    /// For a load that has [started over](Self::start_over).
    pub(crate) fn join(&mut self, line: usize, index: usize, member: usize) {
        let deadline = self.loads[index].deadline;
        if self.lines[line].waiting.first_deadline().is_none_or(|first| deadline < first) {
            self.woken.append(&mut self.lines[line].wakers);
        }
        self.set_phase(index, Phase::InLine { line, member });
    }

    /// Has the load's batch leave within `patience`, or within the window if a caller wants it.
    pub(crate) fn wait_for_company(&mut self, index: usize, patience: Duration, now: Instant) {
        let Load { phase: Phase::InLine { line: at, .. }, callers, .. } = self.loads[index] else {
            return;
        };
        let line = &mut self.lines[at];
        let due = now.checked_add(if callers > 0 { line.window } else { patience });
        let is_sooner = |due: &Instant| match line.company {
            Company::Unlimited => true,
            Company::Until(so_far) => *due < so_far,
            Company::NoLonger => false,
        };
        if let Some(due) = due.filter(is_sooner) {
            line.company = Company::Until(due);
            self.woken.append(&mut line.wakers);
        }
        self.ask_for_a_turn(at, now);
    }

    pub(crate) fn look_at_the_time(&mut self, at: usize, now: Instant) {
        while let Some(index) = self.lines[at].waiting.first(Rule::OldestFirst)
            && self.loads[index].deadline <= now
        {
            self.drop_from_line(index, now, now);
        }
        let line = &mut self.lines[at];
        if matches!(line.company, Company::Until(due) if due <= now) {
            line.company = Company::NoLonger;
        }
        self.ask_for_a_turn(at, now);
    }

    fn ask_for_a_turn(&mut self, at: usize, now: Instant) {
        self.relist(at);
        self.hand_out(now);
        let line = &mut self.lines[at];
        if line.listing.is_some() && !line.has_queued {
            line.has_queued = true;
            self.woken.append(&mut line.wakers);
        }
    }

    /// Brings the line's entry in the queue up to date.
    pub(super) fn relist(&mut self, at: usize) {
        if let Some(listing) = self.lines[at].listing.take() {
            self.unlist(&listing);
        }
        let line = &mut self.lines[at];
        if line.waiting.is_empty() {
            (line.company, line.has_queued) = (Company::Unlimited, false);
        }
        if (line.company == Company::NoLonger || line.waiting.len() >= line.batch_size)
            && let Some(first_deadline) = line.waiting.first_deadline()
            && let Some(best) = line.waiting.first(Rule::MostWantedFirst)
        {
            let best = &self.loads[best];
            // No search for the exact figure: each load beside the best counts as one caller at most.
            let most = u64::from(best.callers).saturating_add(line.batch_size as u64 - 1);
            let callers = line.callers.min(most).try_into().unwrap_or(u32::MAX);
            let listing = Listing {
                rank: Rank {
                    first_deadline,
                    callers,
                    wanted_by: best.deadline,
                    number: line.number,
                },
                needs_admission: line.needed == 0,
                calls: line.waiting.len().div_ceil(line.batch_size),
            };
            line.listing = Some(listing);
            self.list(Asker::Line(at), &listing);
        }
    }

    pub(super) fn serve_line(&mut self, at: usize, rule: Rule, now: Instant) {
        let Line { batch_size, has_queued, needed, .. } = self.lines[at];
        let mut members = Vec::with_capacity(batch_size.min(self.lines[at].waiting.len()));
        let mut last_deadline = now;
        while members.len() < batch_size
            && let Some(index) = self.lines[at].waiting.first(rule)
            && let Load { phase: Phase::InLine { member, .. }, deadline, .. } = self.loads[index]
        {
            self.loads[index].has_queued = has_queued;
            if self.is_too_late(&self.loads[index], now) {
                self.has_lost_one = true;
                self.drop_from_line(index, deadline, now);
            } else {
                self.set_phase(index, Phase::Away);
                self.loads[index].began = Some(now);
                members.push(member);
                last_deadline = last_deadline.max(deadline);
            }
        }
        self.relist(at);
        if !members.is_empty() {
            let batch = self.add_load();
            self.loads[batch].deadline = last_deadline;
            self.loads[batch].has_queued = has_queued;
            self.set_phase(batch, Phase::Running);
            self.begin(batch, needed == 0, now);
            self.lines[at].leaving.push_back((batch, members));
            self.woken.append(&mut self.lines[at].wakers);
        }
    }

    /// Takes a load out of its line, whose owner is told at `when`. Relist the line afterwards.
    pub(super) fn drop_from_line(&mut self, index: usize, when: Instant, now: Instant) {
        let load = &mut self.loads[index];
        let Phase::InLine { line, member } = load.phase else { return };
        let line = &mut self.lines[line];
        load.has_queued = line.has_queued;
        self.has_lost_one |= line.has_queued && now >= load.deadline;
        line.dropped.insert((when, member));
        self.woken.append(&mut line.wakers);
        self.set_phase(index, Phase::Away);
    }

    pub(crate) fn take_batch(&mut self, at: usize) -> Option<(usize, Vec<usize>)> {
        self.lines[at].leaving.pop_front()
    }

    pub(crate) fn take_dropped(&mut self, at: usize, now: Instant) -> Vec<usize> {
        let (dropped, mut members) = (&mut self.lines[at].dropped, Vec::new());
        while dropped.first().is_some_and(|&(when, _)| when <= now) {
            members.extend(dropped.pop_first().map(|(_, member)| member));
        }
        members
    }

    /// When to look again, unless the line is empty.
    pub(crate) fn listen_to_line(&mut self, at: usize, waker: &Waker) -> Option<Instant> {
        let line = &self.lines[at];
        let for_waiting = line.waiting.first_deadline().map(|deadline| match line.company {
            _ if line.listing.is_some() => self.next_look(deadline),
            Company::Until(due) => due.min(deadline),
            Company::Unlimited | Company::NoLonger => deadline,
        });
        let until =
            line.dropped.first().map(|&(when, _)| when).into_iter().chain(for_waiting).min();
        until.inspect(|_| add_waker(&mut self.lines[at].wakers, waker))
    }

    pub(crate) fn remove_line(&mut self, at: usize, now: Instant) {
        while let Some(index) = self.lines[at].waiting.first(Rule::OldestFirst) {
            self.set_phase(index, Phase::Away);
        }
        self.relist(at);
        while let Some((batch, _)) = self.take_batch(at) {
            self.remove_load(batch, || now);
        }
        self.lines.remove(at);
        self.hand_out(now);
    }
}
