use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

use crate::namespace::Namespace;

/// State that a store keeps for one name, parts of which die with time.
pub(crate) trait Sweep: Default {
    /// Frees what is dead, and counts what is left.
    fn sweep(&mut self) -> usize;
}

/// A `T` for each name in use, swept as calls go by so that no task or timer is needed.
#[derive(Default)]
pub(crate) struct Names<T>(Mutex<Table<T>>);

#[derive(Default)]
struct Table<T> {
    names: HashMap<String, T>,
    /// A sweep that leaves `n` things is followed by `n` calls without one, so its cost per call
    /// is constant.
    calls_until_sweep: usize,
}

impl<T: Sweep> Names<T> {
    pub(crate) fn with<R>(&self, namespace: &Namespace, act: impl FnOnce(&mut T) -> R) -> R {
        let mut table = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        match table.calls_until_sweep.checked_sub(1) {
            Some(calls) => table.calls_until_sweep = calls,
            None => table.sweep(),
        }
        act(table.names.entry(namespace.name().to_owned()).or_default())
    }
}

impl<T: Sweep> Table<T> {
    fn sweep(&mut self) {
        self.names.retain(|_, state| {
            let left = state.sweep();
            self.calls_until_sweep += left;
            left > 0
        });
    }
}
