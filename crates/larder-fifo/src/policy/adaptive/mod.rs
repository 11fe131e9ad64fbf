//! The adaptive policy.
//!
//! New entries join a small queue, and those that prove useful a main one. Hits only raise a
//! counter, which is looked at when an entry reaches the front of its queue. Time is counted in
//! [turnovers](clock), so that nothing depends on the capacity or on the rate of requests.
//!
//! 1. While the cache [fills](fill), what leaves the small queue joins the main one.
//! 2. An entry of the main queue goes round again if it was read, and earns further rounds if it
//!    was read often.
//! 3. A key that [returns](history) after its eviction joins the main queue only if that queue's
//!    next victim has been idle for much longer than the key was away. In a loop none has, so the
//!    part of the loop that is held stays, and hits.
//! 4. An entry that was read in the small queue is promoted to the main one, as long as such
//!    entries tend to be read again. So keys that are read in one burst do not flush it.
//! 5. Each key that returns moves the [boundary](split) between the queues. With the small queue
//!    at its largest the policy is close to LRU, and at its smallest close to LFU.
//! 6. A value that is [written](demand) before it is asked for has to last until it is. The first
//!    such values give the small queue half of the cache.
//! 7. A key that is missed and does not return is a value lost, and counts as several returns.
//! 8. Written values that are in use are not given up for the sake of rule 6. The small queue lends
//!    them its room, until a key that it evicted unread is missed.

mod clock;
mod demand;
mod fill;
mod ghost;
mod history;
mod split;

use self::clock::Clock;
use self::demand::{Demand, Miss};
use self::fill::Fill;
use self::ghost::Departure;
use self::history::{History, Recall};
use self::split::Split;
use super::arrival::Arrival;
use crate::misses::Misses;
use crate::place::KeyHash;
use crate::queues::{Queue, Queues};
use crate::slots::Slots;
use crate::usage::{MOST_USES, Usage};

/// Promotions go on while at least this share of them is read again.
const WORTHWHILE: f64 = 0.05;
/// They must also make up for this share of the keys that return too late for the main queue, whose
/// rounds they shorten.
const CROWDED_OUT: f64 = 0.25;
/// How much good or bad news about promotions is kept, as a share of the entries.
const MOST_PAYOFF: f64 = 0.25;
/// How many returns a loss counts as. A load costs time, but a lost code or session fails a user.
const LOSS: f64 = 5.0;
/// For how many turnovers an entry may be idle without that saying anything against it. Any longer,
/// and sessions that have ended crowd out those that have not.
const TOO_SOON: f64 = 0.125;
/// The main queue is out of use if nothing that came to its front was seen for this many turnovers.
const DISUSED: f64 = 2.0;
/// How many entries one search for a victim passes over at most, so that no call pauses for longer
/// as the cache grows.
pub(super) const MOST_REPRIEVES: usize = 4_096;

pub(crate) struct Adaptive {
    clock: Clock,
    demand: Demand,
    fill: Fill,
    history: History,
    split: Split,
    /// How far recent promotions did better than [`WORTHWHILE`], or would have.
    payoff: f64,
    /// The latest stamp of an entry that has come to the front of the main queue.
    main_last_seen: u16,
}

impl Adaptive {
    pub(super) fn new() -> Self {
        Self {
            clock: Clock::new(),
            demand: Demand::default(),
            fill: Fill::default(),
            history: History::new(),
            split: Split::new(),
            payoff: 0.0,
            main_last_seen: 0,
        }
    }

    /// The same policy for one shard of the cache, but for what it knows of single keys.
    pub(super) fn for_a_shard(&self) -> Self {
        Self {
            clock: self.clock.clone(),
            demand: Demand::default(),
            fill: self.fill.for_a_shard(),
            history: History::new(),
            split: self.split.clone(),
            ..*self
        }
    }

