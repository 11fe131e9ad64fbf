//! Stands in for `copies.rs` without the `shared` feature. No value of these types can exist.

use std::convert::Infallible;
use std::marker::PhantomData;

use larder_clock::Tick;

use crate::nesting::Epoch;

#[derive(Clone, Copy)]
pub(crate) struct LocalCopy(Infallible);

impl LocalCopy {
    pub(crate) fn has_version_of(&self, _: &Self) -> bool {
        match self.0 {}
    }
}

pub(crate) struct Copies<K>(Infallible, PhantomData<fn(K)>);

impl<K> Copies<K> {
    pub(crate) fn hit_until(&self, _: &LocalCopy) -> Tick {
        match self.0 {}
    }

    pub(crate) fn is_trusted(&self, _: &LocalCopy, _: Tick) -> bool {
        match self.0 {}
    }

    pub(crate) fn predates_lease(&self, _: &LocalCopy, _: Tick) -> bool {
        match self.0 {}
    }

    pub(crate) fn add(&self, _: &K, _: &LocalCopy) {}

    pub(crate) fn remove(&self, _: &K, _: &LocalCopy) {}
}

/// A flight's dealings with a shared store: none.
#[derive(Default)]
pub(crate) struct CopyProgress(());

impl CopyProgress {
    pub(crate) fn copied(&self) -> Option<Tick> {
        None
    }

    pub(crate) fn leased(&self) -> Epoch {
        Epoch::default()
    }

    pub(crate) fn predates_lease(&self) -> bool {
        false
    }

    pub(crate) fn has_lease(&self) -> bool {
        false
    }

    pub(crate) fn awaits_lease(&self) -> bool {
        false
    }

    pub(crate) fn survives_removal(&self) -> bool {
        false
    }

    pub(crate) fn has_started(&self) -> bool {
        true
    }

    pub(crate) fn is_loading(&self) -> bool {
        true
    }

    pub(crate) fn loads_after(&self, _: Tick) -> bool {
        false
    }

    pub(crate) fn set_late_reader(&self) {}
}
