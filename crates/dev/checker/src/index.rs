//! A run's calls and loads by key, each list in the order in which they began.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use crate::history::{Call, Load, Outcome, ProcessId, Row, Run, Time};
use crate::operation::{Key, Reach};

pub(crate) type CallBy<'a> = (ProcessId, &'a Call);
pub(crate) type LoadBy<'a> = (ProcessId, &'a Load);

pub(crate) struct Index<'a> {
    pub(crate) run: &'a Run,
    pub(crate) reads: BTreeMap<Key, Vec<CallBy<'a>>>,
    pub(crate) loads: BTreeMap<Key, Vec<LoadBy<'a>>>,
    writes: HashMap<Reach, Vec<CallBy<'a>>>,
}

impl<'a> Index<'a> {
    pub(crate) fn new(run: &'a Run) -> Self {
        let mut index =
            Self { run, reads: BTreeMap::new(), loads: BTreeMap::new(), writes: HashMap::new() };
        let (mut calls, mut loads): (Vec<_>, Vec<_>) =
            (run.calls().collect(), run.loads().collect());
        calls.sort_by_key(|(_, call)| call.began);
        loads.sort_by_key(|(_, load)| load.began);
        for call in calls {
            for &key in call.1.operation.reads() {
                index.reads.entry(key).or_default().push(call);
            }
            if let Some(reach) = call.1.operation.writes() {
                index.writes.entry(reach).or_default().push(call);
            }
        }
        for load in loads {
            load.1.keys.iter().for_each(|&key| index.loads.entry(key).or_default().push(load));
        }
        index
    }

    pub(crate) fn reads_of(&self, key: Key) -> &[CallBy<'a>] {
        self.reads.get(&key).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn loads_of(&self, key: Key) -> &[LoadBy<'a>] {
        self.loads.get(&key).map_or(&[], Vec::as_slice)
    }

    /// When a read may have had a flight. That goes on unseen if the caller left, or took a stale value.
    pub(crate) fn flight_of(&self, key: Key, read: &Call) -> Option<Range<Time>> {
        let (terms, fresh_for) = (&self.run.terms, self.run.terms.of(key).fresh_for);
        let is_due =
            |row: &Row| (read.ended + terms.store_timeout()).saturating_sub(row.made) >= fresh_for;
        let goes_on = read.outcome == Some(Outcome::GaveUp)
            || read.operation.reads_through()
                && terms.of(key).life > fresh_for
                && read.rows().iter().any(is_due);
        let unseen = if goes_on { terms.lead() + 3 * terms.load_time } else { Time::ZERO };
        (goes_on || read.has_waited()).then(|| read.began..read.ended + unseen)
    }

    /// The writes of the key itself, those of its tag, and the clears.
    pub(crate) fn writes_of(&self, key: Key) -> [&[CallBy<'a>]; 3] {
        [Some(Reach::Key(key)), self.run.terms.of(key).tag.map(Reach::Tag), Some(Reach::All)]
            .map(|reach| reach.and_then(|it| self.writes.get(&it)).map_or(&[][..], Vec::as_slice))
    }
}
