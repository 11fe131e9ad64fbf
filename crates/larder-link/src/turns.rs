//! Taking turns at a key whose loads leave nothing to share.
//!
//! Waiting for another process's load pays only if that leaves a value. If loads keep failing, the
//! processes still go one at a time, and those that have just had a turn hold back. If they succeed
//! but are beaten by writes, or are not to be kept, the holder leaves a *note* beside the key, on
//! which those who wait load for themselves.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use larder_random::HashMap;
use tokio::time::Instant;

/// Keys beyond this many are not remembered, until some of those have cooled down.
const MOST_KEYS: usize = 4_096;
/// A process that has just had its turn polls up to this many times less often than the others.
const MOST_SLOWER: f64 = 4.0;

/// The name of the note for `key`. No key is encoded as one.
pub fn note_of(key: &[u8]) -> Vec<u8> {
    [b"?beaten:", key].concat()
}

/// One load, by this process, that left nothing to share.
#[derive(Clone, Copy, Debug)]
pub struct Turn {
    /// For how long it waited for other processes' loads first.
    pub waited: Duration,
    /// From the end of that wait until now.
    pub took: Duration,
    /// Whether it ended in an error.
    pub has_failed: bool,
}

/// The keys whose last load in this process left nothing to share.
#[derive(Debug)]
pub struct Turns {
    poll_every: Duration,
    streaks: Mutex<Streaks>,
}

#[derive(Debug, Default)]
struct Streaks {
    by_key: HashMap<Vec<u8>, Streak>,
    turns_until_sweep: usize,
}

#[derive(Clone, Copy, Debug)]
struct Streak {
    last: Turn,
    ended: Instant,
    /// For how long the key's loads had been fruitless when the last began, as far as is known here.
    before: Duration,
}

impl Streak {
    fn is_hopeless(&self) -> bool {
        let Turn { took, has_failed, .. } = self.last;
        !has_failed && !took.is_zero() && self.before >= took * 3 / 4
    }
}

impl Turns {
    /// For processes that look at a held lease this often.
    pub fn new(poll_every: Duration) -> Self {
        Self { poll_every, streaks: Mutex::default() }
    }

    /// Records a turn. If the others are to stop waiting, gives the life of the note that says so.
    ///
    /// That takes a whole load's time with nothing to share before this load began, so a burst of
    /// writes does not send the fleet to the origin.
    pub fn add(&self, key: &[u8], turn: Turn) -> Option<Duration> {
        let (mut streaks, now) = (self.streaks(), Instant::now());
        let earlier = streaks.by_key.get(key).filter(|it| {
            now - it.ended
                <= (turn.took + turn.waited + it.last.took).saturating_add(self.poll_every)
        });
        let since_earlier = earlier.map(|it| it.before + it.last.took + (now - it.ended));
        let before = since_earlier.unwrap_or_default().saturating_sub(turn.took).max(turn.waited);
        let streak = Streak { last: turn, ended: now, before };
        if streaks.turns_until_sweep == 0 {
            streaks.by_key.retain(|_, it| now - it.ended <= self.memory_of(it));
            streaks.turns_until_sweep = streaks.by_key.len().max(64);
        }
        streaks.turns_until_sweep -= 1;
        if streaks.by_key.len() < MOST_KEYS || streaks.by_key.contains_key(key) {
            streaks.by_key.insert(key.to_vec(), streak);
        }
        streak.is_hopeless().then(|| self.life_of_a_note(turn))
    }

    /// Whether this process's own last turns say what a note would. A clear removes notes too.
    pub fn is_hopeless(&self, key: &[u8]) -> bool {
        let is_recent = |it: &Streak| it.ended.elapsed() < self.life_of_a_note(it.last);
        self.streaks().by_key.get(key).is_some_and(|it| it.is_hopeless() && is_recent(it))
    }

    /// Until the next load has ended, and has been noticed.
    fn life_of_a_note(&self, turn: Turn) -> Duration {
        (turn.took * 3 / 2).saturating_add(self.poll_every.saturating_mul(4))
    }

    /// The key has a value to share again.
    pub fn forget(&self, key: &[u8]) {
        self.streaks().by_key.remove(key);
    }

    /// Whether this process has only just failed to load the key again, so that the others, who
    /// sleep between their polls, should have a chance at the lease first.
    pub fn must_yield(&self, key: &[u8]) -> bool {
        self.failure(key).is_some_and(|it| {
            !it.before.is_zero() && it.ended.elapsed() < it.last.took.min(self.poll_every)
        })
    }

    /// The time until the next look at a lease that another process holds. The longer ago this
    /// process's own failed turn, the likelier it is to be first when the lease is free.
    pub fn pause(&self, key: &[u8]) -> Duration {
        let slower = self.failure(key).map_or(1.0, |it| {
            let turns_ago = it.ended.elapsed().div_duration_f64(it.last.took.max(self.poll_every));
            if turns_ago < 0.5 { 1.0 } else { (6.0 / turns_ago).clamp(1.0, MOST_SLOWER) }
        });
        let poll_every = self.poll_every.min(Duration::from_secs(u32::MAX.into()));
        poll_every.mul_f64(slower * (0.75 + larder_random::fraction() / 2.0))
    }

    fn failure(&self, key: &[u8]) -> Option<Streak> {
        self.streaks().by_key.get(key).copied().filter(|it| it.last.has_failed)
    }

    fn memory_of(&self, streak: &Streak) -> Duration {
        streak.last.took.max(self.poll_every).saturating_mul(8)
    }

    fn streaks(&self) -> MutexGuard<'_, Streaks> {
        self.streaks.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    const LOAD: Duration = Duration::from_millis(200);

    #[tokio::test(start_paused = true)]
    async fn a_note_takes_two_fruitless_loads_end_to_end_and_a_failure_leaves_none() {
        let turns = Turns::new(LOAD / 4);
        let beaten = Turn { waited: Duration::ZERO, took: LOAD, has_failed: false };
        for (pause, is_noted) in [(LOAD, false), (LOAD / 4, false), (LOAD, true), (LOAD * 9, false)]
        {
            advance(pause).await;
            assert_eq!(turns.add(b"k", beaten).is_some(), is_noted);
        }
        assert!(turns.add(b"waited", Turn { waited: LOAD, ..beaten }).is_some());
        assert!(turns.add(b"failed", Turn { waited: LOAD, has_failed: true, ..beaten }).is_none());
        assert!(turns.must_yield(b"failed") && !turns.must_yield(b"waited"));
    }
}
