//! Reading and writing one entry in one step.

use super::Table;
use crate::bounds::{Key, LoadError, Value};
use crate::entries::copies::LocalCopy;
use crate::entries::{Change, InsertOptions, Lane, RemovalCause, Terms};

/// What [`update_local`](crate::Cache::update_local) is to do with an entry.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Update<V> {
    /// Leave the key as it is. This is no write, so a load that is running goes on.
    Keep,
    /// Store this value, fresh from now, with these options in place of any TTL and tags before.
    Replace(V, InsertOptions),
    /// Invalidate the key.
    Remove,
    /// Store this value, and keep the entry's age, TTL and tags, as a counter in a fixed window
    /// needs. With no entry, this is [`Replace`](Self::Replace) with no options.
    ///
    /// ```
    /// # fn main() -> Result<(), larder::ConfigError> {
    /// use std::time::Duration;
    /// use larder::{Cache, ManualClock, Update};
    ///
    /// let (clock, minute) = (ManualClock::new(), Duration::from_secs(60));
    /// let calls = Cache::builder().ttl(minute).clock(clock.clone()).build_manual()?;
    /// for calls_before in [None, Some(1), None] {
    ///     let count = |old: Option<&u32>| Update::Modify(old.unwrap_or(&0) + 1);
    ///     assert_eq!(calls.update_local("ada", count), calls_before);
    ///     clock.advance(minute / 2);
    /// }
    /// # Ok(()) }
    /// ```
    Modify(V),
}

impl<K: Key, V: Value, E: LoadError> Table<K, V, E> {
    /// `decide` is users' code, so it runs outside the gate, and again if the entry has changed by
    /// the time that the gate is held. Returns the value that it last saw.
    pub(crate) fn update(
        &self,
        key: &K,
        mut decide: impl FnMut(Option<&V>) -> Update<V>,
        copy: impl Fn() -> Option<LocalCopy>,
    ) -> Option<V> {
        self.entries.touch(key);
        loop {
            let watch = self.changes.watch(key);
            let old = self.entries.read_if(key, |it| it.is_visible()).map(|(value, _)| value);
            // A tag, an eviction and the passing of time remove a value without the gate.
            let is_unchanged = || {
                let is_there = self.entries.inspect(key, |_, it| it.is_visible()) == Some(true);
                !watch.saw_a_change() && is_there == old.is_some()
            };
            let replace = |value, options| {
                let terms =
                    self.terms(key, &self.entries.options_for(key, &value, options), copy());
                self.store_if(key, value, terms, is_unchanged)
            };
            let is_done = match decide(old.as_ref()) {
                Update::Keep => true,
                Update::Remove => self.remove_if(key, is_unchanged),
                Update::Replace(value, options) => replace(value, options),
                Update::Modify(value) if old.is_none() => replace(value, InsertOptions::new()),
                Update::Modify(value) => self.entries.terms_of(key).is_some_and(|terms| {
                    self.store_if(key, value, Terms { copy: copy(), ..terms }, is_unchanged)
                }),
            };
            if is_done {
                return old;
            }
        }
    }

    /// Tells whether `test`, which runs under the gate, held.
    fn store_if(&self, key: &K, value: V, mut terms: Terms<K>, test: impl Fn() -> bool) -> bool {
        let mut change = Change::removal();
        self.entries.prepare(&mut change, key, value, &mut terms);
        let mut gate = self.flights.gate(key);
        if !test() {
            return false;
        }
        gate.forget();
        let applied = self.apply(key, &mut change, true);
        self.writes.record(Lane::Key, key);
        drop(gate);
        self.finish(&mut change, applied);
        true
    }

    /// As [`store_if`](Self::store_if).
    fn remove_if(&self, key: &K, test: impl Fn() -> bool) -> bool {
        let gate = self.flights.gate(key);
        if !test() {
            return false;
        }
        let taken = self.overtake(gate, key, |_| true);
        self.dispose(taken, RemovalCause::Invalidated);
        true
    }
}
