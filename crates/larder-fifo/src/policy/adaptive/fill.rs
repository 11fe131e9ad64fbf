//! What happens while the cache has room, and when it first runs out.
//!
//! Codes and sessions are read while they are young, so the oldest should make room. The rows of a
//! table that was inserted at the start are read at any age, and nothing loads one again. A wrong
//! guess cannot be undone, so this looks at when the first values were read before many have gone.

use super::MOST_REPRIEVES;
use super::split::{FIRST, Split};
use crate::place::SHARDS;
use crate::policy::Arrival;
use crate::queues::{Queue, Queues};
use crate::slots::{Seen, Slots};
use crate::usage::Usage;

/// Old values are in use if they are read this often, compared with young ones.
const IN_USE: f64 = 1.0 / 8.0;
/// They are a table if they are read this often.
const TABLE: f64 = 1.1;
/// Reads of this share of the old values decide nothing.
const STRAY: f64 = 1.0 / 32.0;
/// The oldest quarter of the values is looked at, but at least this many.
const FEWEST: usize = 64;
/// How many values after the last that was read may be of its kind, and unread by chance.
const UNLUCKY: usize = 8;

/// What the values that filled the cache seem to be, if the old ones are read.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Table,
    TableOrSessions,
}

#[derive(Default)]
pub(super) struct Fill {
    had_room: bool,
    /// The entries that have passed to the main queue for free.
    passed: f64,
    /// The written ones among them that had been read by then.
    read_young: f64,
    /// How many new keys have found no room, for as long as that is counted.
    overfull: usize,
    /// What is being handed over to the main queue.
    handing_over: Option<Kind>,
}

impl Fill {
    pub(super) fn for_a_shard(&self) -> Self {
        let [passed, read_young] = [self.passed, self.read_young].map(|all| all / SHARDS as f64);
        Self { passed, read_young, overfull: self.overfull / SHARDS, ..*self }
    }

    /// Whether the last new key found room. If so, only a lowered bound can be evicting.
    #[inline]
    pub(super) fn had_room(&self) -> bool {
        self.had_room
    }

    /// Comes before a new key joins a queue.
    #[inline]
    pub(super) fn arrange(
        &mut self,
        arrival: Arrival,
        split: &mut Split,
        queues: &mut Queues,
        slots: &mut dyn Slots,
    ) {
        self.had_room = arrival.fullness < 1.0;
        if self.had_room {
            self.pass_on(MOST_REPRIEVES, split.small_share(), arrival, queues, slots);
        } else if self.handing_over.is_some() || self.overfull <= 1 + arrival.len / 4 {
            self.look_for_a_table(arrival, split, queues, slots);
        }
    }

    #[cold]
    fn look_for_a_table(
        &mut self,
        arrival: Arrival,
        split: &mut Split,
        queues: &mut Queues,
        slots: &mut dyn Slots,
    ) {
        if self.handing_over.is_none() {
            self.overfull += 1;
            // It looks again ever more seldom, in case the reads have only just begun.
            self.handing_over =
                self.overfull.is_power_of_two().then(|| self.kind(queues, slots)).flatten();
        }
        let Some(kind) = self.handing_over else { return };
        self.overfull = usize::MAX;

        // Sessions that are newer than any that was read are still waiting for their first read.
        let mut belongs = |place| kind == Kind::Table || slots.look(place).usage.uses() > 0;
        let small = (1..=MOST_REPRIEVES).zip(queues.oldest_first(Queue::Small));
        let most = small.filter(|&(_, place)| belongs(place)).last().map_or(0, |(count, _)| count);
        if self.pass_on(most + UNLUCKY, FIRST, arrival, queues, slots) < MOST_REPRIEVES / 2 {
            self.handing_over = None;
        }
        split.lend_beyond(queues.weight_of(Queue::Small) as f64 / queues.weight() as f64);
        if kind == Kind::Table {
            split.forgive_loan();
        }
    }

    fn kind(&self, queues: &Queues, slots: &mut dyn Slots) -> Option<Kind> {
        let (mut all, mut read) = (0.0, 0.0);
        let oldest = queues.len().div_ceil(4).clamp(FEWEST, MOST_REPRIEVES);
        for place in queues.oldest_first(Queue::Main).take(oldest) {
            all += 1.0;
            let usage = slots.look(place).usage;
            read += f64::from(usage.is_written() && usage.uses() > 0);
        }
        let (young, old) = (self.read_young / self.passed, read / all);
        let kind = if old > TABLE * young { Kind::Table } else { Kind::TableOrSessions };
        (old > IN_USE * young + STRAY).then_some(kind)
    }

    /// Moves up to `most` entries that the small queue holds beyond a `share` of the cache to the
    /// main one, as far as that has room for them. Returns their number.
    #[inline]
    fn pass_on(
        &mut self,
        most: usize,
        share: f64,
        arrival: Arrival,
        queues: &mut Queues,
        slots: &mut dyn Slots,
    ) -> usize {
        let room = queues.weight() as f64 / arrival.fullness;
        let mut count = 0;
        while count < most
            && queues.weight_of(Queue::Small) as f64 > share * room
            && let Some(place) = queues.oldest(Queue::Small)
        {
            let Seen { usage, weight, .. } = slots.look(place);
            if (queues.weight_of(Queue::Main) + weight) as f64 > (1.0 - share) * room {
                break;
            }
            self.pass(usage);
            queues.unlink(Queue::Small, place, weight);
            queues.push(Queue::Main, place, weight);
            // What came after the table goes before it, since many rows have yet to be read.
            if self.handing_over == Some(Kind::Table) && usage.uses() == 0 {
                queues.move_to_front(Queue::Main, place);
            }
            count += 1;
        }
        count
    }

    #[inline]
    fn pass(&mut self, usage: &Usage) {
        usage.set_queue(Queue::Main);
        self.passed += 1.0;
        // Its count starts again, to show whether it is also read when it is old.
        if self.had_room && usage.is_written() && usage.uses() > 0 {
            self.read_young += 1.0;
            usage.set_uses(0);
        }
    }
}
