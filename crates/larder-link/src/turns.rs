//! Reading and writing notes, for those who wait for a key and those who load it.

use std::mem;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use larder_random::HashMap;
use larder_store::{Claim, PutOutcome, Read, Record};
use tokio::time::Instant;

use crate::link::Link;
use crate::note::{Load, Note, Place, note_of};
use crate::waiter::{Advice, Look, Waiter};

/// At least so many keys' fruitless loads are remembered, and at most twice as many.
const REMEMBERED: usize = 1_024;
/// For so long after its turn in a line, a process looks at that before it claims the key.
const YIELDS_FOR: Duration = Duration::from_secs(60);
/// A load's note is not given up for others' writes of it.
const TRIES_OF_A_LOAD: usize = 3;

type Fruitless = [HashMap<Vec<u8>, (Instant, Load)>; 2];

/// One cache's part in taking turns at keys. Clones share it.
#[derive(Clone, Debug)]
pub struct Turns(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    link: Link,
    poll_every: Duration,
    /// This process's loads that left nothing, each with the time until which it bears on the
    /// next: the latest, and the others.
    fruitless: Mutex<Fruitless>,
}

/// One load of a key. Dropping it counts as a failure.
#[derive(Debug)]
pub struct Turn {
    /// `None` once it has ended.
    turns: Option<Turns>,
    key: Vec<u8>,
    place: Place,
    began: Instant,
    kind: TurnKind,
    is_in_line: bool,
    has_waited: bool,
}

/// By what right a [`Turn`] loads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TurnKind {
    /// It found the lease free.
    Leased,
    /// It took the lease from whoever had it. That is a write, so nobody lines up if it fails.
    Refresh,
    /// Nobody waits for it.
    Alone,
}

impl Turns {
    /// For processes that look at a held lease this often.
    pub fn new(link: Link, poll_every: Duration) -> Self {
        let poll_every = poll_every.min(Duration::from_secs(u32::MAX.into()));
        Self(Arc::new(Inner { link, poll_every, fruitless: Mutex::default() }))
    }

    /// For a flight that is about to ask for `key`.
    pub fn waiter(&self, key: &[u8]) -> Waiter {
        Waiter::new(self.last_load(key), self.0.poll_every)
    }

    /// The name to read beside `key`, for [`advise`](Self::advise).
    pub fn note_of(key: &[u8]) -> Vec<u8> {
        note_of(key)
    }

    /// Takes in a look at `key`, and keeps the waiter's place in the line.
    pub fn advise(&self, key: &[u8], waiter: &mut Waiter, look: Look<'_>) -> Advice {
        let place = waiter.place();
        let (advice, joins) = waiter.learn(look, self.0.link.generation());
        if joins {
            let claim = look.note.map_or(Claim::IfDue, |note| Claim::IfDueOr(note.version));
            self.edit(key, claim, move |note| note.add(place));
        }
        advice
    }

    /// Call when a flight has found a value, which ends the line that it was in.
    pub fn found(&self, key: &[u8], waiter: &Waiter, look: Look<'_>) {
        if waiter.is_in_line() {
            self.end_the_line(key, look.note.map(|note| Claim::IfDueOr(note.version)));
        }
    }

    /// With no claim, there is no note to remove.
    fn end_the_line(&self, key: &[u8], claim: Option<Claim>) {
        self.fruitless().iter_mut().for_each(|loads| _ = loads.remove(key));
        claim.inspect(|&claim| self.edit(key, claim, |note| *note = Note::default()));
    }

    /// This process's last load of the key, if that left nothing and still bears on the next.
    fn last_load(&self, key: &[u8]) -> Option<Load> {
        let (until, load) = *self.fruitless().iter().find_map(|loads| loads.get(key))?;
        (Instant::now() <= until).then_some(load)
    }

    /// The time until the next poll.
    pub fn pause(&self) -> Duration {
        self.0.poll_every.mul_f64(0.75 + larder_random::fraction() / 2.0)
    }

