//! When a process that waits for a key's lease may claim it, and when it should stop waiting.
//!
//! Waiting pays only if another's load leaves a value. A load that does not leaves a [`Note`], if
//! the key is contested. If loads fail, those who wait form a line and go one at a time. If they succeed but are beaten by
//! writes, or are not to be kept, each loads for itself, as it would with no store.

use std::time::Duration;

use larder_store::Entry;
use tokio::time::Instant;

use crate::note::{Load, Note, Place};

/// One load that leaves nothing is one write's price. Only so many in a row end a wait.
const FRUITLESS_LOADS: u8 = 2;
/// With no note to say how long a load takes, writes that go on for so many polls are no burst.
const POLLS_OF_A_BURST: u32 = 6;

/// One flight's wait for a lease.
#[derive(Debug)]
pub struct Waiter {
    ticket: u64,
    since: Instant,
    poll_every: Duration,
    /// The last load that it has read of. `None` until it has looked for a note.
    seen: Option<Option<Load>>,
    /// The loads that have left nothing since it began, or since one failed.
    fruitless: u8,
    /// The lease that it last found held, and how often that has changed hands. This also counts the
    /// loads whose values were invalidated before it could read them.
    holder: Option<u64>,
    passes: u8,
    /// How long it had waited at the last of those.
    last_pass: Duration,
    /// The name's generation when it last asked, and whether that has ever changed.
    generation: Option<u64>,
    was_cleared: bool,
    /// `None` until a failure makes it join the line.
    may_claim: Option<bool>,
    /// Since when it has found the lease free, and no load has ended.
    free_since: Option<Instant>,
}

/// What a [`Waiter`] is to do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Advice {
    /// Ask again after a pause.
    Wait,
    /// It has come first in the line, so ask again now.
    Claim,
    /// The others' loads leave nothing to share.
    LoadAlone,
}

/// A look at a key that found no value to use, and got no lease.
#[derive(Clone, Copy, Debug, Default)]
pub struct Look<'a> {
    /// As [`Found::holder`](crate::Found::holder).
    pub holder: Option<u64>,
    /// The key's note, if it was read and is there.
    pub note: Option<&'a Entry>,
    /// How long the store took.
    pub took: Duration,
    /// Whether a caller has waited for one load in vain before this flight.
    pub is_late: bool,
}

impl Waiter {
    /// `last` is this process's latest load of the key, if that left nothing. After a failure, it lets
    /// the others go first.
    pub(crate) fn new(last: Option<Load>, poll_every: Duration) -> Self {
        Self {
            ticket: larder_random::token().get(),
            since: Instant::now(),
            poll_every,
            seen: None,
            fruitless: 0,
            holder: None,
            passes: 0,
            last_pass: Duration::ZERO,
            generation: None,
            was_cleared: false,
            may_claim: last.filter(|load| load.calls_for_a_line(poll_every)).map(|_| false),
            free_since: None,
        }
    }

    /// Whether its next read may take the lease.
    pub fn may_claim(&self) -> bool {
        self.may_claim != Some(false)
    }

    pub(crate) fn is_in_line(&self) -> bool {
        self.may_claim.is_some()
    }

    pub(crate) fn has_waited(&self) -> bool {
        self.seen.is_some()
    }

    pub(crate) fn place(&self) -> Place {
        Place { ticket: self.ticket, waited: self.since.elapsed() }
    }

    /// Also tells whether to join the note's line.
    pub(crate) fn learn(&mut self, look: Look<'_>, generation: u64) -> (Advice, bool) {
        let (note, age) = look.note.map(|it| (Note::decode(it), it.age)).unwrap_or_default();
        let (place, could_claim) = (self.place(), self.may_claim());
        self.count(note.load, age <= place.waited);
        // A clear ends the line, along with its note.
        if self.generation.replace(generation).is_some_and(|known| known != generation) {
            (self.may_claim, self.was_cleared) = (None, true);
        }
        self.count_passes(look.holder);
        if self.waits_in_vain(place.waited, look.is_late) {
            return (Advice::LoadAlone, false);
        }
        if !self.is_in_line() {
            return (Advice::Wait, false);
        }
        // In this time, each waiter looks at least once.
        let patience = self.poll_every * 5 / 4 + look.took * 4;
        // If the first does not take a free lease, it has left. If the second does not, all may have.
        self.free_since =
            look.holder.is_none().then(|| self.free_since.unwrap_or_else(Instant::now));
        let free_for = self.free_since.map_or(Duration::ZERO, |since| since.elapsed());
        let may_claim = free_for >= patience * note.ahead_of(place).min(2) as u32;
        self.may_claim = Some(may_claim);
        match may_claim && !could_claim && look.holder.is_none() {
            true => (Advice::Claim, false),
            false => (Advice::Wait, note.lacks(place)),
        }
    }

