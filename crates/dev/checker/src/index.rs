//! A run's calls and loads by key, each list in the order in which they began.

use std::collections::{BTreeMap, HashMap};

use crate::history::{Call, Load, ProcessId, Run};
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

    /// The writes of the key itself, those of its tag, and the clears.
    pub(crate) fn writes_of(&self, key: Key) -> [&[CallBy<'a>]; 3] {
        [Some(Reach::Key(key)), self.run.terms.of(key).tag.map(Reach::Tag), Some(Reach::All)]
            .map(|reach| reach.and_then(|it| self.writes.get(&it)).map_or(&[][..], Vec::as_slice))
    }
}