    /// Call as the load of `key` begins.
    pub fn begin(&self, key: &[u8], waiter: &Waiter, kind: TurnKind) -> Turn {
        let (place, is_in_line) = (waiter.place(), waiter.is_in_line());
        let (turns, key) = (Some(self.clone()), key.to_vec());
        Turn {
            turns,
            key,
            place,
            began: Instant::now(),
            kind,
            is_in_line,
            has_waited: waiter.has_waited(),
        }
    }

    /// Changes the key's note in the background, under its lease and so with no broadcast. One that
    /// says nothing is removed.
    fn edit(&self, key: &[u8], claim: Claim, edit: impl Fn(&mut Note) + Send + 'static) {
        let (link, name, poll_every) = (self.0.link.clone(), note_of(key), self.0.poll_every);
        self.0.link.spawn(async move {
            for _ in 0..if claim == Claim::Always { TRIES_OF_A_LOAD } else { 1 } {
                let Ok(found) = link.get_one(Read::new(&name, claim)).await else { return };
                let Ok(Some(lease)) = found.lease else { return };
                let mut note = found.entry.as_ref().map(Note::decode).unwrap_or_default();
                edit(&mut note);
                let life =
                    note.next_load().map_or(Duration::ZERO, |it| life_of_a_note(it, poll_every));
                let record = Record::new(note.encode(), Vec::new(), life, life);
                if !matches!(lease.put(&record, false).await, Ok(PutOutcome::Refused)) {
                    return;
                }
            }
        });
    }

    fn fruitless(&self) -> MutexGuard<'_, Fruitless> {
        self.0.fruitless.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Turn {
    /// Whether another process has had the key since this load began, which explains a lost lease.
    pub async fn was_displaced(&self) -> bool {
        let Some(Turns(inner)) = &self.turns else { return false };
        let note = note_of(&self.key);
        let reads = [Read::new(&self.key, Claim::IfDue), Read::new(&note, Claim::Never)];
        match &inner.link.get(&reads).await[..] {
            [Ok(key), Ok(note)] => {
                matches!(key.lease, Ok(None))
                    || note.entry.as_ref().is_some_and(|note| note.age < self.began.elapsed())
            }
            _ => false,
        }
    }

    /// The store has a value that those who wait can use, so their line is over.
    pub fn shared(mut self) {
        if let Some(turns) = self.turns.take().filter(|_| self.is_in_line) {
            turns.end_the_line(&self.key, Some(Claim::Always));
        }
    }

    /// The loader was never called, so there is nothing to tell.
    pub fn forgo(mut self) {
        self.turns.take_if(|_| !self.is_in_line);
    }

    /// The load succeeded, but for its own callers only.
    pub fn left_nothing(mut self) {
        self.end(false);
    }

    fn end(&mut self, has_failed: bool) {
        let Some(turns) = self.turns.take() else { return };
        let has_failed = has_failed && self.kind != TurnKind::Refresh;
        let load = Load { ticket: self.place.ticket, took: self.began.elapsed(), has_failed };
        let (has_lease, is_in_line) = (self.kind != TurnKind::Alone, self.is_in_line);
        let is_news = self.has_waited
            || load.calls_for_a_line(turns.0.poll_every)
            || turns.last_load(&self.key).is_some();
        if has_lease && is_news || is_in_line {
            let place = Place { waited: self.place.waited + load.took, ..self.place };
            turns.edit(&self.key, Claim::Always, move |note| {
                note.load = if has_lease { Some(load) } else { note.load };
                note.remove(place, has_lease && is_in_line);
            });
        }
        let life =
            if is_in_line { YIELDS_FOR } else { life_of_a_note(load.took, turns.0.poll_every) };
        let [latest, others] = &mut *turns.fruitless();
        if latest.len() >= REMEMBERED {
            *others = mem::take(latest);
        }
        latest.insert(mem::take(&mut self.key), (Instant::now() + life, load));
    }
}

/// Until well after the next load, if that takes so long.
fn life_of_a_note(load: Duration, poll_every: Duration) -> Duration {
    load.saturating_mul(2).saturating_add(poll_every * 8)
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.end(true);
    }
}