    fn count(&mut self, load: Option<Load>, is_recent: bool) {
        let is_new = |load: &Load| self.seen.map_or(is_recent, |seen| seen != Some(*load));
        let new = load.filter(is_new);
        self.free_since.take_if(|_| new.is_some());
        match new {
            Some(load) if load.has_failed => {
                (self.fruitless, self.passes) = (0, 0);
                self.may_claim =
                    self.may_claim.or(load.calls_for_a_line(self.poll_every).then_some(true));
            }
            Some(_) => self.fruitless = self.fruitless.saturating_add(1),
            None => {}
        }
        self.seen = Some(load.or(self.seen.flatten()));
    }

    /// In a line, each turn's note says how it ended, but may come after the next has begun.
    fn count_passes(&mut self, holder: Option<u64>) {
        let has_passed = self.holder.zip(holder).is_some_and(|(before, now)| before != now);
        if has_passed && !self.is_in_line() {
            (self.passes, self.last_pass) = (self.passes.saturating_add(1), self.since.elapsed());
        }
        self.holder = holder.or(self.holder);
    }

    /// A burst of writes beats several loads within the time of one, and the next is then shared. So
    /// it goes by a note with that time. There is none if clears remove it, if each value is stored and
    /// then invalidated, or if the holder is of a release without notes.
    fn waits_in_vain(&self, waited: Duration, is_late: bool) -> bool {
        let loads = FRUITLESS_LOADS - u8::from(is_late);
        let is_long = |load: Load| waited + load.took / 4 >= load.took * loads.into();
        let is_steady = self.passes > loads && self.last_pass >= self.poll_every * POLLS_OF_A_BURST;
        let last = self.seen.flatten().filter(|load| !load.has_failed);
        self.fruitless.max(self.passes) >= loads
            && last.map_or(self.was_cleared || is_steady, is_long)
    }
}

#[cfg(test)]
mod tests {
    use larder_store::Version;
    use tokio::time::advance;

    use super::*;

    const LOAD: Duration = Duration::from_millis(200);

    /// Its patience is then the time of a load.
    const POLL: Duration = Duration::from_millis(160);

    fn advice(waiter: &mut Waiter, note: &Note, age: Duration) -> Advice {
        let entry = Entry::new(note.encode(), Vec::new(), age, Version(1));
        waiter.learn(Look { note: Some(&entry), ..Look::default() }, 1).0
    }

    fn note(ticket: u64, has_failed: bool) -> Note {
        let mut note = Note::default();
        note.load = Some(Load { ticket, took: LOAD, has_failed });
        note
    }

    #[tokio::test(start_paused = true)]
    async fn a_wait_ends_after_two_fruitless_loads_end_to_end_and_not_after_a_burst_or_a_failure() {
        for (loads, last) in [
            (&[(LOAD, false), (LOAD, false)][..], Advice::LoadAlone),
            (&[(LOAD * 9, false)], Advice::Wait),
            (&[(LOAD, false), (LOAD / 4, false), (LOAD / 4, false)], Advice::Wait),
            (&[(LOAD, false), (LOAD, true), (LOAD, false)], Advice::Wait),
        ] {
            let (mut waiter, mut given) = (Waiter::new(None, POLL), None);
            for (ticket, &(pause, has_failed)) in (1..).zip(loads) {
                advance(pause).await;
                given = Some(advice(&mut waiter, &note(ticket, has_failed), Duration::ZERO));
            }
            assert_eq!(given, Some(last), "{loads:?}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn with_no_note_a_wait_ends_once_the_lease_has_kept_changing_hands_for_some_time() {
        for (pause, last) in [(POLL, Advice::Wait), (POLL * 2, Advice::LoadAlone)] {
            let (mut waiter, mut given) = (Waiter::new(None, POLL), Vec::new());
            for holder in [1, 2, 3, 4, 4, 4, 4, 4] {
                given.push(waiter.learn(Look { holder: Some(holder), ..Look::default() }, 1).0);
                advance(pause).await;
            }
            assert_eq!((given[2], given[3], given[7]), (Advice::Wait, last, last));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn one_that_has_just_failed_claims_only_if_nobody_is_ahead_or_they_leave_the_lease_free()
    {
        for (ahead, looks) in [(0, 1), (1, 2), (2, 3), (5, 3)] {
            let mut note = note(1, true);
            let mut waiter = Waiter::new(note.load, POLL);
            (0..ahead).for_each(|ticket| note.add(Place { ticket, waited: LOAD * 10 }));
            for look in 1..=looks {
                assert!(!waiter.may_claim());
                let given = advice(&mut waiter, &note, Duration::ZERO);
                assert_eq!(given == Advice::Claim, look == looks, "{ahead}");
                advance(LOAD).await;
            }
        }
    }
}
