//! Those who wait, in both of the orders in which they may be served.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Instant;

/// Which order is in force.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Rule {
    /// All can be served in time.
    OldestFirst,
    /// Not all can. Among equals the newest goes first, since it has the time to finish.
    MostWantedFirst,
}

/// What decides the place of a load, or of a line of them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Rank {
    pub(crate) first_deadline: Instant,
    pub(crate) callers: u32,
    /// The deadline of the load that is most wanted.
    pub(crate) wanted_by: Instant,
    /// Unique, and orders those that came at one instant.
    pub(crate) number: u64,
}

type Demand = (Reverse<u32>, Reverse<Instant>, u64);

impl Rank {
    fn by_age(&self) -> (Instant, u64) {
        (self.first_deadline, self.number)
    }

    fn by_demand(&self) -> Demand {
        (Reverse(self.callers), Reverse(self.wanted_by), self.number)
    }

    pub(crate) fn goes_before(&self, other: &Self, rule: Rule) -> bool {
        match rule {
            Rule::OldestFirst => self.by_age() < other.by_age(),
            Rule::MostWantedFirst => self.by_demand() < other.by_demand(),
        }
    }
}

pub(crate) struct Order<T> {
    by_age: BTreeMap<(Instant, u64), T>,
    /// `None` if there is a turn for everyone.
    by_demand: Option<BTreeMap<Demand, T>>,
}

impl<T: Copy> Order<T> {
    pub(crate) fn new(is_limited: bool) -> Self {
        Self { by_age: BTreeMap::new(), by_demand: is_limited.then(BTreeMap::new) }
    }

    pub(crate) fn insert(&mut self, rank: &Rank, item: T) {
        self.by_age.insert(rank.by_age(), item);
        if let Some(by_demand) = &mut self.by_demand {
            by_demand.insert(rank.by_demand(), item);
        }
    }

    pub(crate) fn remove(&mut self, rank: &Rank) {
        self.by_age.remove(&rank.by_age());
        if let Some(by_demand) = &mut self.by_demand {
            by_demand.remove(&rank.by_demand());
        }
    }

    pub(crate) fn first(&self, rule: Rule) -> Option<T> {
        match self.by_demand.as_ref().filter(|_| rule == Rule::MostWantedFirst) {
            Some(by_demand) => by_demand.first_key_value().map(|(_, &item)| item),
            None => self.by_age.first_key_value().map(|(_, &item)| item),
        }
    }

    pub(crate) fn first_deadline(&self) -> Option<Instant> {
        self.by_age.first_key_value().map(|(&(deadline, _), _)| deadline)
    }

    pub(crate) fn len(&self) -> usize {
        self.by_age.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.by_age.is_empty()
    }
}