    /// Rules 6, 7 and 8.
    #[inline]
    pub(super) fn mark_new(&mut self, usage: &Usage, arrival: Arrival, misses: &Misses) {
        if self.demand.is_written(arrival.hash, misses, &self.history, &self.clock) {
            usage.set_written();
            self.split.note_write(arrival.fullness / arrival.len as f64);
        }
        if self.demand.has_missed_an_unread_key() {
            self.split.call_in_loan();
        }
        while let Some(miss) = self.demand.next_overdue(&self.clock) {
            self.count_loss(miss);
        }
        usage.set_queue(Queue::Small);
        // The clock stands while the cache fills. It will be full after the rest of a turnover.
        usage.set_last_seen(self.clock.ago(1.0 - arrival.fullness));
    }

    fn count_loss(&mut self, miss: Miss) {
        let Some((departure, away)) = self.history.lose(miss.hash, miss.at) else { return };
        let returns = LOSS * f64::from(miss.count);
        let step = returns * self.clock.step();
        match departure {
            Departure::Unread => self.split.note_loss(away, step),
            // Either a promotion or a longer stay would have saved it.
            Departure::Read => {
                self.add_payoff(returns);
                self.split.note_loss(away, step);
            }
            Departure::Main if self.split.small_has_room_to_give() => {
                self.split.note_return_from_main(step);
            }
            Departure::Main | Departure::Lost => {}
        }
    }

    /// Rules 1, 3 and 5.
    #[inline]
    pub(super) fn admit(
        &mut self,
        arrival: Arrival,
        queues: &mut Queues,
        slots: &mut dyn Slots,
    ) -> Queue {
        let recall = self.history.recall(arrival.hash, &self.clock);
        if let Some(Recall::Known(departure, _)) = recall {
            self.demand.note_return(arrival.hash, departure == Departure::Lost, &self.clock);
        }
        self.fill.arrange(arrival, &mut self.split, queues, slots);
        let is_admitted = recall.is_some_and(|recall| {
            let idle = self.idle_time_of_next_victim(queues, slots);
            // A small queue that is over its share has room to give to the main one.
            self.beats(recall, idle) || self.small_is_full(queues, 0)
        });
        if is_admitted { Queue::Main } else { Queue::Small }
    }

    /// Whether a key deserves the place of an entry that has been idle for this long.
    fn beats(&mut self, recall: Recall, idle: f64) -> bool {
        let step = self.clock.step();
        let (departure, away) = match recall {
            Recall::Known(departure, away) => (departure, away),
            Recall::Presumed { away } if idle > away => return true,
            Recall::Presumed { away } => {
                self.split.note_late_return(away, step);
                return false;
            }
        };
        let beats = idle > away * self.split.margin();
        let is_early = idle > away;
        match departure {
            Departure::Lost => return beats,
            Departure::Main => self.split.note_return_from_main(step),
            _ if is_early => self.split.note_early_return(away, step),
            _ => self.split.note_late_return(away, step),
        }
        self.add_payoff(if is_early {
            f64::from(departure == Departure::Read)
        } else {
            -CROWDED_OUT
        });
        beats
    }

    fn idle_time_of_next_victim(&mut self, queues: &mut Queues, slots: &mut dyn Slots) -> f64 {
        // Readers add uses while this takes them away, so the rounds are counted out.
        for _ in 0..=queues.len().saturating_mul(usize::from(MOST_USES) + 1).min(MOST_REPRIEVES) {
            let Some(place) = queues.oldest(Queue::Main) else { return f64::INFINITY };
            let usage = slots.look(place).usage;
            if !self.spares(usage, queues.len()) {
                return self.clock.since(usage.last_seen());
            }
            queues.move_to_back(Queue::Main, place);
        }
        0.0
    }

