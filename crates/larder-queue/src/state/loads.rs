//! What a load can do.

use std::mem;
use std::sync::Weak;
use std::task::Waker;
use std::time::{Duration, Instant};

use super::State;
use super::load::{Load, Phase, Request, Standing, Stopping, Work, add_waker};

/// Room for this many loads is kept when there is none.
const KEPT_ROOM: usize = 1_024;

impl State {
    pub(crate) fn add_load(&mut self) -> usize {
        let load = Load::new(self.next_number(), self.created);
        self.loads.insert(load)
    }

    pub(crate) fn remove_load(&mut self, index: usize, now: impl FnOnce() -> Instant) {
        if self.loads[index].phase != Phase::Away {
            self.end(index, now());
        }
        self.loads.remove(index);
        if self.loads.is_empty() && self.loads.capacity() > KEPT_ROOM {
            self.loads.shrink_to_fit();
        }
    }

    pub(crate) fn enter(&mut self, index: usize, request: Request, now: Instant) {
        self.start_over(index, request, now);
        self.set_phase(index, Phase::Waiting);
        self.hand_out(now);
        self.loads[index].has_queued = self.loads[index].phase != Phase::Running;
    }

    pub(crate) fn start_over(&mut self, index: usize, request: Request, now: Instant) {
        if self.loads[index].phase != Phase::Away {
            self.end(index, now);
        }
        let load = &mut self.loads[index];
        (load.deadline, load.began, load.has_queued) = (request.deadline, None, false);
        load.callers = load.callers.max(request.callers);
    }

    pub(crate) fn standing(&mut self, index: usize, waker: &Waker, now: Instant) -> Standing {
        let Load { phase, deadline, has_queued, .. } = self.loads[index];
        let standing = match phase {
            Phase::Away | Phase::Paused => return Standing::Away,
            // Its turn may have come in time, and its task too late.
            Phase::Running if !has_queued || now < deadline => return Standing::Running,
            Phase::Waiting | Phase::InLine { .. } if now < deadline => {
                Standing::Waiting { until: self.next_look(deadline) }
            }
            _ => Standing::TooLate,
        };
        add_waker(&mut self.loads[index].wakers, waker);
        standing
    }

    pub(crate) fn add_callers(&mut self, index: usize, more: u32, now: impl FnOnce() -> Instant) {
        let callers = self.loads[index].callers.saturating_add(more);
        self.change_load(index, |load| load.callers = callers);
        if matches!(self.loads[index].phase, Phase::InLine { .. }) && callers > 0 {
            self.wait_for_company(index, Duration::MAX, now());
        }
    }

    pub(crate) fn forget_callers(&mut self, index: usize) {
        self.change_load(index, |load| load.callers = 0);
    }

    pub(crate) fn set_needed(&mut self, index: usize, now: Instant) {
        self.change_load(index, |load| load.is_needed = true);
        if let Phase::InLine { line, .. } = self.loads[index].phase {
            self.relist(line);
        }
        self.hand_out(now);
    }

    pub(crate) fn pause(&mut self, index: usize, now: Instant) {
        let load = &mut self.loads[index];
        load.waits += 1;
        if load.began.is_some() && matches!(load.phase, Phase::Running | Phase::Waiting) {
            self.set_phase(index, Phase::Paused);
            self.hand_out(now);
        }
    }

    pub(crate) fn make_room(&mut self, index: usize, now: Instant) {
        let load = &mut self.loads[index];
        if load.is_admitted && !mem::replace(&mut load.makes_room, true) {
            self.making_room += 1;
            self.hand_out(now);
        }
    }

    pub(crate) fn resume(&mut self, index: usize, now: Instant) {
        let load = &mut self.loads[index];
        load.waits = load.waits.saturating_sub(1);
        if load.waits == 0 && load.phase == Phase::Paused {
            self.set_phase(index, Phase::Waiting);
            self.hand_out(now);
        }
    }

    pub(crate) fn set_work(&mut self, index: usize, work: Weak<dyn Work>) {
        self.loads[index].work = Some(work);
    }

    pub(crate) fn finish(&mut self, index: usize, now: Instant) {
        let Load { began, phase, .. } = self.loads[index];
        if let Some(began) = began.filter(|_| phase != Phase::Away) {
            self.pace.record(now.saturating_duration_since(began));
        }
        self.end(index, now);
    }

    pub(crate) fn stopping(&self, index: usize) -> Stopping {
        let Load { number, work, .. } = &self.loads[index];
        Stopping { load: index, number: *number, work: work.clone() }
    }

    pub(crate) fn first_overdue(&self, now: Instant) -> Option<Stopping> {
        let &(_, index) = self.begun.first().filter(|&&(deadline, _)| deadline <= now)?;
        Some(self.stopping(index))
    }

    pub(crate) fn end_stopped(&mut self, stopped: &Stopping, now: Instant) {
        if self.loads.get(stopped.load).is_some_and(|load| load.number == stopped.number) {
            self.end(stopped.load, now);
        }
    }

    fn end(&mut self, index: usize, now: Instant) {
        let load = &mut self.loads[index];
        self.admitted -= usize::from(mem::take(&mut load.is_admitted));
        self.making_room -= usize::from(mem::take(&mut load.makes_room));
        self.begun.remove(&(load.deadline, index));
        load.work = None;
        match load.phase {
            Phase::InLine { line, .. } => {
                self.drop_from_line(index, now, now);
                self.relist(line);
            }
            phase => {
                self.has_lost_one |= phase == Phase::Waiting && now >= load.deadline;
                self.set_phase(index, Phase::Away);
            }
        }
        self.hand_out(now);
    }

    pub(crate) fn time_after_queueing(&self, index: usize) -> Option<Duration> {
        let Load { phase, has_queued, began, deadline, .. } = self.loads[index];
        let has_queued = match phase {
            Phase::InLine { line, .. } => self.lines[line].has_queued,
            _ => has_queued,
        };
        has_queued.then(|| deadline.saturating_duration_since(began.unwrap_or(deadline)))
    }
}
