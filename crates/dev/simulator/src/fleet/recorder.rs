//! Writing one process's history, in memory that does not count as the cache's.

use std::sync::{Arc, Mutex};

use larder_checker::{Call, Ending, History, Key, Load, Operation, Outcome, Time};

use crate::clock::now;

#[derive(Clone)]
pub(super) struct Recorder(Arc<Mutex<Log>>);

struct Log {
    history: History,
    open_calls: usize,
    is_closed: bool,
}

/// Dropping it records that its caller gave up.
pub(super) struct OpenCall {
    recorder: Recorder,
    number: usize,
    pub(super) began: Time,
    pub(super) outcome: Outcome,
}

/// Dropping it records its ending.
pub(super) struct OpenLoad {
    recorder: Recorder,
    number: usize,
    pub(super) began: Time,
    pub(super) ending: Ending,
}

impl Recorder {
    pub(super) fn new(history: History) -> Self {
        Self(Arc::new(Mutex::new(Log { history, open_calls: 0, is_closed: false })))
    }

    fn write(&self, write: impl FnOnce(&mut Log)) {
        let mut log = self.0.lock().expect("a run ends with its first panic");
        if !log.is_closed {
            allocation_counter::opt_out(|| write(&mut log));
        }
    }

    pub(super) fn note(&self, note: impl FnOnce(&mut History)) {
        self.write(|log| note(&mut log.history));
    }

    pub(super) fn begin_call(&self, operation: &Operation, is_nested: bool) -> OpenCall {
        let (began, mut number) = (now(), 0);
        self.write(|log| {
            let operation = operation.clone();
            (number, log.open_calls) = (log.history.calls.len(), log.open_calls + 1);
            log.history.calls.push(Call {
                operation,
                began,
                ended: Time::MAX,
                outcome: None,
                is_nested,
            });
        });
        OpenCall { recorder: self.clone(), number, began, outcome: Outcome::GaveUp }
    }

    pub(super) fn begin_load(&self, keys: &[Key], if_dropped: Ending) -> OpenLoad {
        let (began, mut number) = (now(), 0);
        self.note(|history| {
            number = history.loads.len();
            history.loads.push(Load {
                keys: keys.to_vec(),
                began,
                ended: Time::MAX,
                ending: Ending::CutShort,
            });
        });
        OpenLoad { recorder: self.clone(), number, began, ending: if_dropped }
    }

    pub(super) fn open_calls(&self) -> usize {
        let mut count = 0;
        self.write(|log| count = log.open_calls);
        count
    }

    /// Ends the history, and with it the calls and loads that are still open.
    pub(super) fn close(&self) -> History {
        let (end, mut history) = (now(), History::default());
        self.write(|log| (history, log.is_closed) = (std::mem::take(&mut log.history), true));
        history.calls.iter_mut().for_each(|call| call.ended = call.ended.min(end));
        history.loads.iter_mut().for_each(|load| load.ended = load.ended.min(end));
        history
    }
}

impl Drop for OpenCall {
    fn drop(&mut self) {
        self.recorder.write(|log| {
            let call = &mut log.history.calls[self.number];
            (call.ended, call.outcome) = (now(), Some(self.outcome.clone()));
            log.open_calls -= 1;
        });
    }
}

impl Drop for OpenLoad {
    fn drop(&mut self) {
        self.recorder.note(|history| {
            let load = &mut history.loads[self.number];
            (load.ended, load.ending) = (now(), self.ending);
        });
    }
}