    /// Whether the next victim is to come from the small queue.
    #[inline]
    pub(super) fn small_is_full(&self, queues: &Queues, joining: u64) -> bool {
        // Even a tiny cache's small queue has room for an entry.
        let share = self.split.small_share().max(self.clock.step());
        let (small, all) = (queues.weight_of(Queue::Small), queues.weight());
        // One value can outweigh the rest of its shard. The main queue keeps half its share of the
        // entries even so, or it would be drained until that value went.
        let has_most = |len| len as f64 > share.midpoint(1.0) * queues.len() as f64 + 0.5;
        small.saturating_add(joining) as f64 > share * all as f64 + 0.5
            || queues.small_len_of_a_shard().is_some_and(has_most)
    }

    /// Rules 2, 4 and 8, in a cache of `len` entries.
    #[inline]
    pub(super) fn spares(&mut self, usage: &Usage, len: usize) -> bool {
        let uses = usage.uses();
        if uses > 0 {
            usage.set_uses(0);
            usage.set_last_seen(self.clock.now());
        }
        if uses > 1 && usage.is_written() {
            usage.set_popular();
        }
        match usage.queue() {
            Queue::Small => uses > 0 && self.promotes(usage),
            Queue::Main => {
                self.goes_round_again(usage, uses) || self.is_in_constant_use(usage, len)
            }
        }
    }

    fn promotes(&mut self, usage: &Usage) -> bool {
        usage.set_on_trial(true);
        if self.fill.had_room() || usage.is_popular() && !self.split.favours_frequency() {
            return true;
        }
        // It takes the place of a value that is done with, which would otherwise stay for ever.
        if usage.is_written() && self.clock.since(self.main_last_seen) > DISUSED {
            return true;
        }
        // With no news yet, one entry gets the benefit of the doubt.
        let promotes = self.payoff >= 0.0;
        if self.payoff <= 0.0 {
            // `beats` counts it as a success after all, if the key returns in time.
            self.add_payoff(-WORTHWHILE);
        }
        promotes
    }

    fn goes_round_again(&mut self, usage: &Usage, uses: u8) -> bool {
        if self.clock.since(usage.last_seen()) < self.clock.since(self.main_last_seen) {
            self.main_last_seen = usage.last_seen();
        }
        if usage.is_on_trial() {
            usage.set_on_trial(false);
            // Those ahead of it were passed over so fast that it had no time to be read.
            let too_soon = if self.split.favours_frequency() { 0.0 } else { TOO_SOON };
            if uses == 0 && self.clock.since(usage.last_seen()) <= too_soon {
                return true;
            }
            self.add_payoff(f64::from(uses > 0) - WORTHWHILE);
        }
        let earned = if self.split.favours_frequency() { usage.spare_rounds() } else { 0 };
        let rounds = (earned + uses).min(MOST_USES);
        usage.set_spare_rounds(rounds.saturating_sub(1));
        rounds > 0
    }

    /// Rule 8, for an entry of the main queue that has no round left.
    #[inline]
    fn is_in_constant_use(&mut self, usage: &Usage, len: usize) -> bool {
        usage.is_popular()
            && self.clock.since(usage.last_seen()) < TOO_SOON
            && self.split.small_has_room_to_give()
            && self.split.lend(1.0 / len as f64)
    }

    #[inline]
    pub(super) fn warm(&self, hash: KeyHash) {
        self.history.warm(hash);
    }

    fn add_payoff(&mut self, entries: f64) {
        self.payoff = (self.payoff + entries * self.clock.step()).clamp(-MOST_PAYOFF, MOST_PAYOFF);
    }

    #[inline]
    pub(super) fn evicted(&mut self, hash: KeyHash, usage: &Usage, len: usize) {
        self.clock.tick(len + 1);
        self.split.note_eviction(usage.queue(), self.clock.step());
        let departure = match usage.queue() {
            Queue::Small if usage.is_on_trial() => Departure::Read,
            Queue::Small => Departure::Unread,
            Queue::Main => Departure::Main,
        };
        self.history.remember(hash, departure, usage.last_seen(), &self.clock, len + 1);
    }
}
