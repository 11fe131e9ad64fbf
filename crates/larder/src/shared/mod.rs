//! The shared tier: how a cache uses a [`Store`](larder_store::Store) so that a fleet acts as one.

pub mod codec;
mod debts;
mod envelope;
mod fetch;
mod fill;
mod fleet;
#[cfg(test)]
mod format_tests;
mod key;
mod link;
mod listen;
mod mend;
mod settings;
mod write;

pub use self::settings::Shared;
